"""The terminal set: the ends of plans from which the feedback keeps every limit for ever, tube included.

A plan goes on towards a steady state that it chooses, which keeps each limit with some
``spare``. Its distance ξ from there stays in a box, which counts as further limits. So a limit holds by itself j
periods on if |row loop^j| box <= spare. Once all do, the box among them, all do at every later period.
"""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.check.allowance import TRUNCATION
from lqdsl.check.controller.tube import SampledTube
from lqdsl.form.record import Conditions, Places, Stages, TerminalSet, UnsuitedError, spread
from lqdsl.numerics.intervals import ragged
from lqdsl.numerics.zonoids import MAX_SETTLING


def last_period(conditions: Conditions, stages: Stages) -> Conditions:
    """The user's hard inequalities on the last period of the horizon. They are the limits that go on."""
    hard = np.isinf(conditions.penalties) & ~conditions.added & ~conditions.equal
    return conditions.only(
        np.flatnonzero(hard & conditions.lasting & (conditions.stages == len(stages.flows) - 1))
    )


def terminal_set(
    tube: SampledTube, period: Conditions, places: Places, steady: Floats, box: Floats, spare: Floats
) -> tuple[Conditions, TerminalSet]:
    """The set for a proposed ``steady`` state, ``box``, and ``spare`` of each condition of ``last_period``."""
    stages, core = tube.stages, tube.core
    (N, n, _), width, total = stages.flows.shape, stages.width, period.rows.shape[1]
    flow, rest = stages.flows[0][core], np.vstack([steady, np.eye(steady.shape[1])[-1]])
    if not (np.abs(flow @ rest - steady[:n][core]) <= TRUNCATION * np.abs(flow) @ np.abs(rest)).all():
        raise UnsuitedError("no steady state of its dynamics was found")
    normals, sides = period.tables(stages)[0], np.kron([[1], [-1]], np.eye(n, width)[core])
    radii = np.tile(box[core], 2)[:, None, None, None]
    walls = Conditions.of(
        *(-radii, 0 * radii[:, 0, 0], np.full((len(sides), 1), stages.size), total),
        **{"names": "the terminal set", "stages": N, "shares": stages.times[1], "times": 0.0, "exact": False},
    )
    one, rows = (
        Conditions.joined([period, attrs.evolve(walls, limits=np.arange(len(sides)))]),
        np.vstack([normals, sides]),
    )
    spare, moved, needed = np.append(spare, radii / 2), [rows @ tube.lift], []
    while (wanted := ~(one.excess(np.abs(moved[-1]) @ (box * core)) <= spare)).any():
        needed.append(wanted)
        moved.append(moved[-1] @ tube.loop)
        if len(moved) > MAX_SETTLING or not (box[core] > 0).all():
            raise UnsuitedError(f"its feedback does not settle within {MAX_SETTLING} periods")
    table = tube.margins(rows, N + len(moved))[N:]
    table = np.concatenate([table[: len(moved)], table.max(axis=0, keepdims=True)]).swapaxes(0, 1)
    retreats = one.excess(table.reshape(len(rows), -1)).reshape(len(spare), -1, 2) + one.retreats[:, None]
    retreats[:, -1, 0] += spare
    # In the order of time within each limit, and then the steady state, for which ξ does not count.
    ahead, sources = np.nonzero(np.array([*needed, np.zeros_like(wanted), ~wanted]))
    order = np.argsort(one.limits[sources], kind="stable")
    ahead, sources = np.where(ahead < len(moved), ahead, -1)[order], sources[order]
    entry, place = ragged(one.sizes[sources])
    own = one.heads[sources][entry] + place
    distance = np.hstack([np.eye(n), -steady[:n]])  # ξ, on [s; u; 1]
    at_rest = np.pad(np.vstack([normals @ steady, 0 * sides @ steady]), ((0, 0), (n, 0)))
    values = np.array([*moved, 0 * moved[0]])[ahead[entry], own] @ distance + at_rest[own]
    on_theta = sparse.hstack(
        [sparse.csr_array((len(rows), stages.size)), one.rows[:, stages.size :]], format="csr"
    )
    columns = np.arange(stages.size - width, stages.size + 1)[None]
    allowances = -ROUNDING * np.maximum.reduceat(np.abs(values), np.flatnonzero(place == 0))
    ended = attrs.evolve(
        one.only(sources),
        rows=spread(values[None], columns, total) + on_theta[own],
        doubts=spread(allowances[None], columns, total),
        groups=np.arange(len(sources)),
        stages=np.full(len(sources), N),
        times=stages.times[-1] + stages.times[1] * (ahead % (len(moved) + 1)),
        exact=np.zeros(len(sources), bool),
    )
    ended = ended.retreated(retreats[sources, ahead], places)
    return ended, TerminalSet(steady, tube.loop, box * core, normals, sources, ahead)


def repeats(conditions: Conditions, stages: Stages) -> bool:
    """Whether every period has the hard limits of the last, free of parameters, and nothing else is asked.

    Only then is a plan that is moved on by a period a plan again.
    """
    period, N = last_period(conditions, stages), len(stages.flows)
    (hard,) = np.nonzero(np.isinf(conditions.penalties) & ~conditions.added)
    own = conditions.only(hard[np.argsort(conditions.stages[hard], kind="stable")])
    if (
        own.stages == N
    ).any() and own.stages.min() >= 0:  # a discrete system's last sample: the set has it too
        normals, offsets = own.tables(stages)
        rows, at = np.hstack([normals, offsets.toarray()]), np.repeat(own.stages, own.sizes)
        if (rows[at == N, None] == rows[at == N - 1]).all(axis=2).any(axis=1).all():
            own = own.only(np.flatnonzero(own.stages < N))
    if own.equal.any() or not np.array_equal(own.stages, np.repeat(np.arange(N), len(period.sizes))):
        return False
    normals, offsets = own.tables(stages)
    if offsets[:, 1:].count_nonzero() or not np.array_equal(own.sizes, np.tile(period.sizes, N)):
        return False
    table = np.hstack([normals, offsets[:, :1].toarray()]).reshape(N, -1, stages.width + 1)
    return bool(
        (np.abs(table - table[-1]) <= TRUNCATION / 100 * np.abs(table).max(axis=(0, 1), initial=0)).all()
    )
