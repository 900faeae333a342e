"""Piecewise Chebyshev fits to functions of time that can only be sampled.

The fit marches from left to right, halving each piece until it fits. Where the longer piece failed because
the function is rough there, and not because the degree ran out, the shorter one is stretched up to the very
time at which the function leaves it. A jump or a kink therefore costs one break.
"""

import itertools
import math
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import ModelError
from lqdsl.limits import MAX_BREAKS, MAX_PIECES
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.sampling import DEGREE, EPSILON, Observations, Piece, scan_times, trim

# No piece is shorter than this share of the latest time: it would hold too few floats to be checked.
_SHORTEST = 2e-12
# Where only integrals count, a piece shorter than this share of the interval may err in inverse proportion
# to its length. That ends the grading towards a singularity such as sqrt(t).
_SHORT = 1e-4
# A piece is extrapolated only so far that its own error grows by this factor.
_GROWTH = 3.0
# A stretched piece keeps the error of that extrapolation, so it gets this multiple of the tolerance.
_STRETCH_SLACK = 6.0
# A piece may ignore its first instants only if it is this many times as long as they are.
_BLIND_RATIO = 1e3
# So many pieces within so small a share of the interval are noise; grading takes fewer than half as many.
_CROWD, _CROWD_SHARE = 250, 1e-3
# Once there are this many pieces, some stretches that are too short to be pieces are tried all over the
# interval. If most of them fail, the limit on pieces is out of reach, and there is no need to march up to it.
_FORECAST_AFTER, _FORECAST_STRETCHES = 32, 16
# Each new attempt takes in the samples that the last one contradicted.
_ATTEMPTS = 4
# A kink this near to a number with few digits, as a share of the latest time, is at that number.
_SNAP, _SNAP_DIGITS = 1e-12, 7


def approximate(
    function: Callable[[Floats], Floats],
    window: tuple[float, float],
    *,
    breaks: Iterable[float] = (),
    degree: int | None = None,
    pointwise: bool = True,
    keep_sign: bool = False,
    single: bool = False,
) -> Piecewise:
    """Fit a function to about 1e-13 of the size of each entry, with pieces of degree 12 at most.

    Args:
        function: From times of shape (k,) to finite values of shape (k, *shape).
        window: The interval of the fit. No sample lies outside it.
        breaks: Known jumps and kinks. Those inside the window become breaks of the result.
        degree: If given, the function is known to be a polynomial of at most this degree between breaks.
        pointwise: If false, the fit may be wrong on stretches too short to matter in an integral.
        keep_sign: Fit entries that keep one sign to their local size, however far they decay.
        single: The values were computed in single precision, so smooth over the noise of that.

    Raises:
        ModelError: If the function cannot be resolved. The message gives the time.
    """
    start, end = window
    edges = np.array([start, *sorted({b for b in breaks if start < b < end}), end])
    if len(edges) - 1 > MAX_BREAKS:
        raise ModelError(f"its data have {len(edges) - 1} pieces, above the limit of {MAX_BREAKS}")
    if degree is not None and degree <= DEGREE:
        return _interpolate(function, edges, degree)
    times = scan_times(window, edges)
    for _ in range(_ATTEMPTS):
        samples = Observations(function, times, keep_sign=keep_sign, single=single)
        if not samples.varying.size:
            return Piecewise.constant(samples.base.reshape(samples.shape))
        march = _March(samples, window, pointwise, len(edges) - 2)
        for left, right in itertools.pairwise(edges.tolist()):
            march.cover(left, right)
        missed = samples.contradicting(march.pieces)
        if not missed.size:
            return _compact(*samples.assemble(march.pieces))
        times = np.union1d(times, missed)
    raise _unresolved(float(missed[0]))


def _interpolate(function: Callable[[Floats], Floats], edges: Floats, degree: int) -> Piecewise:
    """The function itself, given that it is a polynomial between the edges."""
    left, right = edges[:-1, None], edges[1:, None]
    nodes = chebyshev.lobatto(degree)[0] if degree else np.array([0.5])
    times = np.minimum(left + (right - left) * nodes, np.nextafter(right, left))
    values = function(np.append(times, edges[-1]))[:-1]
    flat = values.reshape(*times.shape, -1)
    local = np.where(right - left > _SHORTEST * edges[-1], (times - left) / (right - left), nodes)
    coefficients = np.linalg.solve(chebyshev.basis(local, degree), flat - flat[:, :1]).astype(float)
    coefficients[:, 0] += flat[:, 0]
    coefficients = trim(coefficients, 8 * EPSILON * np.abs(flat).max(axis=1, keepdims=True))
    return _compact(edges, coefficients.reshape(*times.shape, *values.shape[1:]))


def _compact(edges: Floats, coefficients: Floats) -> Piecewise:
    """The pieces at the lowest degree that holds them."""
    if not np.isfinite(coefficients).all():
        raise ModelError("its data are too large for floating point")
    used = np.flatnonzero(coefficients.reshape(*coefficients.shape[:2], -1).any(axis=(0, 2)))
    coefficients = coefficients[:, : used.max(initial=0) + 1].copy()
    edges.flags.writeable = coefficients.flags.writeable = False
    if coefficients.shape[1] == 1 and (coefficients == coefficients[0]).all():
        return Piecewise.constant(coefficients[0, 0, ...])
    return Piecewise(edges, coefficients)


def _unresolved(time: float) -> ModelError:
    return ModelError(
        f"its function of t cannot be resolved near t = {time:.9g}: it has a pole, an infinite slope or a "
        "spike there, or noise above 1e-10 of its size. Smooth it, or give it as lq.table or lq.phases"
    )


@attrs.define
class _March:
    """The pieces found so far, and the steps that add to them."""

    samples: Observations
    window: tuple[float, float]
    pointwise: bool
    known_breaks: int
    pieces: list[Piece] = attrs.Factory(list)
    failed: set[tuple[float, float]] = attrs.Factory(set)

    @property
    def span(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def shortest(self) -> float:
        return _SHORTEST * self.window[1]

    def cover(self, left: float, right: float) -> None:
        """Add the pieces between two known breaks, at which the function may take either side."""
        if right - left < 2 * self.shortest:
            self.pieces.append(self.samples.level(left, right))
            return
        start, first, stops = left, left + EPSILON * right, [right]
        while start < right:
            piece, longer = self._descend(start, first, stops)
            if piece is None:
                piece, longer = self._restart(start, left, right)
                stops = [right]
            if longer is not None and longer.rough:
                stretched = self._stretch(piece, longer.stop, right)
                if stretched is not piece:
                    piece, stops = stretched, [right]
            self._add(piece, left)
            start = first = piece.stop
            stops = [stop for stop in stops if stop > start]

    def _fit(self, start: float, first: float, stop: float, slack: float = 1.0) -> Piece:
        share = (stop - start) / self.span
        if not self.pointwise and share < _SHORT:
            slack = max(slack, 1 / share)
        piece = self.samples.fit(start, first, stop, slack)
        if not piece.fits:
            self.failed.add((start, stop))
        return piece

    def _descend(self, start: float, first: float, stops: list[float]) -> tuple[Piece | None, Piece | None]:
        """Halve the piece up to the last of ``stops`` until it fits; also give the last one that failed."""
        longer = None
        while stops[-1] - start >= max(self.shortest, _BLIND_RATIO * (first - start)) or longer is None:
            piece = self._fit(start, first, stops[-1])
            if piece.fits:
                return piece, longer
            longer = piece
            stops.append(0.5 * (start + stops[-1]))
        return None, longer

    def _restart(self, start: float, left: float, right: float) -> tuple[Piece, Piece | None]:
        """Get past a time from which nothing fits: a jump a few floats on, or one with a middle value."""
        previous = self.pieces[-1] if start > left else None
        if previous is not None:
            stretched = self._stretch(previous, min(right, start + 2 * self.shortest), right)
            if stretched.stop > start:
                self.pieces.pop()
                return stretched, None
        if right - start > 2 * self.shortest:
            piece, longer = self._descend(start, start + self.shortest, [right])
            if piece is not None and (previous is None or self.samples.lies_between(previous, piece)):
                return piece, longer
        raise _unresolved(start)

    def _stretch(self, piece: Piece, limit: float, right: float) -> Piece:
        """Lengthen a piece up to the jump or kink that lies before ``limit``, if that is what ends it."""
        best = piece
        while best.growth(limit) > _GROWTH:
            trial = self._fit(best.start, best.first, 0.5 * (best.stop + limit))
            if trial.fits:
                best = trial
            elif trial.rough:
                limit = trial.stop
            else:
                return piece
        stop, jumps = self.samples.departure(best, limit)
        if not jumps:
            plain = float(f"{stop:.{_SNAP_DIGITS}g}")
            stop = plain if math.isclose(plain, stop, rel_tol=0, abs_tol=_SNAP * self.window[1]) else stop
        if stop > best.stop:
            trial = self._fit(best.start, best.first, min(stop, right), _STRETCH_SLACK)
            best = trial if trial.fits else best
        if right - best.stop < self.shortest:
            return best.ending(right)
        return best

    def _add(self, piece: Piece, left: float) -> None:
        """Append a piece, joined to those before it where one polynomial serves them."""
        while piece.start > left and (self.pieces[-1].start, piece.stop) not in self.failed:
            previous = self.pieces[-1]
            joined = self._fit(previous.start, previous.first, piece.stop)
            if not joined.fits:
                break
            self.pieces.pop()
            piece = joined
        self.pieces.append(piece)
        count = len(self.pieces)
        if count > MAX_PIECES + self.known_breaks:
            raise ModelError(
                f"its function of t varies too fast: by t = {piece.stop:.9g} it needs more polynomial pieces "
                f"than the limit of {MAX_PIECES}"
            )
        if count == _FORECAST_AFTER:
            self._forecast()
        if count > _CROWD and left <= self.pieces[-_CROWD].start > piece.stop - _CROWD_SHARE * self.span:
            raise _unresolved(piece.start)

    def _forecast(self) -> None:
        length = self.span / (4 * MAX_PIECES)
        if length < self.shortest:
            return
        starts = self.window[0] + self.span * chebyshev.gauss(_FORECAST_STRETCHES)[0]
        bad = [
            start for start in starts.tolist() if not self.samples.fit(start, start, start + length, 1.0).fits
        ]
        if 4 * len(bad) >= 3 * _FORECAST_STRETCHES:
            raise ModelError(
                "its function of t varies too fast, or has noise above 1e-10 of its size, "
                f"near t = {bad[0]:.9g} and elsewhere: it needs more pieces than the limit of {MAX_PIECES}"
            )
