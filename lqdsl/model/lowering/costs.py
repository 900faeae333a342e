"""A cost as squares, linear rows and costs at instants, with the checks on its total."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from lqdsl.arrays import Floats, frozen
from lqdsl.errors import ModelError
from lqdsl.form.standard import PathRows, Peak, PointCost, SmoothCost, Squares
from lqdsl.model.data.checks import TABLE_ADVICE, naming, show, to_floats
from lqdsl.model.data.signals import Data, Signal, combine
from lqdsl.model.data.weights import as_matrix
from lqdsl.model.declarations.constraints import PathConstraint, Waypoint, input_at_instant
from lqdsl.model.declarations.cost import Cost
from lqdsl.model.declarations.system import as_vector
from lqdsl.model.declarations.terms import Largest, Smooth, Written
from lqdsl.model.expressions.affine import Affine, as_affine, as_rows, stacked
from lqdsl.model.expressions.norms import absolute, euclidean, positive_part
from lqdsl.model.expressions.quadratic import NormTerm, Quadratic, parts_in
from lqdsl.model.expressions.relations import Relation
from lqdsl.model.lowering.constraints import path_rows, point_rows
from lqdsl.model.lowering.context import Context, finite
from lqdsl.model.lowering.convexity import RunningSquare, check_total
from lqdsl.numerics.piecewise import Piecewise

_ZERO = np.array(0.0)


class ReducedCost:
    """The terms of a cost in the standard form, with their parameter columns."""

    def __init__(self, cost: Cost, context: Context, *, held: bool = False) -> None:
        self._context = context
        self._running: list[RunningSquare] = []
        self._rests: dict[str, Affine] = {}
        self._names: set[str] = set()
        self._rows: list[tuple[Piecewise, str, str]] = []
        self.point_costs: list[PointCost] = []
        self.smooth_costs: list[SmoothCost] = []
        self.fuels: dict[str, PathRows] = {}
        self.peaks: list[Peak] = []
        self._crossed: set[str] = set()
        for term in cost._matched_terms():
            self._owner = "Cost" if isinstance(term, Cost) else repr(term)
            with naming(self._owner):
                if isinstance(term, Cost):
                    self._add_matrices(term)
                elif isinstance(term, Written):
                    self._add_written(term)
                elif isinstance(term, Largest):
                    name = self._term(f"peak of {term.text}")
                    self.peaks.append(Peak(self._over_time(term.excess, name), float(term.factor), name))
                else:
                    self._add_smooth(term)
        self.squares = self._fit_weights()
        with naming("Cost"):
            self.linear = Piecewise.constant(frozen(np.zeros(context.n + context.m + 1)))
            if self._rests:
                self.linear = context.fit(
                    context.columns(functools.reduce(Affine.plus, self._rests.values())), "Cost"
                )
            self.linear_terms = {
                name: self.linear if len(self._rests) == 1 else context.fit(context.columns(rest), "Cost")
                for name, rest in self._rests.items()
            }
        with naming("Problem"):
            self.singular_times = check_total(self._running, context, crossed=bool(self._crossed), held=held)

    def _term(self, text: str) -> str:
        """A name for one term of the cost, which no other has."""
        name, count = text, 1
        while name in self._names:
            count += 1
            name = f"{text} #{count}"
        self._names.add(name)
        return name

    def _add_square(self, term: str, rows: Data, weight: Callable[[int], Data]) -> None:
        """Add a running square, given its weight as a function of its number of rows."""
        context = self._context
        rows = combine(as_rows, rows)
        fitted = context.fit(rows, "Cost")
        self._rows.append((fitted, self._owner, term))
        self._running.append(RunningSquare(rows, weight(fitted.shape[0])))

    def _fit_weights(self) -> list[Squares]:
        """The running squares. If the inputs' weight varies, all weights stay accurate where they have decayed.

        The kernel divides the others by that one, as under a discount.
        """
        context, squares = self._context, []
        terms = [
            (rows, owner, term, square.weight)
            for (rows, owner, term), square in zip(self._rows, self._running, strict=True)
        ]
        relative = any(
            isinstance(weight, Signal) and rows.coefficients[..., context.n : context.n + context.m].any()
            for rows, _, _, weight in terms
        )
        for rows, owner, term, weight in terms:
            with naming(owner):
                fitted = context.fit(weight, "Cost", keep_sign=relative)
                squares.append(Squares(rows, fitted, term, crossed=term in self._crossed))
        return squares

    def _add_matrices(self, cost: Cost) -> None:
        context = self._context
        n, m = len(context.space.states), len(context.space.inputs)
        e = _deviation(context.system.x._affine, cost.x_ref, "x_ref", n)
        v = _deviation(context.system.u._affine, cost.u_ref, "u_ref", m)
        if cost.N is not None:
            Q, R = (_ZERO if weight is None else weight for weight in (cost.Q, cost.R))
            block = combine(functools.partial(_block_weight, n, m), Q, R, cost.N)
            self._crossed.add(term := self._term("Q, R and N"))
            self._add_square(term, context.columns(stacked([e, v])), lambda size: block)
        else:
            for what, form, weight in (("Q", e, cost.Q), ("R", v, cost.R)):
                if weight is not None:
                    self._add_square(
                        self._term(what), context.columns(form), functools.partial(_sized, what, weight)
                    )
        if cost.Qf is not None or cost.qf is not None:
            end, size = context.horizon, 0 if cost.Qf is None else n
            Qf = np.zeros((0, 0)) if cost.Qf is None else context.value(_sized("Qf", cost.Qf, n), end)
            final = _deviation(context.system.x._affine, cost.xf_ref, "xf_ref", n)
            rows = context.value(context.columns(final), end)[:size]
            rows, linear = (
                np.delete(rows, np.s_[context.n : context.n + context.m], axis=1),
                np.zeros(context.n + 1),
            )
            if cost.qf is not None:
                linear[:n] = context.value(combine(functools.partial(as_vector, "qf", n), cost.qf), end)
            term = self._term(" and ".join(name for name in ("Qf", "qf") if getattr(cost, name) is not None))
            self.point_costs.append(PointCost(end, frozen(rows), frozen(Qf), frozen(linear), term))

    def _add_written(self, term: Written) -> None:
        cost, context = term.expression, self._context
        if term.time is not None:
            self._add_at(term.time, cost)
            return
        for fuel in cost.fuels:
            name = self._term(fuel.text)
            self.fuels[name] = self._over_time(_excess(fuel, running=True), name, penalty=1.0)
        for square in cost.squares:
            self._add_square(
                self._term(square.text),
                context.columns(square.form),
                functools.partial(_sized, "the weight", square.weight),
            )
        if cost.rest:
            context.columns(cost.rest)
            self._rests[self._term(cost.rest.text)] = cost.rest

    def _over_time(self, excess: Relation, term: str, penalty: float | None = None) -> PathRows:
        """The rows of what a running cost or a peak measures."""
        path = path_rows(PathConstraint(excess, penalty=penalty), f"the cost {term}", self._context, "Cost")[
            0
        ]
        if path is None or path.window != (0.0, self._context.horizon):
            raise ModelError("its data are infinite")
        return attrs.evolve(path, added=True)

    def _add_at(self, time: float, cost: Quadratic) -> None:
        context = self._context
        for form in parts_in(cost):
            used = context.value(context.columns(form), context.time(time))[
                ..., context.n : context.n + context.m
            ]
            if used.any():
                raise input_at_instant(cost.text, context.names.inputs[int(np.argwhere(used)[0, -1])])
        for fuel in cost.fuels:
            name = self._term(f"{fuel.text} at t={time:g}")
            point = point_rows(Waypoint(time, _excess(fuel)), f"the cost {name}", context)
            assert point is not None
            self.peaks.append(Peak(attrs.evolve(point, added=True), 1.0, name))
        if cost.squares or cost.rest:
            texts = [square.text for square in cost.squares] + ([cost.rest.text] if cost.rest else [])
            text = " + ".join(texts) if cost.fuels else cost.text
            self._add_instant(self._term(f"{text} at t={time:g}"), context.time(time), cost)

    def _add_instant(self, term: str, time: float, cost: Quadratic) -> None:
        context = self._context
        n = context.n

        def on_state(form: Affine) -> Floats:
            data = context.value(context.columns(form), time)
            return frozen(np.concatenate([data[..., :n], data[..., n + context.m :]], axis=-1))

        rows, weight = np.zeros((0, n + 1)), np.zeros((0, 0))
        if cost.squares:
            rows = on_state(stacked([square.form for square in cost.squares]))
            sizes = [len(np.atleast_2d(context.value(square.form.data, time))) for square in cost.squares]
            blocks = [
                _sized("the weight", s.weight, size) for s, size in zip(cost.squares, sizes, strict=True)
            ]
            values = [context.value(block, time) for block in blocks]
            weight = values[0] if len(values) == 1 else scipy.linalg.block_diag(*values)
        linear = on_state(cost.rest) if cost.rest else np.zeros(n + 1)
        self.point_costs.append(PointCost(time, frozen(rows), frozen(finite(weight)), frozen(linear), term))

    def _add_smooth(self, term: Smooth) -> None:
        guarded, name = _Guarded(term, len(self._context.space.states)), self._term(repr(term))
        self.smooth_costs.append(
            SmoothCost(self._context.time(term.time), guarded.value, guarded.gradient, name)
        )


def _excess(fuel: NormTerm, *, running: bool = False) -> Relation:
    """The relation whose excess the fuel is."""
    form = fuel.form.times(fuel.weight)
    if fuel.one_sided and running:
        return Relation(form, "below", fuel.text)
    magnitude = (positive_part if fuel.one_sided else absolute if fuel.entrywise else euclidean)(form)
    return attrs.evolve(magnitude <= 0, two_sided=False, text=fuel.text)


def _sized(what: str, weight: Data, size: int) -> Data:
    return combine(functools.partial(as_matrix, what, size), weight)


def _deviation(variable: Affine, reference: Any, what: str, size: int) -> Affine:
    if reference is None:
        return variable
    form = as_affine(reference, what).arranged(variable.axis, what)
    return variable.minus(
        Affine(form.layout, combine(functools.partial(_reference, what, size), form.data), what)
    )


def _reference(what: str, size: int, data: Floats) -> Floats:
    if data.ndim == 3 and data.shape[1] != size:
        raise ModelError(
            f"{what} must have shape ({size},), but has shape ({data.shape[1]},); {TABLE_ADVICE}"
        )
    return data


def _block_weight(n: int, m: int, Q: Floats, R: Floats, N: Floats) -> Floats:
    """``[[Q, N], [N', R]]`` over time."""
    shape = N.shape[1:]
    if not shape and (n == m or not N.any()):
        N = N[:, None, None] * np.eye(n, m)
    elif shape == (n * m,) and 1 in (n, m):
        N = N.reshape(-1, n, m)
    elif shape != (n, m):
        raise ModelError(f"N must have shape {(n, m)}, but has shape {shape}")
    return np.block([[as_matrix("Q", n, Q), N], [N.swapaxes(1, 2), as_matrix("R", m, R)]])


@attrs.frozen(eq=False)
class _Guarded:
    """A smooth cost whose failures are reported as the user's. It sees the first n states, which are the system's."""

    term: Smooth
    n: int

    def _call(self, what: str, function: Callable[[Floats], Any], state: Floats, size: int) -> Floats:
        with naming(repr(self.term)), np.errstate(all="ignore"):
            try:
                result = function(np.array(state[: self.n]))
            except Exception as error:
                raise ModelError(
                    f"the {what} raised {type(error).__name__} at x = {show(state[: self.n])}: {error}"
                ) from error
            values = to_floats(result, f"the value of the {what}")
            if size not in (values.shape or (1,)) or values.size != size:
                expected = f"shape ({size},)" if what == "gradient" else "one number"
                raise ModelError(f"the {what} must return {expected}, but returned shape {values.shape}")
            return self.term.factor * values.ravel()

    def value(self, state: Floats) -> float:
        return float(self._call("function", self.term.function, state, 1)[0])

    def gradient(self, state: Floats) -> Floats:
        return np.append(
            self._call("gradient", self.term.gradient, state, self.n), np.zeros(len(state) - self.n)
        )
