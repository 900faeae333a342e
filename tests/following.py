"""A plant that follows a robust plan, in small exact steps over which the disturbance is held."""

import numpy as np
from scipy.linalg import expm


def flown(problem, solution, wind, step=1e-3, end=None):
    """Times in the middle of the steps, and the plant's [x, u] then. The samples and the delay must fall on steps."""
    form, K, hold = problem.standard_form(), solution.feedback, problem.hold
    (m, n), times = K.shape, step * (np.arange(round((end or solution.horizon) / step)) + 0.5)
    pushes = np.concatenate(
        [item.matrix(times) / item.bound(times)[:, None] for item in form.disturbances], axis=2
    )
    slopes = np.zeros((len(times), n + m + 1, n + m + 1))
    slopes[:, :n, :-1], slopes[:, :n, -1] = (
        form.dynamics(times)[..., :-1],
        (pushes @ wind(times)[..., None])[..., 0],
    )
    if hold is None:
        slopes[:, :n, :n], slopes[:, :n, n:-1] = slopes[:, :n, :n] - slopes[:, :n, n:-1] @ K, 0
    z, sent, errors = np.eye(n + m + 1)[-1], {}, []
    for index, half in enumerate(expm(slopes * step / 2)):
        if hold is not None and index % round(hold.period_or_times / step) == 0:
            sent[index + round(hold.delay / step)] = -K @ z[:n]
        z[n:-1] = sent.get(index, z[n:-1])
        z = half @ z
        errors.append([*z[:n], *(z[n:-1] if hold else -K @ z[:n])])
        z = half @ z
    return times, np.hstack([solution.x(times), solution.u(times)]) + errors
