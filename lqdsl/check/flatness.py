"""Whether the lower bound has to assume that a gradient which is zero to rounding is zero."""

import numpy as np
from scipy import linalg

from lqdsl.check.tables import Tables
from lqdsl.numerics.intervals import add_times, nearest


def has_flat_start(tables: Tables) -> bool:
    """Whether some change of the start may go unseen by the squares in the cost and by the equalities.

    It only decides whether an assumption is stated, and says yes when in doubt.
    """
    form, free, n = tables.form, tables.fixed[0.0].free, tables.form.n
    if not free.size:
        return False
    spread = form.horizon * np.sort(np.arange(1, n + 9) * np.sqrt(2) % 1)
    seen_at = np.concatenate([tables.equalities.times.ravel(), [cost.time for cost in form.point_costs]])
    times = add_times(np.zeros(1), np.append(spread, seen_at), tables.resolution)
    middles, units = (times[:-1] + times[1:]) / 2, tables.balance[:, None]
    steps = linalg.expm(form.dynamics(middles)[..., :n] * (units.T / units) * np.diff(times)[:, None, None])
    flows = np.empty((len(times), *free.shape))
    flows[0] = free
    for index, step in enumerate(steps):
        flows[index + 1] = units * (step @ (flows[index] / units))

    table = tables.equalities
    parts = [(table.matrices[:, :, None], flows[nearest(times, table.times)])]
    for cost in form.point_costs:
        parts.append(
            ((cost.weight @ cost.rows[:, :n])[:, None, None], flows[nearest(times, np.array(cost.time))])
        )
    for term in form.squares:
        rows = term.weight(times) @ term.rows(times)
        rows = rows[..., :n] * ~rows[..., n:-1].any(axis=2, keepdims=True)  # an input may hide the others
        parts.append((rows.reshape(-1, 1, 1, n), flows.repeat(rows.shape[1], axis=0)[:, None]))
    seen = np.vstack([(rows @ flow).sum(axis=(1, 2)) for rows, flow in parts])
    terms = np.vstack([(np.abs(rows) @ np.abs(flow)).sum(axis=(1, 2)) for rows, flow in parts])
    if len(seen) < free.shape[1] or not np.isfinite(terms).all():
        return True
    terms, seen = (part / (terms.max(axis=1, keepdims=True) + 1e-300) for part in (terms, seen))
    return bool(np.linalg.svd(seen / (terms.max(axis=0) + 1e-300), compute_uv=False).min() < 1e-6)
