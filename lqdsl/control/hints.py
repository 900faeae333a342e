"""Conditions that a solver can leave out, since others say the same. A check still reads them all."""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING
from lqdsl.control.feedback import Feedback
from lqdsl.form.record import Conditions, Places


def paired(conditions: Conditions) -> Conditions:
    """Of two opposite limits that leave no room between them, one is an equality and the other repeats it."""
    equal, repeated, rows = conditions.equal.copy(), conditions.repeated.copy(), conditions.rows
    waiting: dict[bytes, slice] = {}
    plain = ~equal & (conditions.sizes == 1) & np.isinf(conditions.penalties)
    firsts, heads = (
        np.flatnonzero(np.diff(conditions.limits, prepend=-1, append=-1)).tolist(),
        conditions.heads,
    )
    for own in map(slice, firsts[:-1], firsts[1:]):
        if not plain[own].all():
            continue
        starts = rows.indptr[heads[own.start] : heads[own.stop - 1] + 2]
        entries = slice(starts[0], starts[-1])
        pattern = np.diff(starts).tobytes() + rows.indices[entries].tobytes()
        if (other := waiting.pop(pattern + (-rows.data[entries]).tobytes(), None)) is None:
            waiting[pattern + rows.data[entries].tobytes()] = own
        else:
            equal[other], repeated[own] = True, True
    return attrs.evolve(conditions, equal=equal, repeated=repeated)


def without_repeats(conditions: Conditions, places: Places, feedback: Feedback) -> Conditions:
    """Where one period's last coefficient is the next one's first, only the tighter of the two is kept.

    Two rows count as the same if they agree on some random plans.
    """
    if len(conditions.sizes) < 2:
        return conditions
    theta = np.zeros((len(places.declared), 6))
    theta[:, 2:4] = np.random.default_rng(0).normal(size=(len(theta), 2))
    theta[0], theta[places.fade] = [0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1]
    plans = np.vstack([feedback.solve(feedback.rollout.loads @ theta), theta])
    plans[: len(feedback.draws), :2] = feedback.draws[:, :2]
    values, terms = conditions.rows @ plans, ROUNDING * abs(conditions.rows) @ np.abs(plans)
    before = np.arange(len(values)) - np.repeat(conditions.sizes, conditions.sizes)
    changes, allowed = values - values[before], terms + terms[before]

    def throughout(rows: np.ndarray) -> np.ndarray:
        return np.logical_and.reduceat(rows.all(axis=1), conditions.heads)

    same = np.abs(changes) <= allowed
    following = (np.diff(conditions.limits, prepend=-1) == 0) & np.isinf(conditions.penalties)
    parallel = following & throughout(same[:, :4]) & (conditions.sizes == 1) & ~conditions.equal
    looser = following & throughout(same) | parallel & throughout((changes <= allowed)[:, 4:])
    tighter = parallel & ~looser & throughout((changes >= -allowed)[:, 4:])
    return attrs.evolve(conditions, repeated=conditions.repeated | looser | np.roll(tighter, -1))
