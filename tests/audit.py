"""A check of a solution that uses only x(t), u(t), the knots and the problem's plain matrices."""

import functools

import attrs
import numpy as np
from plain import Ball, Table, at

NODES, WEIGHTS = np.polynomial.legendre.leggauss(14)
# Where errors are judged against motions, this share of a magnitude counts as motion too. At the tolerance of
# 1e-8, that excuses 1e-13 of the magnitude: its rounding.
ROUNDING_SHARE = 1e-5


@attrs.frozen
class Audit:
    dynamics: float  # against each state's size
    waypoints: float  # and ties
    excess: float  # against each hard constraint's scale
    cost: float  # with the penalties


def over(data, times):
    """Data at an array of times; a constant keeps a leading axis of length 1."""
    if isinstance(data, Table):
        return data(times)
    return np.array([at(data, t) for t in times]) if callable(data) else at(data, 0.0)[None]


def product(data, times, vectors):
    return (over(data, times) @ vectors[..., None])[..., 0]


def running_cost(plain, times, x, u):
    error = x if plain.x_ref is None else x - over(plain.x_ref, times)
    total = np.sum(u * product(plain.R, times, u), axis=1)
    if plain.Q is not None:
        total += np.sum(error * product(plain.Q, times, error), axis=1)
    if plain.N is not None:
        total += 2 * np.sum(error * product(plain.N, times, u), axis=1)
    return total


def terminal_cost(plain, x):
    return (0.0 if plain.Qf is None else x @ at(plain.Qf, 0) @ x) + (
        0.0 if plain.qf is None else x @ at(plain.qf, 0)
    )


def band_values(band, times, x, u):
    return sum(product(data, times, part) for data, part in ((band.C, x), (band.D, u)) if data is not None)


def steps(plain, knots):
    """The knots, with each cell cut evenly and, where it is long against the fastest mode, towards its ends."""
    A, B, R = (at(data, 0.0) for data in (plain.A, plain.B, plain.R))
    Q = np.zeros_like(A) if plain.Q is None else at(plain.Q, 0.0)
    modes = np.linalg.eigvals(np.block([[A, -B @ np.linalg.solve(R, B.T)], [-Q, -A.T]]))
    ringing = np.abs(modes.imag)[np.abs(modes.real) < np.abs(modes.imag)].max(initial=0.0)
    knots = np.union1d(knots, plain.breaks)
    edges = [knots]
    for start, length in zip(knots, np.diff(knots), strict=False):
        graded = 0.5 ** np.arange(1, np.log2(np.abs(modes).max() * length + 1), 0.5)
        even = np.linspace(0, 1, 2 + int(min(ringing * length / 2, 500)))[1:-1]
        dyadic = np.arange(1, 64) / 64 if len(graded) > 12 else []  # where a stiff cell's polynomials meet
        edges.append(start + length * np.concatenate([graded, 1 - graded, even, dyadic]))
    return np.unique(np.concatenate(edges))


def gauss(starts, lengths):
    """Nodes and weights on each interval, both of shape (intervals, nodes)."""
    return starts[:, None] + lengths[:, None] * (NODES + 1) / 2, lengths[:, None] * WEIGHTS / 2


def sides(limit, times, solution):
    """Values and bounds, both of shape (times, rows), such that the limit is values <= bounds."""
    x = None if limit.C is None else solution.x(times)
    u = None if limit.D is None else solution.u(times)
    values, signed = band_values(limit, times, x, u), [(1, limit.upper)]
    if isinstance(limit, Ball):
        values = np.linalg.norm(values - limit.centre, axis=1, keepdims=True)
    else:
        signed.append((-1, limit.lower))
    bounds = [(sign, over(bound, times)) for sign, bound in signed if bound is not None]
    return (
        np.hstack([sign * values for sign, _ in bounds]),
        np.hstack(
            [np.broadcast_to(sign * bound.reshape(len(bound), -1), values.shape) for sign, bound in bounds]
        ),
    )


def excess_integral(plain, limit, solution, edges):
    """The integral of a limit's excess. Intervals in which the excess changes sign are cut until that is negligible."""
    start, end = limit.during or (0.0, plain.T)
    edges = np.union1d(edges[(edges >= start) & (edges <= end)], np.linspace(start, end, 201))
    starts, lengths, total, negligible = edges[:-1], np.diff(edges), 0.0, None
    for cuts_left in range(6, -1, -1):
        times, weights = gauss(starts, lengths)
        times = np.hstack([times, starts[:, None] + lengths[:, None] * [1e-6, 1 - 1e-6]])
        values, bounds = sides(limit, times.ravel(), solution)
        excess = (values - bounds).reshape(*times.shape, -1)
        parts = np.einsum("kj,kjr->k", weights, np.maximum(excess[:, :-2], 0))
        negligible = negligible or 1e-9 * parts.sum() + 1e-14 * (end - start) * np.abs(values).max()
        doubt = lengths * np.minimum(excess.max(axis=1), -excess.min(axis=1)).max(axis=1)
        kinked = (doubt > negligible) & (cuts_left > 0)
        total += parts[~kinked].sum()
        if not kinked.any():
            break
        starts = (starts[kinked, None] + lengths[kinked, None] * np.arange(8) / 8).ravel()
        lengths = np.repeat(lengths[kinked] / 8, 8)
    return total


def total_cost(plain, solution):
    """The declared cost, with the penalties of soft limits."""
    edges = steps(plain, solution.knots)
    times, weights = (part.ravel() for part in gauss(edges[:-1], np.diff(edges)))
    return float(
        weights @ running_cost(plain, times, solution.x(times), solution.u(times))
        + terminal_cost(plain, solution.x(plain.T))
        + sum(
            limit.penalty * excess_integral(plain, limit, solution, edges)
            for limit in plain.limits
            if limit.penalty
        )
    )


def worst_excess(plain, limit, solution, samples, scale):
    """The largest excess over the closed window: at the samples, at and just before each break, and near the peaks."""
    start, end = limit.during or (0.0, plain.T)
    times = np.unique(
        np.concatenate([samples, plain.breaks - 1e-10 * plain.T, np.linspace(start, end, 2001)])
    )
    times = times[(times >= start) & (times <= end)]
    values, bounds = sides(limit, times, solution)
    scale = scale(values, bounds)
    excess = ((values - bounds) / scale).max(axis=1)
    padded = np.pad(excess, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((excess >= padded[:-2]) & (excess >= padded[2:]))
    peaks = peaks[np.argsort(excess[peaks])[-50:]]
    closer = np.linspace(times[np.maximum(peaks - 1, 0)], times[np.minimum(peaks + 1, len(times) - 1)], 41)
    values, bounds = sides(limit, closer.ravel(), solution)
    return max(excess.max(), ((values - bounds) / scale).max())


def audit(plain, solution, least_size=1e-300, motion=None):
    """Errors against magnitudes, where ``least_size`` stands in for that of a state that stays at zero.

    Given the ``motion`` that is typical of each state and input, errors are against motions instead, so that
    neither a distant origin nor later growth excuses a miss.
    """
    edges = steps(plain, solution.knots)
    times, weights = gauss(edges[:-1], np.diff(edges))
    times = times.ravel()
    x, u = solution.x(times), solution.u(times)
    magnitudes = np.abs(np.hstack([x, u])).max(axis=0)
    n = x.shape[1]
    if motion is None:
        sizes = np.maximum(magnitudes[:n], least_size)
    else:
        motion = motion + ROUNDING_SHARE * magnitudes
        sizes = np.maximum(motion[:n], np.ptp(x, axis=0))

    slopes = product(plain.A, times, x) + product(plain.B, times, u)
    if plain.drift is not None:
        slopes = slopes + over(plain.drift, times)
    moves = np.einsum("kj,kjn->kn", weights, slopes.reshape(*weights.shape, n))
    defects = np.abs(np.cumsum(np.diff(solution.x(edges), axis=0) - moves, axis=0))
    summed = 0.0 if motion is None else ROUNDING_SHARE * plain.T * np.abs(at(plain.A, 0.0)) @ magnitudes[:n]

    def size_at(t):
        return (
            sizes
            if motion is None
            else np.maximum(motion[:n], np.abs(x[times <= t] - solution.x(t)).max(axis=0, initial=0))
        )

    misses = [
        abs(solution.x(t)[index] - value) / size_at(t)[index]
        for t, state in plain.stops.items()
        for index, value in enumerate(state)
        if value is not None
    ]
    for tie in plain.ties:
        miss = sum(C @ solution.x(t) for t, C in tie.terms.items()) - tie.value
        misses.append((np.abs(miss) / sum(np.abs(C) @ size_at(t) for t, C in tie.terms.items())).max())

    def scale(limit, values, bounds):
        if motion is None:
            reach = np.abs(sides(limit, times, solution)[0])
            return np.vstack([reach, np.abs(values), np.abs(bounds)]).max(axis=0)
        parts = ((limit.C, motion[:n]), (limit.D, motion[n:]))
        reach = sum(np.abs(at(M, 0.0)) @ part for M, part in parts if M is not None)
        reach = np.linalg.norm(reach) if isinstance(limit, Ball) else np.resize(reach, values.shape[1])
        return np.maximum(reach, np.ptp(values, axis=0))

    excesses = [
        worst_excess(plain, limit, solution, np.append(times, edges), functools.partial(scale, limit))
        for limit in plain.limits
        if not limit.penalty
    ]
    dynamics = (defects / (sizes + summed)).max()
    return Audit(
        dynamics, max(misses, default=0.0), max(excesses, default=-np.inf), total_cost(plain, solution)
    )


def unsound(plain, solution, negligible_cost=0.0, **options):
    """What the independent check holds against a solution that should be guaranteed, in words."""
    found = audit(plain, solution, **options)
    # Motions are the caller's and not the solution's, so a fair allowance can be a few times 1e-9 of them.
    allowed = 1e-9 if options.get("motion") is None else 1e-8
    checks = {
        "it is not guaranteed": solution.guaranteed,
        f"it departs from the dynamics by {found.dynamics:.1e}": found.dynamics <= 1e-8,
        f"it misses a waypoint or a link by {found.waypoints:.1e}": found.waypoints <= 1e-8,
        f"it exceeds a limit by {found.excess:.1e}": found.excess <= allowed,
        f"it costs {found.cost:.10g}, not {solution.cost:.10g}": abs(found.cost - solution.cost)
        <= 1e-7 * abs(solution.cost) + negligible_cost,
    }
    return [complaint for complaint, passed in checks.items() if not passed]


def assert_sound(plain, solution, **options):
    """The solution is guaranteed, and the independent check agrees."""
    complaints = unsound(plain, solution, **options)
    assert not complaints, complaints


def speaks_of_rounding(solution):
    return any("rounding" in assumption for assumption in solution.assumptions)


def false_bounds(solution, feasible_cost):
    """What is wrong with the lower bound and the gap, given the cost of any feasible trajectory."""
    cost, bound, gap = solution.cost, solution.lower_bound, solution.gap
    if bound is None:
        return [] if gap is None else [f"it has a gap of {gap:.1e} and no lower bound"]
    complaints = [
        f"its lower bound {bound:.10g} is above {whose} cost {value:.10g}"
        for whose, value in (("the planted", feasible_cost), ("its own", cost))
        if not bound <= value + 1e-7 * abs(value)
    ]
    width = max(cost - bound, 0.0)
    true = gap is not None and abs(max(gap, 0.0) * abs(cost) - width) <= 1e-6 * width + 1e-14 * abs(cost)
    if not true and not speaks_of_rounding(solution):
        complaints.append(f"its gap is {gap}, with a cost of {cost:.10g} and a lower bound of {bound:.10g}")
    return complaints
