"""A controller's record with its observer, its tube and its terminal set."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.controller.conditions import conditions_of
from lqdsl.check.controller.terminal import last_period, repeats, terminal_set
from lqdsl.check.controller.tube import SampledTube
from lqdsl.control.designs import Designs
from lqdsl.control.feedback import Feedback
from lqdsl.control.offsets import offset_observer
from lqdsl.control.policy import acting_stages, inverse_root, with_ending
from lqdsl.errors import Conflict, InfeasibleError, ModelError
from lqdsl.form.record import Conditions, ControllerRecord, Policy, UnsuitedError
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm

_SPARE = 0.05  # of what the tube leaves of a limit: the steady state that a plan ends in stays so far inside
_UNLIMITED = 1e3  # typical sizes: the terminal set's box, for a state that no limit bounds
_EASY = 30.0  # how much further a decision that costs nothing moves the plan's end than the others do


def require_steady(form: StandardForm) -> None:
    """Refuse what would make one step's problem differ from the next one's in more than its limits."""
    assert form.hold is not None
    lengths = np.diff(form.hold.times)
    faults = {
        "dynamics that vary with time": not (form.jumps or form.dynamics).is_constant,
        "periods of different lengths; make the horizon a whole number of equal periods": np.ptp(lengths)
        > 4 * TIME_RESOLUTION * form.horizon,
        f"the Variable {form.states[-1]!r}": form.variables,
        "a Cost.smooth": form.smooth_costs,
    }
    faults |= {f"the IntegralConstraint {each.limit.name!r}": True for each in form.integrals}
    faults |= {f"the Link {point.name!r}": len(point.times) > 1 for point in form.points}
    faults |= {
        f"the Disturbance {each.name!r}, which varies with time": not each.matrix.is_constant
        for each in form.disturbances
    }
    if found := next((text for text, fault in faults.items() if fault), None):
        raise UnsuitedError(f"it has {found}")


def made_robust(form: StandardForm, record: ControllerRecord, *, terminal_set: bool) -> ControllerRecord:
    """``terminal_set`` says whether to add one."""
    base, stages, places = record.conditions, record.stages, record.places
    if pinned := set(base.names[base.equal]) & {path.name for path in form.paths}:
        raise UnsuitedError(f"PathConstraint {min(pinned)!r} is an equality, which leaves no room")
    designs = Designs(form, _with_regions(form, record))
    errors, tube = designs.best()
    offset = offset_observer(designs, errors) if places.nudge.stop > places.nudge.start else None
    observer = errors.observer if form.disturbances or form.sensor is not None else None
    record = attrs.evolve(record, observer=observer, offset=offset)
    if tube is None:
        return attrs.evolve(record, recursively_feasible=repeats(base, stages))
    record = attrs.evolve(record, conditions=tube.tightened(base, places), feedback=tube.feedback)
    period = last_period(base, stages)
    if not len(period.sizes):
        return record
    steady = _steady_states(tube, designs.sizes)
    _require_room(designs, tube, period, steady, ending=terminal_set)
    return _with_terminal_set(designs, record, tube, period, steady) if terminal_set else record


def _with_regions(form: StandardForm, record: ControllerRecord) -> ControllerRecord:
    """For the designs alone, a keep-out's relations count as limits: the tube has to be narrow against its size."""
    if not form.regions:
        return record
    parts = tuple(attrs.evolve(part, exact=part.rows) for region in form.regions for part in region.parts)
    inside = conditions_of(
        attrs.evolve(form, paths=parts, points=(), fuels={}, peaks=()), record.stages, record.places
    )
    return attrs.evolve(record, conditions=Conditions.joined([record.conditions, inside]))


def _steady_states(tube: SampledTube, sizes: Floats) -> Floats:
    """Those of u = u_N - Ks, as [s; u] on [u_N; 1]. What is zero but for rounding is made exactly so."""
    flow, n = tube.stages.flows[0], tube.stages.n
    scaled = (np.eye(n) - tube.loop) * sizes[:n] / sizes[:n, None]
    states = sizes[:n, None] * np.linalg.solve(scaled, flow[:, n:] * (tube.core / sizes[:n])[:, None])
    steady = tube.lift @ states + np.eye(len(sizes), flow.shape[1] - n, -n)
    shares = np.abs(steady) / sizes[:, None]
    return np.where(shares > 1e-12 * shares.max(axis=0), steady, 0.0)


def _require_room(
    designs: Designs, tube: SampledTube, period: Conditions, steady: Floats, *, ending: bool
) -> None:
    """Refuse a tube that leaves no steady state or, without a terminal set, no point at all inside the limits."""
    from scipy.optimize import linprog

    form, stages, N = designs.form, tube.stages, len(tube.stages.flows)
    normals, offsets = period.tables(stages)
    table = tube.margins(normals, N).sum(axis=2)
    margins = period.excess((table[N:] if ending else table[:N]).max(axis=0)) + period.retreats[:, 0]
    if not ending:
        steady = np.eye(stages.width, stages.width + 1) * np.append(designs.sizes, 0.0)
    # The largest share of the margins that fits. A norm counts by its bound alone, which asks for less.
    rows = (normals @ steady)[period.heads]
    bounds = -(offsets @ designs.record.places.declared)[period.heads] - rows[:, -1]
    rows = np.column_stack(
        [rows[:, :-1] / (np.abs(steady / designs.sizes[:, None]).max(axis=0)[:-1] + 1e-300), margins]
    )
    units = np.maximum(np.abs(rows).max(axis=1), 1e-300 + 1e-9 * np.abs(bounds))
    ranges = [(None, None)] * (rows.shape[1] - 1) + [(0, 2)]
    found = linprog(-np.eye(rows.shape[1])[-1], rows / units[:, None], bounds / units, bounds=ranges)
    if found.status == 2 and ending and not offsets[:, 1:].count_nonzero():
        raise ModelError(
            "no steady state keeps its limits, so it has no terminal set; pass terminal_set=False"
        )
    if found.status or found.x[-1] > 1:
        return
    names = list(dict.fromkeys(period.names[found.ineqlin.marginals < -1e-9]))
    if not margins.any():
        return
    causes = [f"Disturbance {each.name!r}" for each in form.disturbances]
    causes += [] if form.sensor is None else ["the Sensor's errors"]
    raise InfeasibleError(
        f"Controller: under {'its' if form.feedback is None else 'the given'} feedback, the tube of "
        f"{' and '.join(causes)} is wider than PathConstraint {' with '.join(map(repr, names))} allows. "
        f"{100 * found.x[-1]:.3g}% of those bounds would fit; another feedback may fit more",
        [Conflict(name, "PathConstraint", ((0.0, form.horizon),)) for name in names],
    )


def _with_terminal_set(
    designs: Designs, record: ControllerRecord, tube: SampledTube, period: Conditions, steady: Floats
) -> ControllerRecord:
    stages, sizes, core, n = record.stages, designs.sizes, tube.core, record.stages.n
    (normals, offsets), order = period.tables(stages), np.searchsorted(designs.limits.limits, period.limits)
    # A limit with a parameter may later be much wider or narrower than it is declared.
    fixed = np.add.reduceat(abs(offsets[:, 1:]).sum(axis=1), period.heads) == 0
    # The limits at the knots, in units of their rooms, along the way to the steady state.
    knots, bounded = (
        np.repeat(mask, period.sizes) for mask in (period.exact, designs.bounded[order] & fixed)
    )
    rows = (normals / np.repeat(designs.rooms[order], period.sizes)[:, None])[knots] @ tube.lift @ tube.powers
    # With the steady state well inside, each bounded row stays within ±1, and ξ is a combination of them. Wide
    # rows stand in for those that are missing.
    widest, walls = _UNLIMITED * np.maximum(sizes, np.abs(designs.start))[:n], rows[:, bounded[knots]]
    inverses = (
        np.linalg.pinv(np.vstack([np.eye(n), *walls[:count] * widest])) for count in (1, n, 4 * n, 16 * n)
    )
    box = widest * np.min([np.abs(inverse).sum(axis=1) for inverse in inverses], axis=0)
    box += 4 * tube.margins(np.eye(n, stages.width) * core[:, None], 0).sum(axis=2).max(axis=0)
    effort = np.einsum("jki,jkl->il", rows, rows) + np.diag(widest**-2.0)  # ξ'(effort)ξ <= 1 is well inside

    left = -period.excess(normals @ steady[:, -1] + offsets @ record.places.declared) - period.retreats[:, 0]
    left -= period.excess(tube.margins(normals, 0).sum(axis=2).max(axis=0))
    rooms = designs.rooms * np.maximum(1 - designs.shares(tube), 0.01)
    root = inverse_root(effort, strict=False)
    assert root is not None
    reaches = period.excess(np.linalg.norm(normals @ tube.lift @ root, axis=1))
    # A limit that all steady states meet alike loses nothing by a wide spare, and needs fewer rows with it.
    alike = np.add.reduceat(np.abs(normals @ steady[:, :-1]).sum(axis=1), period.heads) == 0
    spare = np.minimum(_SPARE * rooms[order], reaches / 3) * np.where(fixed, 1.0, _SPARE)
    spare = np.where(alike & fixed & (left > 0), 0.9 * left, spare)

    ended, terminal = terminal_set(tube, period, record.places, steady, box, spare)
    policies = [_ending(designs, each, tube, steady, effort) for each in (record.policy, record.first_policy)]
    return attrs.evolve(
        record,
        conditions=Conditions.joined([record.conditions, ended]),
        policy=policies[0],
        first_policy=policies[record.first_policy is not record.policy],
        terminal=terminal,
        recursively_feasible=repeats(designs.record.conditions, stages),
    )


def _ending(designs: Designs, policy: Policy, tube: SampledTube, steady: Floats, effort: Floats) -> Policy:
    """With u_N at the nearest steady state, and the controls that arrive too late to cost anything on their way."""
    stages, n, first = tube.stages, tube.stages.n, acting_stages(designs.form)
    directions, distance = steady[:n, :-1], np.column_stack([np.eye(n), -steady[:n, -1]])
    curvature = directions.T @ effort @ directions
    root = inverse_root(
        curvature + 1e-9 * np.diag(designs.sizes[n:] ** -2.0 * (curvature.diagonal() == 0)), strict=False
    )
    assert root is not None
    nearest = root @ root.T @ directions.T @ effort @ distance
    ends = Feedback(stages, designs.record.places, policy).draws[-stages.width :][:n]
    size = float(np.sqrt(np.mean(np.sum(ends * (effort @ ends), axis=0)))) or 1.0
    late = len(stages.flows) - first
    gains = np.array([*[nearest - np.pad(tube.feedback, ((0, 0), (0, 1)))] * late, nearest])
    return with_ending(
        policy, first, gains, _EASY * np.array([*[policy.roots[first - 1]] * late, size * root])
    )
