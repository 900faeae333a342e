"""From a held problem to its controller's record."""

import attrs
import numpy as np

from lqdsl.arrays import Mask
from lqdsl.check.controller.conditions import conditions_of
from lqdsl.control.costs import StageCosts
from lqdsl.control.feedback import Feedback
from lqdsl.control.hints import paired, without_repeats
from lqdsl.control.motion import find_stages
from lqdsl.control.policy import policy_of
from lqdsl.control.robust import made_robust, require_steady
from lqdsl.form.record import ControllerRecord, Places, Stages, UnsuitedError
from lqdsl.form.standard import TIME_RESOLUTION, ConvexTerm, StandardForm
from lqdsl.model.lowering.prices import Prices
from lqdsl.numerics.intervals import nearest


def build(
    form: StandardForm, places: Places, *, terminal_set: bool, prices: Prices | None = None
) -> ControllerRecord:
    """The record of a form whose rows have their parameter columns.

    Raises:
        UnsuitedError: If the problem does not fit one.
    """
    robust = terminal_set or bool(form.disturbances) or form.sensor is not None
    if robust:
        require_steady(form)
    assert form.hold is not None
    lengths, slack = np.diff(form.hold.times), 4 * TIME_RESOLUTION * form.horizon
    if form.hold.delay and (
        lengths[-1] > lengths[0] + slack or np.abs(lengths[:-1] - lengths[0]).max(initial=0) > slack
    ):
        raise UnsuitedError("it has periods of different lengths")
    with np.errstate(all="ignore"):
        stages = find_stages(form)
        conditions, costs = (
            paired(conditions_of(form, stages, places)),
            StageCosts(form, stages, len(places.declared)),
        )
        if prices is not None:
            costs.add_prices(prices, form.parameters, places)
        later, first = _free(form, stages, places)
        policy = policy_of(form, stages, places, costs, later)
        first_policy = policy if (first == later).all() else policy_of(form, stages, places, costs, first)
        record = ControllerRecord(places, stages, conditions, policy, first_policy)
        if robust:
            record = made_robust(form, record, terminal_set=terminal_set)
        hinted = without_repeats(record.conditions, places, Feedback(stages, places, record.policy))
    return attrs.evolve(record, conditions=hinted)


def _free(form: StandardForm, stages: Stages, places: Places) -> tuple[Mask, Mask]:
    """The entries of s_0 that a plan chooses: if it knows the controls before it, and if it does not."""
    assert form.hold is not None
    later = np.arange(stages.n) >= len(places.start)
    later[stages.remembered] = False
    first = later.copy()
    # Before a delayed control, and for a sensor that sees the inputs, the inputs are known to be 0.
    if not form.hold.delay and (form.sensor is None or not form.sensor.rows[:, form.n : -1].any()):
        first[form.n + np.array(range(stages.controls) if form.hold.order else form.rates, int)] = True
    return later, first


def has_whole_problem(form: StandardForm) -> bool:
    """Whether a record has the whole cost, and asks no more of the integrals than the problem does."""
    terms = [term for integral in form.integrals for term in integral.convex]
    return not form.smooth_costs and all(_constant_over_periods(form, term) for term in terms)


def _constant_over_periods(form: StandardForm, term: ConvexTerm) -> bool:
    """Whether one bound for each period loses nothing against the term itself."""
    assert form.hold is not None
    moving, rows = form.dynamics.coefficients.any(axis=(0, 1, 3)), term.rows.coefficients
    jumps, times = term.rows.breaks[1:-1], form.hold.times
    jumps = np.append(jumps, min(form.hold.delay, form.horizon))
    aligned = np.abs(times[nearest(times, jumps)] - jumps) <= TIME_RESOLUTION * form.horizon
    return bool(
        aligned.all() and not (form.hold.order or rows[..., : form.n][..., moving].any() or rows[:, 1:].any())
    )
