"""Two-sided bounds on ``f(τ) = ∫₀¹ ‖H(τ, ξ)‖ dξ`` for polynomials H: the support function of a reachable set.

A *block* is one such H, as Bernstein coefficients of shape (terms in τ, terms in ξ, k). Where H keeps its sign,
f is a polynomial. Elsewhere the integrand has a kink along the zeros of H, and blocks are cut until a bound is
narrow enough. Every bound holds for any cuts, so the rules that choose them decide only the cost.
"""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.numerics import chebyshev

_STEPS = 80  # of cutting; a kink in τ needs about 25 for eight digits
_SHORTEST = 2.0**-26  # of an interval in τ
_MOST_BLOCKS = 60_000  # in doubt at once; beyond that the bounds stay as wide as they are


@attrs.frozen(eq=False)
class Bounds:
    """For each group, on intervals that tile [0, 1]: its f lies between ``lower`` and ``lower + width``.

    Attributes:
        group: Of each interval. They are sorted by group, and then by start.
        start: In τ. Each ends where the next one of its group starts, or at 1.
        lower: A Chebyshev series on each interval, (intervals, terms).
        width: Shape (intervals,).
    """

    group: Indices
    start: Floats
    lower: Floats
    width: Floats


def integrals_of_norms(polynomials: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Lower and upper bounds on ``∫₀¹ ‖p‖`` that aim to differ by this share of it.

    Args:
        polynomials: Bernstein coefficients, shape (count, terms, k).
        tolerance: Relative.
    """
    count = len(polynomials)
    found = enclose(polynomials[:, None], np.arange(count), np.full(count, tolerance))
    return found.lower[:, 0], found.lower[:, 0] + found.width


def enclose(blocks: Floats, groups: Indices, tolerance: Floats) -> Bounds:
    """The sum of f over the blocks of each group.

    Args:
        blocks: Shape (blocks, terms in τ, terms in ξ, k).
        groups: Each block's group.
        tolerance: For each group, the width to aim at, as a share of its sum.
    """
    count, terms = len(tolerance), blocks.shape[1]
    group, start, length = np.arange(count), np.zeros(count), np.ones(count)
    settled, spent, owner = np.zeros((count, terms)), np.zeros(count), groups
    halves = chebyshev.to_bernstein_parts(terms - 1, 2).reshape(terms, 2, terms).swapaxes(0, 1)
    halves = chebyshev.from_bernstein(terms - 1) @ halves
    finished = []
    for step in range(_STEPS):
        lower, width, strip = _bound(blocks)
        total, doubt = settled + _sums(lower, owner, len(group)), spent + _sums(width, owner, len(group))
        if not step:
            tolerance = tolerance * (np.abs(total).sum(axis=1) + doubt)
        done = ~(doubt > tolerance[group]) | (length <= _SHORTEST)
        share = (tolerance[group] - spent) / (16 * np.bincount(owner[width > 0], minlength=len(group)) + 1)
        live = width > share[owner]
        done |= step == _STEPS - 1 or np.count_nonzero(live & ~done[owner]) > _MOST_BLOCKS
        finished.append((group[done], start[done], total[done], doubt[done]))
        if done.all():
            break
        settled += _sums(lower[~live], owner[~live], len(group))
        spent += _sums(width[~live], owner[~live], len(group))
        live &= ~done[owner]
        blocks, owner, turning = _cut_across(blocks[live], owner[live], strip[live])

        # Intervals with a block that no cut in ξ helps are halved; the others carry on as they are.
        halved = np.bincount(turning, minlength=len(group)) > 0
        kept = np.flatnonzero(~done)
        order, split = np.concatenate([kept, np.flatnonzero(halved)]), halved[owner]
        group, start, length, settled, spent = (a[order] for a in (group, start, length, settled, spent))
        left, right = np.flatnonzero(halved[kept]), np.arange(len(kept), len(order))
        length[halved[order]] /= 2
        start[right] += length[right]
        settled[left], settled[right] = settled[left] @ halves[0].T, settled[right] @ halves[1].T
        early, late = _split(blocks[split], np.array(0.5), axis=1)
        blocks = np.concatenate([blocks[~split], early, late])
        first, second = np.cumsum(~done) - 1, len(kept) + np.cumsum(halved) - 1
        owner = np.concatenate([first[owner[~split]], first[owner[split]], second[owner[split]]])
    group, start, total, doubt = map(np.concatenate, zip(*finished, strict=True))
    order = np.lexsort((start, group))
    return Bounds(group[order], start[order], total[order], doubt[order])


def _sums(values: Floats, owner: Indices, count: int) -> Floats:
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, owner, values)
    return sums


def _split(blocks: Floats, at: Floats, axis: int) -> tuple[Floats, Floats]:
    """De Casteljau's two parts of each block, before and after a point of its own on one axis."""
    rest, at = np.moveaxis(blocks, axis, 0), at.reshape(-1, 1, 1)
    before, after = np.empty(rest.shape), np.empty(rest.shape)
    for term in range(len(rest)):
        before[term], after[-1 - term] = rest[0], rest[-1]
        rest = (1 - at) * rest[:-1] + at * rest[1:]
    return np.moveaxis(before, 0, axis), np.moveaxis(after, 0, axis)


def _cut_across(blocks: Floats, owner: Indices, strip: Floats) -> tuple[Floats, Indices, Indices]:
    """Blocks cut in ξ where that helps, with their owners; and the owners of those that need a cut in τ."""
    along, across = (np.ptp(blocks, axis=axis).max(axis=(1, 2)) for axis in (1, 2))
    narrow: Mask = (strip[:, 0] < strip[:, 1]) & (strip[:, 1] - strip[:, 0] < 0.6)
    cut = narrow | (across >= 2 * along)
    low, high = np.where(narrow[:, None], strip, [0.5, 1.0])[cut].T
    inner, last = _split(blocks[cut], high, axis=2)
    parts = np.concatenate([*_split(inner, low / high, axis=2), last])
    lengths = np.concatenate([low, high - low, 1 - high])
    parts, owners = (parts * lengths[:, None, None, None])[lengths > 0], np.tile(owner[cut], 3)[lengths > 0]
    return np.concatenate([blocks[~cut], parts]), np.concatenate([owner[~cut], owners]), owner[~cut]


def _bound(blocks: Floats) -> tuple[Floats, Floats, Floats]:
    """For each block: a series below f, how far below, and the strip of ξ in which its sign is in doubt."""
    if blocks.shape[3] == 1:
        return _bound_scalar(blocks[..., 0])
    # Along any unit vector d, |d'H| <= ‖H‖ <= |d'H| + ‖H - d d'H‖. That is tight where H passes through zero.
    flat = blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2], blocks.shape[3])
    norms = np.linalg.norm(flat, axis=2)
    largest = flat[np.arange(len(flat)), norms.argmax(axis=1)] / (norms.max(axis=1, keepdims=True) + 1e-300)
    along = np.einsum("bijk,bk->bij", blocks, largest)
    lower, width, strip = _bound_scalar(along)
    aside = (
        np.linalg.norm(blocks - along[..., None] * largest[:, None, None], axis=3).mean(axis=2).max(axis=1)
    )
    width += aside
    (turning,) = np.nonzero(aside > 1e-14 * norms.max(axis=1))
    smooth, narrower = _bound_smooth(blocks[turning])
    better = narrower < width[turning]
    lower[turning[better]], width[turning[better]] = smooth[better], narrower[better]
    return lower, width, strip


def _bound_scalar(H: Floats) -> tuple[Floats, Floats, Floats]:
    """With one sign σ, ``σ H <= |H|``, and |H| is at most the polynomial of the |coefficients|."""
    signed = H.mean(axis=2)
    signed *= np.where(signed.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    width = (np.abs(H).mean(axis=2) - signed).max(axis=1)
    lower, strip = signed @ chebyshev.from_bernstein(H.shape[1] - 1).T, np.zeros((len(H), 2))
    (mixed,) = np.nonzero((width > 0) & (H.shape[2] > 1))
    if len(mixed):
        along_line, narrower, strip[mixed] = _bound_by_line(H[mixed])
        better = narrower < width[mixed]
        lower[mixed[better]], width[mixed[better]] = along_line[better], narrower[better]
    return lower, width, strip


def _bound_by_line(H: Floats) -> tuple[Floats, Floats, Floats]:
    """The sign of ``L = c (ξ - z(τ))`` in place of that of H, for a straight line z.

    If |H - L| <= ε, the two signs differ only where |L| <= ε, and there |H| <= ε - |L|. So this loses at most
    2ε²/|c|, which falls with the fourth power of the block's size.
    """
    p, q = H.shape[1] - 1, H.shape[2] - 1
    tau, xi = np.linspace(0, 1, p + 1), np.linspace(0, 1, q + 1)
    c = (H[:, :, -1] - H[:, :, 0]).mean(axis=1)
    c = np.where(c == 0, 1e-300, c)
    with np.errstate(over="ignore"):
        ends = np.clip(0.5 - H[:, [0, -1]].mean(axis=2) / c[:, None], 0.0, 1.0)
        zeros = ends[:, :1] * (1 - tau) + ends[:, 1:] * tau
        error = np.abs(H - c[:, None, None] * (xi - zeros[..., None])).max(axis=(1, 2))
        reach = error / np.abs(c)
        width = 2 * error * reach
    strip = np.clip(np.stack([ends.min(axis=1) - reach, ends.max(axis=1) + reach], axis=1), 0.0, 1.0)

    # ∫ sign(L) H dξ = ±(I(τ, 1) - 2 I(τ, z(τ))) for the antiderivative I: a polynomial of degree p + q + 1.
    nodes, to_series = chebyshev.lobatto(p + q + 1)
    integral = chebyshev.bernstein_basis(nodes, p) @ (np.cumsum(H, axis=2) / (q + 1))
    zeros = ends[:, :1] * (1 - nodes) + ends[:, 1:] * nodes
    before = np.einsum("baj,baj->ba", integral, chebyshev.bernstein_basis(zeros, q + 1)[..., 1:])
    series = np.sign(c)[:, None] * (integral[..., -1] - 2 * before) @ to_series.T
    dropped = np.abs(series[:, p + 1 :]).sum(axis=1)
    series[:, 0] -= dropped
    return series[:, : p + 1], width + 2 * dropped, strip


def _bound_smooth(H: Floats) -> tuple[Floats, Floats]:
    """A polynomial N in place of ‖H‖, off by at most |‖H‖² - N²| / N, or by the root of that residual."""
    p, q = H.shape[1] - 1, H.shape[2] - 1
    (tau, from_tau), (xi, from_xi) = (chebyshev.lobatto(2 * max(degree, 1)) for degree in (p, q))
    values = chebyshev.bernstein_basis(tau, p) @ np.moveaxis(H, 3, 1) @ chebyshev.bernstein_basis(xi, q).T
    squares = (values**2).sum(axis=1)
    N = from_tau[: p + 1] @ np.sqrt(squares) @ from_xi[: q + 1].T
    fitted = chebyshev.basis(tau, p) @ N @ chebyshev.basis(xi, q).T
    residual = np.abs(from_tau @ (squares - fitted**2) @ from_xi.T).sum(axis=(1, 2))
    least = (chebyshev.to_bernstein(p) @ N @ chebyshev.to_bernstein(q).T).min(axis=(1, 2))
    error = residual / (np.maximum(least, np.sqrt(residual)) + 1e-300) + 2 * np.maximum(-least, 0.0)
    series = N @ chebyshev.antiderivative(q).sum(axis=0)
    series[:, 0] -= error
    return series, 2 * error
