"""Sums of segments and ellipsoids, which are known by their support functions, and their sums over a stable loop."""

from collections.abc import Iterable

import attrs
import numpy as np

from lqdsl.arrays import BATCH, Floats

_SETTLED = 1e-4  # the spectral radius of |loop^T| from which the later powers are bounded all at once
MAX_SETTLING = 4096  # periods; the work of a tube and the rows of a terminal set grow with them


@attrs.frozen(eq=False)
class Zonoid:
    """The set of all sums of ``part[:, i] @ v_i`` with each ‖v_i‖ <= 1. Each part has shape (n, count, size)."""

    parts: tuple[Floats, ...]

    @classmethod
    def of(cls, parts: Iterable[Floats]) -> "Zonoid":
        """Without the terms that are zero, and with one part for each size."""
        given = [part[:, part.any(axis=(0, 2))] for part in parts]
        sizes = sorted({part.shape[2] for part in given if part.size})
        return cls(tuple(np.hstack([part for part in given if part.shape[2] == size]) for size in sizes))

    @classmethod
    def box(cls, radii: Floats) -> "Zonoid":
        """All x with |x| <= radii."""
        return cls.of([np.diag(radii)[..., None]])

    def __add__(self, other: "Zonoid") -> "Zonoid":
        return Zonoid.of([*self.parts, *other.parts])

    def under(self, matrices: Floats) -> "Zonoid":
        """Its image under a matrix, or the sum of its images under a stack of them."""
        stack = matrices.reshape(-1, *matrices.shape[-2:]).swapaxes(0, 1)
        return Zonoid.of(np.tensordot(stack, p, 1).reshape(len(stack), -1, p.shape[2]) for p in self.parts)

    def support(self, rows: Floats) -> Floats:
        """The largest value on the set of each row; ``rows`` has shape (..., n)."""
        flat = rows.reshape(-1, rows.shape[-1])
        total = np.zeros(len(flat))
        for part in self.parts:
            step = max(1, BATCH // 16 // part[0].size)
            for first in range(0, len(flat), step):
                values = np.tensordot(flat[first : first + step], part, 1)
                sizes = np.abs(values[..., 0]) if part.shape[2] == 1 else np.linalg.norm(values, axis=2)
                total[first : first + step] += sizes.sum(axis=1)
        return total.reshape(rows.shape[:-1])

    def enclosed(self, most: int) -> "Zonoid":
        """A larger set, in which a box stands for all but the ``most`` largest terms of each part."""
        kept = []
        for part in self.parts:
            sizes = np.linalg.norm(part, axis=2)
            order = np.argsort(-(sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0))
            kept += [part[:, order[:most]], np.diag(sizes[:, order[most:]].sum(axis=1))[..., None]]
        return Zonoid.of(kept)


def settling(loop: Floats) -> Floats | None:
    """The powers 0 to T of a matrix, where |loop^T| contracts; ``None`` if there is no such T, or it is too large."""
    powers = np.stack([np.eye(len(loop)), loop])
    while np.isfinite(powers[-1]).all():
        radius = np.abs(np.linalg.eigvals(np.abs(powers[-1]))).max() if len(powers) > 2 * len(loop) else 1.0
        if radius <= _SETTLED or len(powers) > MAX_SETTLING:
            return powers if radius <= 0.5 else None
        powers = np.concatenate([powers, powers[-1] @ powers[1 : 3 + len(powers) // 4]])
    return None


def beyond(powers: Floats, early: Floats) -> Zonoid:
    """A set that holds the terms from T on of Σ loop^t S, or of ∪ loop^t S, given a box round those before.

    The whole is the early part and loop^T times the whole, so its box b obeys b <= early + |loop^T| b.
    """
    whole = np.linalg.solve(np.eye(len(early)) - np.abs(powers[-1]), early)
    return Zonoid.box(np.maximum(whole, early)).under(powers[-1])
