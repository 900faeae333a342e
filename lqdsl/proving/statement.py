"""A lifted form as the ``problem`` of a certificate. It depends on nothing that a solve has found."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.delay import undelayed
from lqdsl.form.deviation import point_rows
from lqdsl.form.lifting import lift
from lqdsl.form.standard import TIME_RESOLUTION, Integral, PathRows, PointCost, PointRows, StandardForm
from lqdsl.form.uncertainty import DisturbanceSet
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, nearest
from lqdsl.numerics.piecewise import Piecewise

Json: TypeAlias = dict[str, Any]

# The fields that the statement expresses, and after the bar those that do not change the problem. Any other
# that is set stops the proof, so that a new feature cannot be passed over.
_KNOWN = {
    "StandardForm": "states inputs horizon dynamics squares linear point_costs smooth_costs points paths tail hold "
    "integrals rates regions disturbances feedback | sampled linear_terms outputs parameters variables free "
    "singular_times calendar scheduled epigraphs tail_in_cost previous",
    "PathRows": "name window rows exact cone penalty budget | labels signs added squared",
    "PointRows": "name times matrices offset sense controls signs | kind labels added squared",
    "Integral": "linear convex limit | budget",
    "ConvexTerm": "rows weight squared",
    "Squares": "rows weight | term crossed",
    "PointCost": "time rows weight linear | term",
    "HeldInputs": "times order",
    "Tail": "value gain | closed_loop",
    "Region": "name window parts",
    "DisturbanceSet": "name matrix ball | bound",
}
_WORDS = {"lasting": "limits for all time"}
_DISCRETE = (
    "the system is discrete: each sample x[k] is a held input that empties its state in the first half of a "
    "period, and the next sample fills it in the second"
)
_SEAM = 1e-11  # of a row: a smaller difference between a function and its fit is no value of its own
_DEFINITE = 4 * np.finfo(float).eps  # for each row of a weight with a unit diagonal: its rounding


def _same(value: Any, default: Any) -> bool:
    if isinstance(default, tuple | dict):
        return isinstance(value, type(default)) and not value and not default
    return isinstance(value, float | int | str) and value == default


def unknown_fields(record: Any) -> Iterator[str]:
    """Those of a form and of its parts that are set, and that the statement would leave out."""
    kind = next((each.__name__ for each in type(record).__mro__ if each.__name__ in _KNOWN), None)
    if isinstance(record, tuple):
        yield from (name for part in record for name in unknown_fields(part))
    for field in attrs.fields(type(record)) if kind else ():
        value, default = getattr(record, field.name), field.default
        default = default.factory() if isinstance(default, attrs.Factory) else default  # type: ignore[arg-type]
        if field.name in _KNOWN[str(kind)].split():
            yield from unknown_fields(value)
        elif value is not default and not _same(value, default):
            yield _WORDS.get(field.name, f"the problem's {field.name.replace('_', ' ')}")


def _lifted(declared: StandardForm) -> StandardForm:
    """The lifted form, with the keep-outs and the disturbances in its columns."""
    form, columns = lift(undelayed(attrs.evolve(declared, regions=(), disturbances=(), feedback=None)))
    widen = np.eye(form.n + form.m + 1)[[*columns, -1]]
    states, K = widen[: declared.n, : form.n], declared.feedback

    def face(part: PathRows) -> PathRows:
        return attrs.evolve(part, rows=Piecewise(part.rows.breaks, part.rows.coefficients @ widen))

    def moved(each: DisturbanceSet) -> DisturbanceSet:
        return attrs.evolve(each, matrix=Piecewise(each.matrix.breaks, states.T @ each.matrix.coefficients))

    return attrs.evolve(
        form,
        regions=tuple(
            attrs.evolve(region, parts=tuple(map(face, region.parts))) for region in declared.regions
        ),
        disturbances=tuple(map(moved, declared.disturbances)),
        feedback=None if K is None else widen[declared.n : -1, form.n : -1].T @ K @ states,
    )


def _beyond_tubes(declared: StandardForm) -> list[str]:
    """What the lifted form states for the plan only, and not for a plant that departs from it."""
    sampled = declared.feedback is not None and declared.feedback.any()
    features = {
        "a delay": declared.hold is not None and declared.hold.delay and sampled,
        "rates": declared.rates,
        "a discrete system": declared.jumps is not None,
    }
    return [f"tubes with {name}" for name, present in features.items() if present and declared.disturbances]


class Statement:
    """The problem, with the times that count as one made equal.

    Attributes:
        costs: The costs at instants that it states, in order.
    """

    def __init__(self, declared: StandardForm) -> None:
        self.form = form = _lifted(declared)
        self._declared, self._notes = declared, dict.fromkeys([_DISCRETE] * (declared.jumps is not None))
        self.costs = form.point_costs[:-1] if form.tail_in_cost else form.point_costs
        paths = [*form.paths, *(part for region in form.regions for part in region.parts)]
        data = [
            *form.running_data,
            *(path.rows for path in paths),
            *(each.matrix for each in form.disturbances),
        ]
        data += [part for each in form.integrals for term in each.convex for part in (term.rows, term.weight)]
        self._events, self._resolution = np.array([0.0, form.horizon]), TIME_RESOLUTION * form.horizon
        for group in (
            [] if form.hold is None else [form.hold.times],
            [path.window for path in paths],
            [member.times for member in form.members if isinstance(member, PointRows)],
            [[cost.time] for cost in self.costs],
            [part.breaks for part in (*data, *(each.linear for each in form.integrals))],
        ):
            times = np.concatenate([[], *group])
            times = times[(times > 0) & (times < form.horizon)]
            self._events = add_times(self._events, times, self._resolution)
            if (self.snapped(times) != times).any():
                self._notes[f"times that are at most {self._resolution:.0e} apart are written as one"] = None
        self.problem = self._problem()

    def snapped(self, times: Any) -> Floats:
        """Each time, or the event of the problem that it counts as."""
        times = np.asarray(times, float)
        near = self._events[nearest(self._events, times)]
        return np.where(np.abs(near - times) <= self._resolution, near, times)

    def series(self, data: Piecewise) -> Any:
        """As the format has it, without the pieces outside the horizon and the coefficients that are zero."""
        if data.is_constant:
            return data.coefficients[0, 0].tolist()
        breaks = self.snapped(data.breaks)
        (kept,) = np.nonzero((np.diff(breaks) > 0) & (breaks[1:] > 0) & (breaks[:-1] < self.form.horizon))
        used = data.coefficients.reshape(*data.coefficients.shape[:2], -1).any(axis=2)
        counts = (used * np.arange(1, used.shape[1] + 1)).max(axis=1).clip(1)
        pieces = [data.coefficients[piece, : counts[piece]].tolist() for piece in kept]
        return {"breaks": [*breaks[kept].tolist(), float(breaks[kept[-1] + 1])], "coefficients": pieces}

    def on_state(self, rows: Floats) -> Floats:
        """Rows on [x; 1] as rows on [x; u; 1]."""
        return np.insert(rows, [self.form.n] * self.form.m, 0.0, axis=-1)

    def instants(self, path: PathRows) -> Floats:
        """The times at which a limit starts, ends or may jump."""
        (start, end), times = self.snapped(path.window), self.snapped(path.rows.breaks[1:-1])
        return np.unique([start, end, *times[(start < times) & (times < end)]])

    def sides(self, path: PathRows, times: Floats) -> Floats:
        """The rows from the left, at the instant and from the right; (3, times, k, n + m + 1)."""
        window, rows = self.snapped(path.window), path.rows
        own = path.exact(times.clip(*path.window)).copy()
        if rows.coefficients[
            ..., self.form.n : -1
        ].any():  # an input may jump between two times that became one
            own[(times < path.window[0]) | (times > path.window[1])] = 0.0
        near = times + 1.5 * self._resolution * np.array([[-1.0], [1.0]])
        near = np.where((window[0] < near) & (near < window[1]), near, near[::-1])
        left, right = (rows._evaluate(rows.locate(each), times[:, None])[:, 0] for each in near)
        return np.array([left, own, right])

    def _path(self, path: PathRows) -> Json:
        rows, window = self.series(path.rows), self.snapped(path.window).tolist()
        return {"name": path.name, "window": window, "rows": rows, "cone": path.cone}

    def _limit(self, path: PathRows) -> Json:
        _, own, usual = self.sides(path, times := self.instants(path))
        sizes = np.abs(path.rows.coefficients).sum(axis=1).max(axis=0)
        (listed,) = np.nonzero(
            (np.abs(own - usual) > _SEAM * np.minimum(sizes, 1e2 * np.abs(usual) + 1e-3 * sizes)).any(
                axis=(1, 2)
            )
        )
        return (
            self._path(path)
            | {"nominal": path.added}
            | {"instants": [{"time": times[k], "rows": own[k].tolist()} for k in listed]}
        )

    def _square(self, name: str, rows: Piecewise, weight: Piecewise) -> Json:
        """A singular weight may be indefinite by its rounding, and then has no bound. Its diagonal is raised."""
        series, size = (weight.coefficients + weight.coefficients.mT) / 2, weight.shape[0]
        values = np.tensordot(chebyshev.at_lobatto(4 * weight.degree + 1, weight.degree), series, (1, 1))
        diagonal = np.abs(values.diagonal(axis1=2, axis2=3)).max(axis=0)
        roots, margin = (
            np.sqrt(np.where(diagonal > 0, diagonal, 1.0)),
            _DEFINITE * size * (1 + 20 * weight.degree),
        )
        scaled = values / roots[..., None] / roots[:, None] + (diagonal == 0)[..., None] * np.eye(size)
        if (singular := np.abs(np.linalg.eigvalsh(scaled)[..., 0].min(axis=0)) < 1e2 * margin).any():
            lowest = np.linalg.eigvalsh(scaled)[..., 0].min(axis=0).clip(max=0.0)
            series[:, 0] += ((singular * (margin - lowest))[:, None] * diagonal)[..., None] * np.eye(size)
            self._notes[f"the diagonal of the singular weight {name!r} is raised by its rounding"] = None
        return {
            "name": name,
            "rows": self.series(rows),
            "weight": self.series(Piecewise(weight.breaks, series)),
        }

    def _integrand(self, window: Any, linear: Piecewise, squares: list[Json], budget: str | None) -> Json:
        soft = [path for path in self.form.paths if path.penalty is not None and path.budget == budget]
        return {
            "window": self.snapped(window).tolist(),
            "linear": self.series(linear),
            "squares": squares,
            "penalties": [self._path(path) | {"penalty": path.penalty} for path in soft],
        }

    def _instant_cost(self, cost: PointCost) -> Json:
        rows, weight = (
            (cost.rows, cost.weight) if len(cost.rows) else (0 * cost.linear[None], np.zeros((1, 1)))
        )
        square = self._square(cost.term, Piecewise.constant(self.on_state(rows)), Piecewise.constant(weight))
        return square | {
            "time": float(self.snapped(cost.time)),
            "linear": self.on_state(cost.linear).tolist(),
        }

    def _condition(self, point: PointRows) -> Json:
        rows = np.pad(point_rows(point, self.form.m), ((0, 0), (0, 0), (0, 1)))
        rows[-1, :, -1] = point.offset
        terms = [
            {"time": t, "rows": own.tolist()} for t, own in zip(self.snapped(point.times), rows, strict=True)
        ]
        signs = [0.0] * len(point.offset)
        return {
            "name": point.name,
            "terms": terms,
            "sense": point.sense,
            "nominal": point.added,
            "signs": signs,
            "integral": None,
        }

    def _budget(self, integral: Integral) -> Json:
        squares = []
        for number, term in enumerate(integral.convex, 1):
            weight = term.weight.coefficients[..., None, None] * np.eye(term.rows.shape[0])
            squares.append(self._square(f"square {number}", term.rows, Piecewise(term.weight.breaks, weight)))
        integrand = self._integrand(integral.window, integral.linear, squares, integral.limit.name)
        return self._condition(integral.limit) | {
            "signs": integral.limit.signs.tolist(),
            "integral": integrand,
        }

    def steps(self) -> list[PointRows]:
        """Under a hold of order 0, (t[k] - t[k-1]) w[k] - u[k] + u[k-1] = 0 for each input u with a rate w."""
        form, found = self.form, []
        if form.hold is None or not form.rates:
            return []
        u, w = np.eye(form.n + form.m)[form.n + form.rate_pairs.T]
        for before, t in zip(form.hold.times[:-2], form.hold.times[1:-1], strict=True):
            name, rows = f"the rates at t={t:.12g}", np.array([u, (t - before) * w - u])
            found.append(
                PointRows(
                    name, "Link", np.array([before, t]), rows, np.zeros(len(u)), "equal", (), np.zeros(0)
                )
            )
        return found

    def _step(self, step: PointRows) -> Json:
        rows = np.pad(step.matrices, ((0, 0), (0, 0), (0, 1)))
        terms = [{"time": t, "rows": own.tolist()} for t, own in zip(step.times, rows, strict=True)]
        return {
            "name": step.name,
            "terms": terms,
            "sense": "equal",
            "nominal": True,
            "signs": step.offset.tolist(),
            "integral": None,
        }

    def _problem(self) -> Json:
        form, hold = self.form, self.form.hold
        squares = [self._square(term.term, term.rows, term.weight) for term in form.squares]
        notes = [
            f"{name} has Python functions, and stands here as their fitted polynomials"
            for name in form.sampled
        ]
        notes += [
            f"the peak {peak.term!r} is a constant state, which {peak.name!r} keeps above it"
            for peak in form.epigraphs
        ]
        costs = [f"Cost.smooth at t = {cost.time:g}, a Python function" for cost in form.smooth_costs]
        soft = [path.name for path in self._declared.paths if path.penalty is not None and form.disturbances]
        costs += [f"the penalty of {name!r} under a tube" for name in soft]
        if form.free is not None:
            notes.append(
                f"the horizon was chosen between {form.free[0]:g} and {form.free[1]:g}; "
                "every statement is about this one only"
            )
        return {
            "states": list(form.states),
            "inputs": list(form.inputs),
            "horizon": form.horizon,
            "infinite": form.tail is not None,
            "hold": hold and {"times": hold.times.tolist(), "order": hold.order},
            "dynamics": self.series(form.dynamics),
            "running_cost": self._integrand((0.0, form.horizon), form.linear, squares, None),
            "instant_costs": [self._instant_cost(cost) for cost in self.costs],
            "limits": [self._limit(path) for path in form.paths if path.penalty is None],
            "conditions": [
                *map(self._condition, form.points),
                *map(self._budget, form.integrals),
                *map(self._step, self.steps()),
            ],
            "keep_outs": [
                {
                    "name": region.name,
                    "window": self.snapped(region.window).tolist(),
                    "faces": [{"rows": self.series(part.rows), "cone": part.cone} for part in region.parts],
                }
                for region in form.regions
            ],
            "disturbances": [
                {
                    "name": each.name,
                    "rows": self.series(Piecewise(each.matrix.breaks, each.matrix.coefficients.mT)),
                    "ball": each.ball,
                }
                for each in form.disturbances
            ],
            "feedback": form.feedback.tolist() if form.disturbances and form.feedback is not None else None,
            "notes": [*notes, *self._notes],
            "other_costs": costs,
            "other_features": sorted({*unknown_fields(form), *_beyond_tubes(self._declared)}),
        }

    def curve(self, states: Piecewise, inputs: Piecewise) -> Json:
        """Under a hold, the inputs by their samples."""
        if (hold := self.form.hold) is None:
            return {"states": self.series(states), "inputs": self.series(inputs), "samples": []}
        return {"states": self.series(states), "inputs": None, "samples": hold.samples(inputs).tolist()}
