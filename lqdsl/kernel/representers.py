"""Cells in the representer basis.

    x_next = step @ [x; 1; w]        cost = [x; 1]' value [x; 1] + |w|²

The coordinates w span the representers of the end state and of the constraints' moments, and nothing else. So
one cell follows the optimum over any stretch on which no limit binds. It needs a definite R.
"""

import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.errors import fall_back
from lqdsl.form.constraints import ConstraintRows
from lqdsl.kernel.cells import MAX_GROWTH, MAX_PANELS, PANEL_REACH, Cells, moment_weights
from lqdsl.kernel.panels import Panels, build_panels, whiten
from lqdsl.kernel.space import Space
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import sample

# Directions weaker than this are left out of the basis; the lower bound pays for them.
# They are differences of representers, so keeping them would let rounding and truncation into the shapes.
_RANK_CUTOFF = 1e-7
# A functional that a cell moves less than this share of the one it moves most is not amplified further.
_WEAKEST_FUNCTIONAL = 1e-6
# The last Chebyshev coefficient of a resolved shape, against the shape's size.
_TAIL = 2e-12
# Where fast and slow modes share states, rounding leaves larger tails on long panels. Once a cell is down to this
# share of the horizon it may keep them, since halving on would follow the fast mode. Verification judges the result.
_NOISY_TAIL, _NOISY_SHARE = 4e-10, 0.02
_CANCELLATION = 1e-2  # a shape counts as at least this share of the terms that it is the sum of
_RINGING_PANELS = 16  # in a cell whose modes do not die out


class RepresenterBasis:
    """Builds the cells of one space, with ``moments`` averages of each row of ``constraints``."""

    terms = 0

    def __init__(self, space: Space, constraints: ConstraintRows, moments: int = 0) -> None:
        self.space, self.constraints, self.moments = space, constraints, moments
        # Stiff systems need the higher degree for their graded panels, and large ones for their richer basis.
        self.degree = 12 if space.n <= 6 and space.rate * space.horizon <= 100 else 16
        self.reach = PANEL_REACH[self.degree] / space.rate if space.rate else np.inf
        self.longest = _RINGING_PANELS * self.reach * space.rate / space.ringing if space.ringing else np.inf
        if space.growth and not space.costs_states:
            self.longest = min(self.longest, np.log(MAX_GROWTH) / space.growth)
        self.by_length = space.constant and (not moments or constraints.coefficients.is_constant)
        sizes = np.tile(constraints.magnitudes @ space.units, moments)
        self._sizes = np.concatenate([space.units[: space.n], np.where(sizes > 0, sizes, 1.0)])
        self._drives = space.largest_dynamics[:, space.n :] / space.balance[:, None]
        self._reference_cost = space.largest_weights[-1]
        self._whole = moment_weights(np.zeros(1), np.ones(1), self.degree, moments)
        self._known_panels: dict[float, tuple[Floats, Floats]] = {}

    def short(self, starts: Floats, lengths: Floats) -> tuple[Cells, Mask]:
        """Cells of one panel each, and whether that panel resolves them."""
        known, count = self.space.n + 1, len(starts)
        panels = build_panels(self.space, starts, lengths, self.degree, None)
        functionals = self._functionals(panels.shapes, starts, lengths, self._whole)
        directions, strengths = self._span(functionals[..., known:])
        shapes = _restrict(panels.shapes.reshape(count, -1, functionals.shape[-1]), directions, known)
        shapes = shapes.reshape(*panels.shapes.shape[:3], -1)
        tails, sizes = self._tails(shapes, strengths, lengths)
        cells = self._cells(
            _restrict(functionals, directions, known),
            panels.value,
            strengths,
            np.zeros(count),
            shapes,
        )
        return cells, np.asarray((tails <= _TAIL * sizes).all(axis=1))

    def long(self, start: float, length: float) -> Cells | None:
        """One cell of several panels, or ``None`` if it would take too many.

        Fast modes are excited at the knots only, so panels double in length from each end.
        """
        left = 0.5 ** np.arange(np.ceil(np.log2(length / self.reach)), 1, -1)
        edges = np.concatenate([[0.0], left, [0.5], 1.0 - left[::-1], [1.0]])
        noisy = None
        while len(edges) <= MAX_PANELS + 1:
            try:
                cell, strengths = self._compose(start, length, edges)
            except np.linalg.LinAlgError as error:
                fall_back("shorter cells", error)
                return None
            tails, sizes = self._tails(cell.shapes, strengths, length * np.diff(edges))
            unresolved = ~(tails <= _TAIL * sizes.max(axis=0)).all(axis=1)
            if not unresolved.any():
                return None if self._grows(cell, length) else cell
            if noisy is None and (tails <= _NOISY_TAIL * sizes.max(axis=0)).all():
                noisy = cell
            edges = np.sort(np.concatenate([edges, ((edges[:-1] + edges[1:]) / 2)[unresolved]]))
        usable = noisy is not None and length <= _NOISY_SHARE * self.space.horizon
        return noisy if usable and not self._grows(cell, length) else None

    def _grows(self, cell: Cells, length: float) -> bool:
        if self.space.growth * length <= np.log(MAX_GROWTH):
            return False
        return bool(np.abs(np.linalg.eigvals(cell.step[0, :, : self.space.n])).max() > MAX_GROWTH)

    def _compose(self, start: float, length: float, edges: Floats) -> tuple[Cells, Floats]:
        n, known = self.space.n, self.space.n + 1
        fractions, widths = edges[:-1], np.diff(edges)
        starts, lengths = start + length * fractions, length * widths
        panels = self._panels(starts, lengths)
        weights = moment_weights(fractions, widths, self.degree, self.moments)
        local = self._functionals(panels.shapes, starts, lengths, weights)
        deviations = local.shape[-1] - known

        # Backwards, by the Riccati recursion: each panel's v = feedback @ [x; 1] + white @ (its share of w).
        value, functionals = np.zeros((known, known)), np.eye(len(self._sizes), known)
        functionals[n:] = 0.0
        laws, blocks = [], []
        for rows, own_value in zip(local[::-1], panels.value[::-1], strict=True):
            step = np.vstack([rows[:n], np.eye(1, known + deviations, n)])
            pushed = step[:, known:].T @ value @ step
            white = whiten(np.eye(deviations) + pushed[:, known:])
            feedback = -white @ (white.T @ pushed[:, :known])
            closed = step[:, :known] + step[:, known:] @ feedback
            value = own_value + closed.T @ value @ closed + feedback.T @ feedback
            total = functionals @ step
            total[n:] += rows[n:]
            functionals = total[:, :known] + total[:, known:] @ feedback
            laws.append((feedback, white, step))
            blocks.append(total[:, known:] @ white)
        whole = np.hstack([functionals, *blocks[::-1]])[None]
        directions, strengths = self._span(whole[..., known:])

        # Forwards, along the directions that were kept.
        state = np.eye(known, known + directions.shape[-1])
        shapes = np.empty((*panels.shapes.shape[:3], state.shape[1]))
        for index, (feedback, white, step) in enumerate(laws[::-1]):
            deviation = feedback @ state
            deviation[:, known:] += white @ directions[0, index * deviations : (index + 1) * deviations]
            coordinates = np.vstack([state, deviation])
            shapes[index] = panels.shapes[index] @ coordinates
            state = step @ coordinates
        rows = _restrict(whole, directions, known)
        rows[0, :n] = state[:n]
        return self._cells(rows, ((value + value.T) / 2)[None], strengths, fractions, shapes), strengths

    def _panels(self, starts: Floats, lengths: Floats) -> Panels:
        """Panels for a long cell. Constant data need each length only once."""
        if not self.space.constant:
            return build_panels(self.space, starts, lengths, self.degree, self.space.feedback)
        for length in set(lengths.tolist()) - self._known_panels.keys():
            new = build_panels(self.space, np.zeros(1), np.array([length]), self.degree, self.space.feedback)
            self._known_panels[length] = (new.shapes[0], new.value[0])
        shapes, values = zip(*(self._known_panels[length] for length in lengths.tolist()), strict=True)
        return Panels(np.stack(shapes), np.stack(values))

    def _functionals(self, shapes: Floats, starts: Floats, lengths: Floats, weights: Floats) -> Floats:
        """Each panel's end state, then its share of the moments; shape (panels, functionals, columns)."""
        count, terms, width, columns = shapes.shape
        end = shapes[:, :, : self.space.n].sum(axis=1)
        if not self.moments or not self.constraints.rows:
            return np.asarray(end)
        rows = sample(self.constraints.coefficients, starts, lengths, chebyshev.gauss(self.degree)[0])
        to_values, flat = chebyshev.at_gauss(self.degree, self.degree), shapes.reshape(count, terms, -1)
        if self.constraints.coefficients.is_constant:
            moments = rows @ (weights @ to_values @ flat).reshape(count, -1, width, columns)
        else:
            values = rows @ (to_values @ flat).reshape(count, -1, width, columns)
            moments = weights @ values.reshape(count, self.degree, -1)
        return np.concatenate([end, moments.reshape(count, -1, columns)], axis=1)

    def _span(self, rows: Floats) -> tuple[Floats, Floats]:
        """An orthonormal basis of the representers, and the strength of each direction.

        The SVD acts on the rows themselves: their Gram matrix is too ill-conditioned to factor.
        """
        norms = np.sqrt(np.einsum("cfv,cfv->cf", rows, rows))
        floors = _WEAKEST_FUNCTIONAL * (norms / self._sizes).max(axis=1, keepdims=True) * self._sizes
        norms = np.where(floors > 0, np.maximum(norms, floors), 1.0)[..., None]
        _, strengths, right = np.linalg.svd(rows / norms, full_matrices=False)
        kept = strengths > _RANK_CUTOFF
        most = int(kept.sum(axis=1).max())
        return (right * kept[..., None])[:, :most].mT, (strengths * kept)[:, :most]

    def _tails(self, shapes: Floats, strengths: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The last coefficient of the states, and their size, for the columns of x, of 1 and of w; (panels, 3)."""
        n, units = self.space.n, self.space.balance
        scale = np.empty((len(strengths), shapes.shape[-1]))
        scale[:, :n], scale[:, n], scale[:, n + 1 :] = units, 1.0, strengths
        ends = (np.abs(shapes[:, [0, 1, 2, -1], :n]) / units[:, None]).max(axis=2) * scale[:, None]
        ends = np.concatenate([ends, np.zeros((*ends.shape[:2], 1))], axis=2)  # w may be empty
        groups = np.maximum.reduceat(ends, [0, n, n + 1], axis=2)
        sizes, spans = groups.max(axis=1), np.minimum(lengths, self.reach)
        # A drift and the control that answers it may cancel, and so may references, leaving only rounding.
        pushes = (np.abs(shapes[:, 0, n:, n]) @ self._drives[:, :-1].T + self._drives[:, -1]).max(axis=1)
        pulls = np.sqrt(self._reference_cost * spans) * sizes[:, 2]
        sizes[:, 1] = np.maximum(sizes[:, 1], _CANCELLATION * (spans * pushes + pulls))
        return groups[:, -1], sizes

    def _cells(
        self,
        rows: Floats,
        value: Floats,
        strengths: Floats,
        fractions: Floats,
        shapes: Floats,
    ) -> Cells:
        n, count = self.space.n, len(rows)
        return Cells(
            step=rows[:, :n],
            value=value,
            rank=(strengths > 0).sum(axis=1),
            panels=np.full(count, len(fractions) // count),
            fractions=fractions,
            shapes=shapes,
        )


def _restrict(rows: Floats, directions: Floats, known: int) -> Floats:
    """Rows on [x; 1; v] as rows on [x; 1; w], where v = directions @ w."""
    return np.concatenate([rows[..., :known], rows[..., known:] @ directions], axis=-1)
