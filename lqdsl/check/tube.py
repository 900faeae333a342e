"""A problem with disturbances as two without: every limit moved in by a bound on its r(t), from above and from below.

A plan that keeps the first keeps the declared limits under every disturbance, and every plan that does so keeps
the second. So safety is judged on the first, and the lower bound and infeasibility on the second. A norm has no
such r. It retreats by a bound on the norm of the error, the same in both.
"""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.errors import ModelError
from lqdsl.form.deviation import deviation_of, integrating, point_rows, side_by_side
from lqdsl.form.standard import TIME_RESOLUTION, Integral, PathRows, PointRows, StandardForm, breaks_within
from lqdsl.form.uncertainty import TubeChoice
from lqdsl.numerics import chebyshev, support
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.reach import Deviation, reach, reach_at, rounding

ROUGH = 1e-3  # of r: the width of its bounds outside the focus, where they only enter a margin


class Tube:
    """The retreats of one form's limits under one feedback.

    Attributes:
        paths: By name, the bounds on r from below and above, shape (2, k). Limits out of reach are left out.
        points: The same for waypoints, links and integrals that are inequalities.
    """

    def __init__(self, form: StandardForm, choice: TubeChoice, longer: "Tube | None" = None) -> None:
        """``longer`` is that of the same problem on a longer horizon, whose r(t) is this one's too."""
        _require_covered(form, choice.feedback)
        self.form, self.choice = form, choice
        self.deviation = deviation_of(form, choice.feedback)
        self.paths: dict[str, Piecewise] = self._of_paths() if longer is None else longer.paths
        self.points = {point.name: self._of_point(point) for point in form.points if point.sense != "equal"}
        self.points |= {
            each.limit.name: self._of_integral(each) for each in form.integrals if each.limit.sense != "equal"
        }

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the claims rest on, in words."""
        names = ", ".join(repr(item.name) for item in self.form.disturbances)
        norms = [path.name for path in self.form.paths if path.cone and path.name in self.paths]
        norms += [p.name for p in self.form.points if p.sense == "cone" and self.points[p.name].any()]
        return (
            f"the disturbances ({names}) keep their bounds and the plant follows u = plan - K (x - plan); the "
            "cost is the plan's, and the lower bound and the gap are for this feedback K",
            *(
                f"the norm in {name!r} retreats by a bound on its error, which may be more than it needs; the "
                "lower bound and the gap are for plans that keep that distance"
                for name in norms
            ),
        )

    def tightened(self, *, safe: bool, share: float = 1.0) -> StandardForm:
        """The form for safety, or the one for the lower bound; for this share of the disturbances."""
        form, side = self.form, int(safe)

        def path(limit: PathRows) -> PathRows:
            if (both := self.paths.get(limit.name)) is None:
                return limit
            return _moved(limit, Piecewise(both.breaks, share * both.coefficients[:, :, side]), form.horizon)

        def point(limit: PointRows) -> PointRows:
            if limit.name not in self.points:
                return limit
            return attrs.evolve(limit, offset=limit.offset + share * self.points[limit.name][side])

        integrals = tuple(attrs.evolve(each, limit=point(each.limit)) for each in form.integrals)
        paths, points = tuple(map(path, form.paths)), tuple(map(point, form.points))
        return attrs.evolve(
            form, paths=paths, points=points, integrals=integrals, disturbances=(), feedback=None
        )

    def _of_paths(self) -> dict[str, Piecewise]:
        rows = {path.name: path.rows.columns(slice(-1)) for path in self.form.paths}
        steady = {name: part for name, part in rows.items() if part.is_constant}
        found: dict[str, Piecewise] = {}
        for group in (steady, *({name: part} for name, part in rows.items() if name not in steady)):
            found |= retreats(self.deviation, group, self.choice)
        moved = (path for path in self.form.paths if found[path.name].coefficients.any())
        return {path.name: _of_norm(found[path.name]) if path.cone else found[path.name] for path in moved}

    def _of_point(self, point: PointRows) -> Floats:
        rows = point_rows(point, self.form.m)
        both = np.array(reach_at(self.deviation, point.times, rows, self.choice.accuracy))
        if point.sense == "cone":
            both[:, 0], both[:, 1:] = both[1, 0] + np.linalg.norm(both[1, 1:]), 0.0
        return both

    def _of_integral(self, integral: Integral) -> Floats:
        """The integral's error is the change of one more state over the window."""
        limit, n = integral.limit, self.form.n
        if any((term.rows.coefficients[..., :-1] @ self.deviation.C).any() for term in integral.convex):
            raise ModelError(
                f"IntegralConstraint {limit.name!r}: a tube cannot cover an integral of squares, norms or absolute "
                "values of what the disturbance moves. Put it in the cost, which concerns the plan"
            )
        deviation = integrating(self.deviation, integral.linear.columns(slice(-1)))
        rows = np.zeros((2, len(limit.offset), len(deviation.C)))
        rows[..., :n], rows[..., -1] = limit.matrices, [-limit.signs, limit.signs]
        return np.array(reach_at(deviation, limit.times, rows, self.choice.accuracy))


def retreats(deviation: Deviation, rows: Mapping[str, Piecewise], choice: TubeChoice) -> dict[str, Piecewise]:
    """Bounds (2, k) on the r of some rows (k, n + m) that share their breaks. Opposite rows share the work."""
    if not rows:
        return {}
    series = np.concatenate([part.coefficients for part in rows.values()], axis=2)
    flat = np.moveaxis(series, 2, 0).reshape(series.shape[2], -1)
    flat = flat * np.sign(flat[np.arange(len(flat)), np.abs(flat).argmax(axis=1), None]) + 0.0
    _, first, same = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    places = dict(
        zip(rows, np.split(same.ravel(), np.cumsum([part.shape[0] for part in rows.values()])), strict=False)
    )

    everywhere = choice.focus is None or (deviation.is_convolution and series.shape[:2] == (1, 1))

    def accuracy(knots: Floats) -> Floats:
        aims = np.full((len(knots) - 1, len(first)), choice.accuracy if everywhere else ROUGH)
        for name, row, start, end in choice.focus or ():
            if name in places:
                aims[(knots[1:] > start) & (knots[:-1] < end), places[name][row]] = choice.accuracy
        return aims

    distinct, error = Piecewise(next(iter(rows.values())).breaks, series[:, :, first]), rounding(deviation)
    bounds = [
        Piecewise(
            band.lower.breaks,
            np.stack([(1 - error) * band.lower.coefficients, (1 + error) * band.upper.coefficients], 2)[
                ..., None
            ],
        )
        for band in reach(deviation, distinct, accuracy)
    ]
    return {
        name: side_by_side([bounds[row] for row in own], deviation.horizon) for name, own in places.items()
    }


def _of_norm(both: Piecewise) -> Piecewise:
    """The first row of a cone retreats by its own r and by the norm of the others', and those stay."""
    upper, count = both.coefficients[:, :, 1], len(both.breaks) - 1
    blocks = (chebyshev.to_bernstein(both.degree) @ upper[..., 1:])[:, :, None]
    norm = support.enclose(blocks, np.arange(count), np.full(count, ROUGH))
    breaks = np.append(
        both.breaks[norm.group] + np.diff(both.breaks)[norm.group] * norm.start, both.breaks[-1]
    )
    series = np.zeros((len(norm.group), *both.coefficients.shape[1:]))
    series[..., 0] = (both.series(breaks[:-1], np.diff(breaks), both.degree)[:, :, 1, 0] + norm.lower)[
        ..., None
    ]
    series[:, 0, :, 0] += norm.width[:, None]
    return Piecewise(breaks, series)


def _moved(path: PathRows, retreat: Piecewise, horizon: float) -> PathRows:
    """The limit with this added to its constant column."""
    breaks = breaks_within([path.rows, retreat], path.window, horizon)
    used = int(np.flatnonzero(retreat.coefficients.any(axis=(0, 2))).max(initial=0))
    where = (breaks[:-1], np.diff(breaks), max(path.rows.degree, used))
    series = path.rows.series(*where)
    added = retreat.series(*where)
    # r(0) = 0, and a start may lie on its limit: what rounding has made of that zero must not cut it off.
    at_zero, noise = (
        chebyshev.basis(np.zeros(()), where[2]) @ added[0],
        ROUNDING * np.abs(added[0]).sum(axis=0),
    )
    added[0, 0] -= np.where((breaks[0] == 0) & (np.abs(at_zero) <= 8 * noise), at_zero + noise / 16, 0.0)
    series[..., -1] += added
    exact = functools.partial(_exact, path, retreat, TIME_RESOLUTION * horizon)
    return attrs.evolve(path, rows=Piecewise(breaks, series), exact=exact)


def _exact(path: PathRows, retreat: Piecewise, resolution: float, times: Floats) -> Floats:
    """Where a row's coefficients jump, it takes the r of the side that the user's function has at that instant."""
    rows, before = np.array(path.exact(times)), times - 2 * resolution
    left, right = (np.abs(rows - path.rows(side))[..., :-1].max(axis=(1, 2)) for side in (before, times))
    earlier = (left < right) & (right > 1e-9 * np.abs(rows[..., :-1]).max(axis=(1, 2)))
    rows[..., -1] += retreat(np.where(earlier, before, times)) * (times > 0)[:, None]
    return rows


def _require_covered(form: StandardForm, K: Floats) -> None:
    if form.hold is not None and form.hold.order and K.any():
        raise ModelError(
            "Problem: a feedback cannot act through a Hold of order 1, which must know each sample a period ahead. "
            "Use the order 0, or feedback=0"
        )
    for index in limited_rates(form):
        if K[index].any():
            raise ModelError(
                f"Problem: the rate of the input {form.inputs[index]!r} is limited, but without a hold the "
                "feedback passes the disturbance straight into it. Declare a hold, or give that input a row of "
                "zeros in the feedback"
            )


def limited_rates(form: StandardForm) -> list[int]:
    """The inputs with a limit on a rate that is no difference of samples. The feedback must leave them alone."""
    if form.hold is not None or not form.rates:
        return []
    own, found = form.m - len(form.rates), set()
    rows = [path.rows for path in form.paths] + [each.linear for each in form.integrals]
    rows += [term.rows for each in form.integrals for term in each.convex]
    for rate in reversed(range(own, form.m)):
        named = any(point.controls is not None and point.controls[:, rate].any() for point in form.points)
        if named or rate in found or any(part.coefficients[..., form.n + rate].any() for part in rows):
            found.add(form.rates[rate - own])
    return sorted(index for index in found if index < own)
