"""Exact rewritings that leave fewer kinds of term. The checks and the solve both work on the result.

Each trajectory of the lifted form is one of the declared form in some of its columns, at the same cost, and
the other way round. Left are linear and quadratic costs, hard and soft limits, waypoints, and integrals of
squares; and, under a hold of order 0, rates.
"""

import attrs
import numpy as np

from lqdsl.arrays import Indices
from lqdsl.form.discrete import Tank
from lqdsl.form.rewriting import Widening, shifted, with_tail_cost
from lqdsl.form.standard import (
    ConvexTerm,
    Epigraph,
    Integral,
    PathRows,
    PointCost,
    PointRows,
    StandardForm,
    breaks_of,
)
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise

_PREVIOUS = "the control last applied"


def lift(form: StandardForm) -> tuple[StandardForm, Indices]:
    """The lifted form, and its column for each entry of the declared [x; u]. A lifted form stays as it is."""
    columns, names = np.arange(form.n + form.m), _Names(form)
    form = _with_soft_limits(_with_previous(with_tail_cost(form), names), names)
    if form.jumps is not None:
        tank = Tank(form)
        form, columns = tank.form(names), tank.places
    if form.rates and (form.hold is None or form.hold.order):
        form, columns = _with_rated_states(form)
    if form.peaks:
        form, places = _with_peak_states(form, names)
        columns = places[columns]
    return form, columns


class _Names:
    """Gives each added constraint a name that no other has."""

    def __init__(self, form: StandardForm) -> None:
        self._taken = {member.name for member in form.members}

    def __call__(self, name: str) -> str:
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return name


def _with_previous(form: StandardForm, names: _Names) -> StandardForm:
    """The control last applied, as a waypoint: u(0) is that, or under a hold of order 0 one step from it."""
    if form.previous is None or not form.rates:
        return form
    pairs = form.rate_pairs[form.rate_pairs[:, 0] < len(form.previous)]
    controls = np.eye(form.m)[pairs[:, 0]]
    if form.hold is not None and not form.hold.order:
        controls -= form.hold.times[1] * np.eye(form.m)[pairs[:, 1]]
    count, labels = len(pairs), tuple(form.inputs[index] for index in pairs[:, 0])
    rows = (np.zeros((1, count, form.n)), -form.previous[pairs[:, 0]])
    start = PointRows(
        names(_PREVIOUS), "Waypoint", np.zeros(1), *rows, "equal", labels, np.ones(count), controls
    )
    return attrs.evolve(form, points=(*form.points, start), previous=None)


def _with_soft_limits(form: StandardForm, names: _Names) -> StandardForm:
    """∫|e| is exactly the penalty of the soft limits e <= 0 and -e <= 0, and ∫‖e‖ that of ‖e‖ <= 0.

    A fuel's penalty goes to the cost, and that of a term of a budget to the budget.
    """
    added = [attrs.evolve(fuel, name=names(fuel.name)) for fuel in form.fuels.values()]
    for integral in form.integrals:
        for number, term in enumerate(integral.convex, 1):
            if not term.squared:
                added.append(_soft_limit(term, integral, names(f"term {number} of {integral.limit.name}")))
    if not added:
        return form
    integrals = (attrs.evolve(i, convex=tuple(t for t in i.convex if t.squared)) for i in form.integrals)
    return attrs.evolve(form, paths=(*form.paths, *added), fuels={}, integrals=tuple(integrals))


def _soft_limit(term: ConvexTerm, integral: Integral, name: str) -> PathRows:
    window = integral.window
    if term.weight.is_constant:
        breaks, r = term.rows.breaks, term.weight.coefficients.item() * term.rows.coefficients
    else:
        breaks = breaks_of([term.rows, term.weight], window[1])
        breaks = np.append(window[0], breaks[breaks > window[0]])
        nodes, to_series = chebyshev.lobatto(max(term.rows.degree + term.weight.degree, 1))
        where = (breaks[:-1], np.diff(breaks), nodes)
        r = np.einsum("cj,pj,pj...->pc...", to_series, term.weight.on(*where), term.rows.on(*where))
    cone = r.shape[2] > 1
    rows = Piecewise(breaks, np.insert(r, 0, 0.0, axis=2) if cone else np.concatenate([r, -r], axis=2))
    labels, signs = (name,) * rows.shape[0], np.ones(rows.shape[0])
    return PathRows(
        name, window, rows, rows, cone, 1.0, labels, signs, added=True, budget=integral.limit.name
    )


def _with_rated_states(form: StandardForm) -> tuple[StandardForm, Indices]:
    """An input whose rate is used becomes a state, which that rate drives.

    Under a hold of order 1 every input does, and their rates are held with order 0.
    """
    own = form.m - len(form.rates)
    others = [index for index in range(own) if index not in form.rates] if form.hold else []
    added = [f"rate({form.inputs[index]})" for index in others]
    wide = Widening(form, inputs=added, promoted=[*form.rates, *others])
    drivers = [*wide.places[form.n + own :], *range(wide.width - 1 - len(others), wide.width - 1)]
    lifted = attrs.evolve(
        wide.form([Piecewise.constant(wide.unit(column)) for column in drivers]),
        hold=form.hold and attrs.evolve(form.hold, order=0),
        singular_times=(0.0,) if others else form.singular_times,
        rates=(),
    )
    return lifted, wide.places


def _with_peak_states(form: StandardForm, names: _Names) -> tuple[StandardForm, Indices]:
    """Each peak is a constant state p with a free start, the limit g <= p, and the cost weight * p."""
    widening = Widening(form, [peak.term for peak in form.peaks])
    wide, paths, points, epigraphs = widening.form(), [], [], []
    for state, peak in enumerate(wide.peaks, form.n):
        excess = attrs.evolve(peak.excess, name=names(peak.excess.name), added=True)
        epigraphs.append(Epigraph(excess.name, state, peak.weight, peak.term))
        if isinstance(excess, PathRows):
            paths.append(shifted(excess, state, -1.0))
        else:
            matrices = excess.matrices.copy()
            matrices[0, : 1 if excess.sense == "cone" else None, state] = -1.0
            points.append(attrs.evolve(excess, matrices=matrices))
    weights = np.concatenate([np.zeros(form.n), [peak.weight for peak in form.peaks], [0.0]])
    lifted = attrs.evolve(
        wide,
        paths=(*wide.paths, *paths),
        points=(*wide.points, *points),
        point_costs=(PointCost(0.0, np.zeros((0, wide.n + 1)), np.zeros((0, 0)), weights), *wide.point_costs),
        peaks=(),
        epigraphs=(*form.epigraphs, *epigraphs),
    )
    return lifted, widening.places
