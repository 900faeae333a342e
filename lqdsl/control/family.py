"""A held problem for all values of its parameters, and of the controls before its start."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.errors import ModelError
from lqdsl.form.periods import in_flight, sizes_of
from lqdsl.form.record import Places
from lqdsl.form.rewriting import Widening
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, StandardForm
from lqdsl.model.lowering.binding import ExactRows, Template
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.problem import Problem


def places_of(template: Template, start: Indices, *, nudged: bool) -> Places:
    """The layout of θ, in which the parameters keep the order of their columns, and the prices follow."""
    controls, memory, _, _ = sizes_of(template.form)
    slots = (*template.slots, *template.priced)
    values = [slot.value.ravel() for slot in slots]
    ends = np.cumsum([1, *map(len, values)]).tolist()
    named = {slot.name: slice(*ends[index : index + 2]) for index, slot in enumerate(slots)}
    fade = ends[-1] + memory * controls
    declared = np.concatenate(
        [[1.0], *values, np.zeros(memory * controls), [1.0], np.zeros(controls * nudged)]
    )
    return Places(declared, named, start, slice(ends[-1], fade), fade, slice(fade + 1, len(declared)))


def parametric(template: Template) -> StandardForm:
    """The template's form, in which the rows at single instants keep their parameter columns too."""

    def whole(path: PathRows) -> PathRows:
        if not isinstance(path.exact, ExactRows):
            return path
        return attrs.evolve(path, exact=attrs.evolve(path.exact, width=path.rows.shape[-1]))

    form = template.form
    peaks = [
        attrs.evolve(p, excess=whole(p.excess)) if isinstance(p.excess, PathRows) else p for p in form.peaks
    ]
    if (prices := template.prices) is not None:  # whatever the prices are now, others need these breaks
        inner = np.array([*prices.data.breaks, *form.linear.breaks]).clip(0.0, form.horizon)
        breaks = add_times(np.array([0.0, form.horizon]), inner, TIME_RESOLUTION * form.horizon)
        series = form.linear.series(
            breaks[:-1], np.diff(breaks), max(form.linear.degree, prices.data.degree or 0)
        )
        form = attrs.evolve(form, linear=Piecewise(breaks, series))
    return attrs.evolve(form, paths=tuple(map(whole, form.paths)), peaks=tuple(peaks))


def refuse_crossed_bounds(template: Template, theta: Floats) -> None:
    """Refuse values that put a lower bound above its upper bound."""
    for opposed in template.opposed:
        if opposed.bounds.shape[-1] > 1:
            opposed.check(theta[1:])


def form_at(template: Template, places: Places, theta: Floats, *, continuing: bool) -> StandardForm:
    """The form of a step's plan, without what is uncertain. Bounds that cross are not refused."""
    values = {name: theta[place] for name, place in places.parameters.items()}
    if template.prices is not None:
        template = template.with_factors(
            {name: values.get(name, v) for name, v in template.form.parameters.items()}
        )
    form = template.with_values([values[slot.name] for slot in template.slots])
    form = attrs.evolve(form, disturbances=(), feedback=None, sensor=None)
    assert form.hold is not None
    sent, late = theta[places.memory].reshape(-1, len(own_inputs(form))), in_flight(form)
    if late:
        form = attrs.evolve(form, hold=attrs.evolve(form.hold, in_flight=sent[:late][::-1]))
    return continued(form, sent[late] if continuing and remembers(form) else None)


def own_inputs(form: StandardForm) -> tuple[str, ...]:
    """The inputs that are not rates."""
    return form.inputs[: form.m - len(form.rates)]


def require_first_rates(form: StandardForm) -> None:
    """Refuse the rate of a rate, since the control last applied does not settle it."""
    if deeper := [index for index in form.rates if index >= len(own_inputs(form))]:
        raise ModelError(
            f"a loop cannot carry rate({form.inputs[deeper[0]]}) from one plan to the next. Make that input a "
            "state of the system, with its rate as the input"
        )


def remembers(form: StandardForm) -> bool:
    """Whether a plan depends on the control last applied."""
    return bool(form.rates) or (form.hold is not None and form.hold.order == 1)


def continued(form: StandardForm, previous: Floats | None) -> StandardForm:
    """The form that goes on from the control last applied. Under order 1, every input gets a rate for that."""
    if form.hold is not None and form.hold.order == 1:
        plain = [index for index in range(len(own_inputs(form))) if index not in form.rates]
        wide = Widening(form, inputs=[f"rate({form.inputs[index]})" for index in plain])
        form, gap = wide.form([]), ((0, 0), (0, len(plain)))
        form = attrs.evolve(
            form,
            points=tuple(
                point if point.controls is None else attrs.evolve(point, controls=np.pad(point.controls, gap))
                for point in form.points
            ),
            rates=(*form.rates, *plain),
            singular_times=(0.0,) if plain else form.singular_times,
            fuels={term: wide.path(fuel) for term, fuel in form.fuels.items()},
            linear_terms={term: wide.series(part) for term, part in form.linear_terms.items()},
        )
    return form if previous is None else attrs.evolve(form, previous=previous)


def with_rates(form: StandardForm, curve: Piecewise) -> Piecewise:
    """A curve of the declared [x; u], with the rates that ``continued`` has added to the form."""
    added = form.n + np.array(form.rates[curve.shape[0] - form.n - len(own_inputs(form)) :], int)
    rates = np.zeros((*curve.coefficients.shape[:2], len(added)))
    rates[:, 0] = 2 * curve.coefficients[:, 1, added] / np.diff(curve.breaks)[:, None]
    return Piecewise(curve.breaks, np.concatenate([curve.coefficients, rates], axis=2))


def certain(problem: Problem) -> Problem:
    """The problem without its disturbances and its sensor."""
    if not problem.disturbances and problem.sensor is None:
        return problem
    return attrs.evolve(problem, disturbances=(), feedback=None, sensor=None)
