"""Inputs without a quadratic weight. Something else must keep them finite, or the best control is an impulse."""

import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.errors import ModelError
from lqdsl.form.standard import PathRows, StandardForm
from lqdsl.model.data.weights import is_singular
from lqdsl.model.lowering.uncertainty import require_certain
from lqdsl.numerics.piecewise import Piecewise

Rows = list[tuple[tuple[float, float], Piecewise]]  # each with the window in which it counts


def require_definite(form: StandardForm, who: str) -> None:
    """Refuse a problem that has no kernel."""
    if form.singular_times:
        raise ModelError(
            f"{who} needs a positive definite R, as the paper's kernel is built on its inverse, but the total R "
            "of this cost is singular. Solve with lq.Certified(), or give every input a quadratic weight"
        )


def require_continuous(form: StandardForm, who: str) -> None:
    """Refuse a discrete system."""
    if form.jumps is not None:
        raise ModelError(f"{who} is for continuous systems. Solve a discrete one with lq.Certified()")


def require_gridded(form: StandardForm, who: str) -> None:
    """Refuse, too, a budget that would take an input without weight."""
    require_definite(form, who)
    for integral in form.integrals:
        if integral.convex:
            raise ModelError(
                f"{who} cannot take IntegralConstraint {integral.limit.name!r}, which is not affine. "
                "Solve with lq.Certified()"
            )


def require_plain(form: StandardForm, who: str) -> None:
    """Refuse, too, what the paper's kernel of the system's own states has no place for."""
    require_definite(form, who)
    require_certain(form, who)
    require_continuous(form, who)
    if form.variables or form.rates:
        raise ModelError(f"{who} is for problems without a Variable and without the rate of an input")


def require_bounded(form: StandardForm) -> None:
    """Refuse a direction of the inputs that has no weight and that no limit involves."""
    if not form.singular_times:
        return
    n, m, limits = form.n, form.m, _limits(form)
    times, weights = _weights(form, limits)
    seen = _unit(weights) + _gram(limits, times, n + m)
    # Without a hold, an input whose rate is used becomes a state. Under one, each of the two settles the other.
    kept = np.array([index for index in range(m) if form.hold is not None or index not in form.rates])
    inputs = seen[:, n + kept[:, None], n + kept]
    if form.hold is not None:
        ties = np.eye(m)[m - len(form.rates) :] - np.eye(m)[list(form.rates)]
        inputs = inputs + ties.T @ ties
        if is_singular(inputs).any():
            if _few_samples(form, len(form.hold.times) - 1 + form.hold.order):
                return
            inputs = inputs + _through_states(form, times, seen[:, :n, :n].mean(axis=0))
    free: Mask = is_singular(inputs) & is_singular(weights[:, n + kept[:, None], n + kept])
    if free.any():
        when = "" if free.all() and len(times) < 8 else f"at t = {times[free.argmax()]:.6g}, "
        names = [form.inputs[index] for index in kept]
        raise ModelError(f"Problem: {when}{_complaint(names, inputs[free.argmax()])}")


def _limits(form: StandardForm) -> Rows:
    """All that keeps an input finite. An impulse takes little fuel, so fuel does that only under a hold."""
    held = form.hold is not None
    peaks = [peak.excess for peak in form.peaks if isinstance(peak.excess, PathRows)]
    limits = [
        (path.window, path.rows) for path in (*form.paths, *peaks, *(form.fuels.values() if held else ()))
    ]
    return limits + [
        (each.window, term.rows) for each in form.integrals for term in each.convex if held or term.squared
    ]


def _weights(form: StandardForm, limits: Rows) -> tuple[Floats, Floats]:
    """Times that stand for the whole horizon, and the running cost's quadratic form on [x; u] at each."""
    edges = np.unique([0.0, form.horizon, *(end for window, _ in limits for end in window)])
    times, size = np.union1d(form.singular_times, (edges[:-1] + edges[1:]) / 2), form.n + form.m
    weights = np.zeros((len(times), size, size))
    for term in form.squares:
        rows = term.rows(times)[..., :size]
        weights += rows.mT @ term.weight(times) @ rows
    # Where the user's own R vanishes, its fit is left with rounding.
    diagonal = weights.diagonal(axis1=1, axis2=2)
    kept = diagonal > 1e-9 * diagonal.max(axis=0) * np.isin(times, form.singular_times)[:, None]
    return times, weights * kept[:, :, None] * kept[:, None, :]


def _unit(matrices: Floats) -> Floats:
    return np.asarray(matrices / (np.abs(matrices).max(axis=(-2, -1), keepdims=True) + 1e-300))


def _gram(limits: Rows, times: Floats, size: int) -> Floats:
    """A semidefinite form on [x; u] at each time, which is zero along what no row involves."""
    total = np.zeros((len(times), size, size))
    for (start, end), rows in limits:
        (inside,) = np.nonzero((start <= times) & (times <= end))
        values = rows(times[inside])[..., :size]
        values = values / (np.abs(values).max(axis=2, keepdims=True) + 1e-300)
        total[inside] += values.mT @ values
    return total


def _few_samples(form: StandardForm, samples: int) -> bool:
    """Whether the waypoints and the costs at instants are enough to settle each sample of an input."""
    rows = sum(len(point.offset) for point in form.points if point.times.max() > 0)
    return samples <= rows + sum(len(cost.rows) for cost in form.point_costs) + len(form.smooth_costs)


def _through_states(form: StandardForm, times: Floats, seen: Floats) -> Floats:
    """A held input cannot be an impulse, so it is enough that it moves a state which is weighed or limited."""
    dynamics, n = (form.jumps or form.dynamics)(times), form.n
    moved, total = dynamics[..., n:-1], np.zeros((len(times), form.m, form.m))
    for _ in range(n):
        total += _unit(moved.mT @ seen @ moved)
        moved = _unit(dynamics[..., :n] @ moved)
    return total


def _complaint(inputs: list[str], seen: Floats) -> str:
    root = np.sqrt(seen.diagonal())
    if not root.all():
        name = inputs[int(root.argmin())]
        subject, limit = f"the input {name!r} has weight 0 in the total R of the cost", f"abs({name}) <= 1"
    else:
        direction = np.abs(np.linalg.eigh(seen / root / root[:, None])[1][:, 0])
        names = [name for name, share in zip(inputs, direction, strict=True) if share > 1e-6]
        subject = f"the total R of the cost is singular: a combination of the inputs {names} has weight 0"
        limit = f"abs({names[0]}) <= 1"
    return f"{subject}, and no bound. Give its limits, as in constraints=[{limit}], or a positive weight in R"
