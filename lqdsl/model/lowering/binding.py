"""From a standard form that still has columns for its parameters to one with their values set."""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, frozen
from lqdsl.errors import ModelError
from lqdsl.form.dates import when
from lqdsl.form.standard import Integral, PathRows, Peak, PointCost, PointRows, Squares, StandardForm
from lqdsl.model.data.checks import naming
from lqdsl.model.data.signals import Data, Sampler
from lqdsl.model.expressions.expression import slot_columns
from lqdsl.model.expressions.layout import Slot
from lqdsl.model.lowering.context import finite
from lqdsl.model.lowering.prices import Prices
from lqdsl.numerics.piecewise import Piecewise

# Bounds may cross by this share of their size: two fits of one function differ by so much.
_CROSSING = 1e-11
_CHECKS_PER_PIECE, _CHECKS = 8, 2048


def contract(array: Floats, width: int, values: Floats) -> Floats:
    """Fold the parameter columns, which follow the first ``width``, into the constant before them."""
    if array.shape[-1] == width:
        return array
    narrow = array[..., :width].copy()
    with np.errstate(all="ignore"):
        narrow[..., -1] += array[..., width:] @ values[: array.shape[-1] - width]
    return frozen(finite(narrow))


@attrs.frozen(eq=False)
class ExactRows:
    """A constraint's rows from the user's own functions.

    Attributes:
        kept: The rows that are not open sides.
        known: The rows at the window's ends and at the breaks, where they are asked for at every solve.
        values: Of the parameters.
    """

    owner: str
    data: Data
    kept: Indices | slice
    width: int
    known: Mapping[float, Floats]
    values: Floats = attrs.field(factory=lambda: np.zeros(0))

    def __call__(self, times: Floats) -> Floats:
        if isinstance(self.data, np.ndarray):
            rows = contract(self.data[self.kept], self.width, self.values)
            return np.broadcast_to(rows, (len(times), *rows.shape))
        moments: list[float] = times.tolist()
        rows = np.empty((len(moments), *next(iter(self.known.values())).shape))
        new = [index for index, time in enumerate(moments) if time not in self.known]
        for index, time in enumerate(moments):
            if time in self.known:
                rows[index] = self.known[time]
        with naming(self.owner):
            if new:
                rows[new] = finite(Sampler()(self.data, times[new])[:, self.kept])
            return contract(rows, self.width, self.values)


@attrs.frozen(eq=False)
class Opposed:
    """Rows of one constraint that bound the same quantities from both sides.

    Attributes:
        bounds: The constant and parameter columns of the upper and the lower rows, shape (2, pairs, 1 + p).
        labels: The quantity of each pair.
    """

    owner: str
    window: tuple[float, float]
    bounds: Piecewise
    labels: tuple[str, ...]

    def check(self, values: Floats) -> None:
        """Refuse a lower bound above its upper bound."""
        bounds, times = self.bounds, np.array(self.window[:1])
        if bounds.is_constant:
            pairs = zip(*contract(bounds.coefficients[0, 0], 1, values)[..., 0].tolist(), strict=True)
            if all(upper + lower <= 0 for upper, lower in pairs):
                return
        else:
            lengths = np.diff(bounds.breaks)
            s = np.linspace(0.0, 1.0, max(_CHECKS_PER_PIECE, _CHECKS // len(lengths)) + 1)
            times = (bounds.breaks[:-1, None] + lengths[:, None] * s).ravel()
        constants = contract(bounds(times), 1, values)[..., 0]
        upper, lower = -constants[:, 0], constants[:, 1]
        crossed = 0.5 * lower - 0.5 * upper > _CROSSING * np.abs(constants).max(axis=(0, 1))
        if crossed.any():
            index, pair = np.argwhere(crossed)[0]
            at = "" if bounds.is_constant else f"at {when(times[index])}, "
            raise ModelError(
                f"{self.owner}: {at}the lower bound {lower[index, pair] + 0.0:g} of {self.labels[pair]} "
                f"is above its upper bound {upper[index, pair] + 0.0:g}"
            )


@attrs.frozen(eq=False)
class Template:
    """A reduced problem whose parameters can be set at little cost.

    Attributes:
        form: Its rows may have parameter columns after the constant, and its offsets a second axis for them.
        slots: The parameters, in the order of those columns.
        factors: The parameters that multiply. Their values are in the form. One may be among the slots too.
        lower: Gives the form and the opposed rows for other values of those, by name and flat.
        prices: How the form depends on those of them that are prices.
    """

    form: StandardForm
    slots: tuple[Slot, ...]
    opposed: tuple[Opposed, ...]
    factors: tuple[Slot, ...] = ()
    lower: Callable[[Mapping[str, Floats]], "Template"] | None = None
    prices: Prices | None = None

    @property
    def parameters(self) -> dict[str, Slot]:
        """All of them, by name."""
        return {slot.name: slot for slot in (*self.slots, *self.factors)}

    @property
    def priced(self) -> tuple[Slot, ...]:
        """The parameters that are prices."""
        return tuple(
            slot for slot in self.factors if self.prices and slot.name in self.prices.data.parameters
        )

    def at(self, given: Mapping[str, object]) -> "Template":
        """The template for these values of the parameters that multiply. Other names are passed over."""
        return self.with_factors(self.flat_factors(given))

    def flat_factors(self, given: Mapping[str, object]) -> dict[str, Floats]:
        """The flat value of each parameter that multiplies: the one given, or else the one declared."""
        return {
            s.name: slot_columns(s, given[s.name]) if s.name in given else s.value.ravel()
            for s in self.factors
        }

    def has_factors(self, values: Mapping[str, Floats]) -> bool:
        """Whether these flat values are its own."""
        return all(np.array_equal(value, self.form.parameters[name]) for name, value in values.items())

    def with_factors(self, values: Mapping[str, Floats]) -> "Template":
        """The template for these flat values."""
        if self.lower is None or self.has_factors(values):
            return self
        other = self.lower(values)
        return attrs.evolve(self, form=other.form, opposed=other.opposed)

    def bind(self, given: Mapping[str, object]) -> StandardForm:
        """The standard form for some values. Parts without parameters are shared between all bindings."""
        names = list(self.parameters)
        for name in given:
            if name not in names:
                listed = f"its parameters are {', '.join(map(repr, names))}" if names else "it has none"
                raise ModelError(f"Problem: unknown parameter {name!r}; {listed}")
        return self.at(given)._bound(given)

    def _bound(self, given: Mapping[str, object]) -> StandardForm:
        parts = [slot_columns(s, given[s.name]) if s.name in given else s.value.ravel() for s in self.slots]
        values = np.concatenate(parts) if parts else np.zeros(0)
        for opposed in self.opposed:
            if not given or self.factors or opposed.bounds.shape[-1] > 1:
                opposed.check(values)
        return self.with_values(parts)

    def with_values(self, parts: list[Floats]) -> StandardForm:
        """The same for the flat value of each parameter, unchecked."""
        if not parts:
            return self.form
        form, names, values = self.form, [slot.name for slot in self.slots], np.concatenate(parts)
        binder = _Binder(form.n, form.n + form.m + 1, values)
        return attrs.evolve(
            form,
            squares=tuple(map(binder.squares, form.squares)),
            linear=binder.piecewise(form.linear),
            linear_terms={name: binder.piecewise(part) for name, part in form.linear_terms.items()},
            parameters={**form.parameters, **dict(zip(names, parts, strict=True))},
            point_costs=tuple(map(binder.point_cost, form.point_costs)),
            points=tuple(map(binder.point, form.points)),
            paths=tuple(map(binder.path, form.paths)),
            regions=tuple(attrs.evolve(r, parts=tuple(map(binder.path, r.parts))) for r in form.regions),
            fuels={term: binder.path(fuel) for term, fuel in form.fuels.items()},
            peaks=tuple(map(binder.peak, form.peaks)),
            integrals=tuple(map(binder.integral, form.integrals)),
        )


@attrs.frozen(eq=False)
class _Binder:
    n: int
    width: int
    values: Floats

    def piecewise(self, rows: Piecewise) -> Piecewise:
        if rows.shape[-1] == self.width:
            return rows
        return Piecewise(rows.breaks, contract(rows.coefficients, self.width, self.values))

    def squares(self, term: Squares) -> Squares:
        rows = self.piecewise(term.rows)
        return term if rows is term.rows else attrs.evolve(term, rows=rows)

    def point_cost(self, term: PointCost) -> PointCost:
        rows, linear = (contract(part, self.n + 1, self.values) for part in (term.rows, term.linear))
        return (
            term
            if rows is term.rows and linear is term.linear
            else attrs.evolve(term, rows=rows, linear=linear)
        )

    def point(self, point: PointRows) -> PointRows:
        if point.offset.ndim == 1:
            return point
        return attrs.evolve(point, offset=contract(point.offset, 1, self.values)[:, 0])

    def peak(self, peak: Peak) -> Peak:
        excess = peak.excess
        return attrs.evolve(
            peak, excess=self.path(excess) if isinstance(excess, PathRows) else self.point(excess)
        )

    def integral(self, integral: Integral) -> Integral:
        convex = tuple(attrs.evolve(term, rows=self.piecewise(term.rows)) for term in integral.convex)
        return Integral(self.piecewise(integral.linear), convex, self.point(integral.limit), integral.budget)

    def path(self, path: PathRows) -> PathRows:
        rows = self.piecewise(path.rows)
        if rows is path.rows or not isinstance(path.exact, ExactRows):
            return path
        return attrs.evolve(path, rows=rows, exact=attrs.evolve(path.exact, values=self.values))
