"""An integral constraint as a state with a condition on its last value."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.check.safety import Margin
from lqdsl.errors import ModelError
from lqdsl.form.standard import TIME_RESOLUTION, ConvexTerm, Integral, PathRows, PointRows, StandardForm
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome, Reduction
from lqdsl.reductions.widening import Widening, at_zero, stacked, with_faults, within, without
from lqdsl.results.costs import integral_along
from lqdsl.results.findings import Duals, Multiplier

_ACTIVE = 1e-6  # of the cost, for a multiplier times the integral's size


class Integrals(Reduction):
    """Adds the state I with I' = e in the window. Each convex term of e gives way to an input that bounds it."""

    _form: StandardForm
    _wide: Widening
    _hidden: set[str]

    def apply(self, form: StandardForm) -> StandardForm:
        """The form with those states, inputs and limits."""
        if not form.integrals:
            return form
        names = [integral.limit.name for integral in form.integrals]
        terms = [f"term {k + 1} of {i.limit.name}" for i in form.integrals for k in range(len(i.convex))]
        self._form, self._hidden = form, {*names, *terms}
        self._wide = wide = Widening(form, [f"the integral in {name}" for name in names], terms)
        paths: list[PathRows] = []
        slopes, points = [], [at_zero("the integrals", range(form.n, wide.n), wide.n)]
        for state, integral in enumerate(form.integrals, start=form.n):
            parts = [wide.series(integral.linear)]
            for term in integral.convex:
                if not has_exact_epigraph(form, term):
                    raise ModelError(
                        f"IntegralConstraint {integral.limit.name!r} has a square, an abs or a norm that changes "
                        "within a period of the hold, which only lq.Certified() can solve"
                    )
                column, unit = wide.n + form.m + len(paths), _unit(integral, term)
                paths.append(_epigraph(wide, term, integral.window, column, unit, terms[len(paths)]))
                parts.append(
                    Piecewise(
                        term.weight.breaks, term.weight.coefficients[..., None] * unit * wide.unit(column)
                    )
                )
            rows = stacked(parts, form.horizon)
            slope = Piecewise(rows.breaks, rows.coefficients.sum(axis=2))
            slopes.append(within(slope, integral.window, form.horizon))
            points.append(_limit(wide.point(integral.limit), state))
        simpler = wide.form(slopes)
        return attrs.evolve(
            simpler,
            paths=(*simpler.paths, *paths),
            points=(*simpler.points, *points),
            singular_times=(0.0,) if terms else form.singular_times,
            integrals=(),
        )

    def invert(self, outcome: Outcome) -> Outcome:
        """Each integral is taken again, from the user's states and inputs alone, and held against its bounds."""
        form, narrow = self._form, without(self._wide.invert(outcome), self._hidden)
        found = {each.limit.name: margin_of(each, narrow.report.trajectory.curve) for each in form.integrals}

        def duals() -> Duals | None:
            wide, own = outcome.duals(), narrow.duals()
            if wide is None or own is None:
                return None
            multipliers = dict(own.multipliers)
            for state, integral in enumerate(form.integrals, start=form.n):
                price = float(wide.costate(np.array(np.mean(integral.window)))[state])
                active = abs(price) * found[integral.limit.name].scale > _ACTIVE * outcome.report.terms
                multipliers[integral.limit.name] = multiplier_of(integral, price, form.horizon, active=active)
            return Duals(own.costate, multipliers)

        faults = [
            f"IntegralConstraint {name!r} is exceeded by {-margin.slack:.3g}"
            for name, margin in found.items()
            if not margin.holds
        ]
        report = attrs.evolve(narrow.report, margins={**narrow.report.margins, **found})
        return with_faults(attrs.evolve(narrow, report=report, duals=duals), faults)


def has_exact_epigraph(form: StandardForm, term: ConvexTerm) -> bool:
    """The added input is held too. That loses nothing only if the term is constant over each period."""
    if form.hold is None:
        return True
    moving, rows = form.dynamics.coefficients.any(axis=(0, 1, 3)), term.rows.coefficients
    jumps, times = term.rows.breaks[1:-1], form.hold.times
    aligned = np.abs(times[nearest(times, jumps)] - jumps) <= TIME_RESOLUTION * form.horizon
    varies = rows[..., : form.n][..., moving].any() or rows[:, 1:].any() or not aligned.all()
    return not (form.hold.order or varies)


def _unit(integral: Integral, term: ConvexTerm) -> float:
    """For a square, about how large its root is when it uses up the budget; else 1."""
    start, end = integral.window
    weight = float(term.weight(np.linspace(start, end, 17)).mean()) * (end - start)
    return (
        float(np.sqrt(integral.budget / weight)) if term.squared and integral.budget and weight > 0 else 1.0
    )


def _epigraph(
    wide: Widening, term: ConvexTerm, window: tuple[float, float], column: int, unit: float, name: str
) -> PathRows:
    """The limit ‖r‖ <= s, or ‖r‖² <= unit s, which is the cone ‖(2r, s - unit)‖ <= s + unit."""
    r, s, one = wide.rows(term.rows.coefficients), wide.unit(column), unit * wide.unit(wide.width - 1)
    cone = term.squared or r.shape[2] > 1
    if cone:
        heads = np.array([-s - one, s - one] if term.squared else [-s])
        series = np.concatenate([np.zeros((*r.shape[:2], *heads.shape)), (1 + term.squared) * r], axis=2)
        series[:, 0, : len(heads)] = heads
    else:
        series = np.concatenate([r, -r], axis=2)
        series[:, 0] -= s
    rows, count = Piecewise(term.rows.breaks, series), series.shape[2]
    return PathRows(name, window, rows, rows, cone, None, (name,) * count, np.ones(count), added=True)


def _limit(limit: PointRows, state: int) -> PointRows:
    matrices = limit.matrices.copy()
    matrices[:, :, state] = [-limit.signs, limit.signs]
    return attrs.evolve(limit, matrices=matrices)


def margin_of(integral: Integral, curve: Piecewise) -> Margin:
    """How far an integral along a trajectory is from its nearer bound."""
    limit, (value, terms) = integral.limit, integral_along(integral, curve)
    state = curve(limit.times[1:])[0, : limit.matrices.shape[2]]
    excess: Floats = limit.signs * value + limit.offset + limit.matrices[1] @ state
    excess = np.abs(excess) if limit.sense == "equal" else excess
    terms_summed = terms * (
        len(curve.breaks) - 1
    )  # like a state, the running total is rounded once on each piece
    allowed = ROUNDING * (terms_summed + np.abs(limit.offset) + np.abs(limit.matrices[1]) @ np.abs(state))
    worst = int((excess - allowed).argmax())
    holds = bool(excess[worst] <= allowed[worst])
    return Margin(
        0.0 - float(excess[worst]), integral.window[1], terms, holds, allowance=float(allowed[worst])
    )


def multiplier_of(integral: Integral, price: float, horizon: float, *, active: bool) -> Multiplier:
    """One mass at the end of the window. The price of a unit of the integral is the costate of its state."""
    limit = integral.limit
    signs = np.array([1.0, -1.0]) if limit.sense == "equal" else limit.signs
    return Multiplier(
        sides=tuple(f"{limit.labels[0]} ({'upper' if sign > 0 else 'lower'})" for sign in signs),
        times=limit.times[1:],
        masses=np.maximum(signs * price, 0.0)[None],
        density=Piecewise(np.array([0.0, horizon]), np.zeros((1, 1, len(signs)))),
        active=(integral.window,) if active else (),
    )
