"""From a controller's record to all of its tables."""

import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.control.export import rounding, tuning
from lqdsl.control.export.ctables import CTables
from lqdsl.control.export.layout import SOFT_LIMIT, STATE_LIMIT
from lqdsl.control.export.limits import LimitTables
from lqdsl.control.planner import Planner
from lqdsl.control.policy import acting_stages
from lqdsl.form.record import ControllerRecord
from lqdsl.form.standard import StandardForm

_PLANT_ERROR = 1e-9  # of a measurement's terms: as much as an integrator of a simulated plant leaves


def tables_of(
    form: StandardForm,
    record: ControllerRecord,
    parameters: Indices,
    real: type[np.floating],
    *,
    recover: bool,
) -> tuple[CTables, dict[str, float]]:
    """The tables in this precision, and the share of each hard limit that their margins take.

    Args:
        form: The declared problem.
        record: One that ``require_covered`` accepts, with optimal policies.
        parameters: The entries of θ that a step is given, in the order of their fields.
        real: The precision.
        recover: Whether the states' limits yield when they cannot be kept.

    Raises:
        ModelError: If that precision is too low for the problem.
    """
    out, laws, stages = CTables(real), tuning.StageLaws.of(record), record.stages
    start_error = np.zeros(len(record.places.start)) if form.sensor is None else form.sensor.start_error
    # A first plan that goes on from a control of 0 also serves a step that may choose that control.
    policies = [record.policy] + [record.first_policy] * (record.first_policy is not record.policy)
    planners = [Planner(record, policy, None) for policy in policies]
    typical = tuning.declared_plan(planners)
    if typical is None:
        typical = np.zeros((1, stages.width))
        typical[0, : len(start_error)] = record.places.declared[record.places.start]
    rows = rounding.StageRows.of(record)
    if record.terminal is not None and real is np.float32:
        laws = laws.tempered(record, rows, acting_stages(form))
    limits = LimitTables(record, rows, laws, typical, out)
    _add_laws(out, record, laws, limits)
    _add_solver(out, limits, recover)
    _add_terms(out, record, limits, parameters)
    _add_observers(out, record, limits)
    plan = _first_plan(record, limits, planners, start_error)
    out.counts["SHIPPED"] = plan is not None
    plan = np.tile(typical[0], (len(stages.times), 1)) if plan is None else plan
    out.array("FIRST_STATE", plan[0, : stages.n])
    out.array("SHIPPED_SUMS", plan[:, stages.n :] + plan[:, : stages.n] @ limits.K.T)
    return out, limits.margins


def _add_laws(out: CTables, record: ControllerRecord, laws: tuning.StageLaws, limits: LimitTables) -> None:
    stages, flows, free = record.stages, limits.flows, laws.start_roots.shape[2]
    N, m, drifts = len(stages.flows), stages.controls, bool(flows[..., -1].any() or laws.gains[..., -1].any())
    out.array("FLOW_COLUMNS", flows.mT)
    out.array("FLOW_ROWS", flows[..., :-1])
    out.array("GAINS", laws.gains[..., :-1])
    out.array("BIAS", laws.gains[..., -1], used=drifts)
    out.array("ROOTS", laws.roots)
    out.array("START_GAINS", laws.start_gains, used=free > 0)
    out.array("START_ROOTS", laws.start_roots, used=free > 0)
    out.array("FEEDBACK", limits.K)
    rank = int(laws.roots[:-1].any(axis=1).sum()) + free
    out.public.update(
        WIDTH=stages.width, PLAN=limits.stage_count * stages.width + m, MOVES=(N + 1) * m + free
    )
    out.public.update(RANK=rank, TRIANGLE=rank * (rank + 1) // 2)
    out.counts.update(N=stages.n, M=m, WIDTH=stages.width, HORIZON=N, STAGES=limits.stage_count)
    out.counts.update(MEMORY=stages.memory, MEMORY_AT=stages.states, CONTROLS=(N + 1) * m, FREE=free)
    out.counts.update(TERMINAL=record.terminal is not None, VARYING=len(flows) > 1, DRIFTS=drifts)
    out.counts["SPARSE"] = len(flows) == 1 and float(np.mean(flows[..., :-1] != 0)) <= 0.5


def _add_solver(out: CTables, limits: LimitTables, recover: bool) -> None:
    layout, rank, single = limits.layout, out.public["RANK"], out.real is np.float32
    soft, recovers = (
        bool((layout.kind == SOFT_LIMIT).any()),
        recover and bool((layout.kind == STATE_LIMIT).any()),
    )
    yielding = int(layout.firsts[-1, 2]) if soft or recovers else 1
    out.counts.update(SOFTENED=soft, RECOVERS=recovers)
    out.public.update(YIELDING=yielding, ITERATIONS=100 + 20 * rank + 8 * yielding)
    out.numbers.update(LATE_RAMP=tuning.LATE_RAMP, TYPICAL_MOVE=limits.ranges.move * np.sqrt(rank))
    # Shares of a gradient's squared length: below the first, what is left of it is found twice, and below the
    # second nothing is left. And how far a recovery's prices are above the cost.
    out.numbers.update(CANCELLED=1e-2 if single else 1e-8, DEPENDENT=1e-9 if single else 1e-20)
    out.numbers.update(URGENCY=30.0 if single else 1e4)


def _add_terms(out: CTables, record: ControllerRecord, limits: LimitTables, parameters: Indices) -> None:
    """θ in C is [1; the parameters; s_0; the nudge]."""
    places, stages, first = record.places, record.stages, 1 + len(parameters)
    sources = np.zeros(len(places.declared), np.intp)
    sources[parameters], sources[places.start] = np.arange(1, first), first + np.arange(len(places.start))
    sources[places.memory] = first + np.arange(stages.n)[stages.remembered]
    sources[places.nudge] = first + stages.n + np.arange(len(sources[places.nudge]))
    pulls, terms = sparse.coo_array(record.policy.pulls), limits.rows.terms[limits.layout.chosen].tocoo()
    pulls.eliminate_zeros()
    out.structs("PULLS", "term_table", place=pulls.row, source=sources[pulls.col], value=pulls.data)
    out.structs(
        "TERMS",
        "term_table",
        place=limits.shift_places[terms.row],
        source=sources[terms.col],
        value=terms.data,
    )
    out.counts.update(PARAMETERS=len(parameters), PULL_COUNT=pulls.nnz, TERM_COUNT=terms.nnz)
    out.public["THETA"] = first + stages.width


def _add_observers(out: CTables, record: ControllerRecord, limits: LimitTables) -> None:
    stages, observer, offset, unit = record.stages, record.observer, record.offset, rounding.unit_of(out.real)
    x, width, m = len(record.places.start), stages.width, stages.controls
    p, q = x if observer is None else len(observer.rows), x if offset is None else len(offset.flow)
    direct = observer is None or observer.direct
    out.counts.update(OBSERVER=observer is not None, OFFSET_FREE=offset is not None, DIRECT=direct)
    out.counts["EXACT_STATE"] = observer is None or (direct and not observer.errors.any())
    out.public.update(STATES=x, INPUTS=m, MEASUREMENTS=p, OFFSETS=q)
    out.numbers["DECAY"] = 1.0 if observer is None else min(1.0, observer.decay * (1 + 4 * unit))
    shapes = {"SENSOR": (p, stages.n + 1), "OBSERVER_GAIN": (x, p), "SURPRISES": (p, width + 2)}
    shapes |= {"OFFSET_FLOW": (q, q + width - x + 1), "OFFSET_GAIN": (q, p), "OFFSET_TARGET": (m, x + q)}
    for name, shape in shapes.items():
        out.array(name, np.zeros(shape), used=False)
    if observer is not None:
        slack = 2 * rounding.observer_errors(record, rounding.of_flows(record, limits.flows, unit), unit)[1]
        slack[:, :x] += _PLANT_ERROR * np.abs(observer.rows[:, :x])
        slack[:, -1] += observer.surprises[:, 0]
        out.array("SURPRISES", (1 + (width + 4) * unit) * np.column_stack([slack, observer.surprises[:, 1]]))
        out.array("SENSOR", np.insert(observer.rows, [-1] * (stages.n - stages.remembered.stop), 0.0, axis=1))
        out.array("OBSERVER_GAIN", observer.gain)
    if offset is not None:
        out.array("OFFSET_FLOW", offset.flow)
        out.array("OFFSET_GAIN", offset.gain)
        out.array("OFFSET_TARGET", offset.target)


def _first_plan(
    record: ControllerRecord, limits: LimitTables, planners: list[Planner], start_error: Floats
) -> Floats | None:
    """It has room for every first estimate that the declared bounds allow or, failing that, for some."""
    observer, spread = record.observer, np.zeros(len(start_error))
    if observer is not None and observer.direct:
        spread = start_error + observer.errors[:, 0]
    elif observer is not None:
        spread = np.abs(observer.gain) @ observer.surprises.sum(axis=1)
    effects = tuning.start_effects(record, limits.rows, limits.K, spread)
    shares = (1.0, 0.25, 0.0) if spread.any() else (0.0,)
    plans = (tuning.declared_plan(planners, limits.aims + share * effects) for share in shares)
    return next((plan for plan in plans if plan is not None), None)
