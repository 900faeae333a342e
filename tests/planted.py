"""Random problems built around a trajectory that is known to be feasible.

``python tests/planted.py COUNT [FIRST_SEED] [PROCESSES]`` solves that many, checks every claim, and counts how each
ended. Every other one mixes prices, fuel, peaks, sizes, budgets, rates, holds and a free time on a real plant
of ``campaigns``. Of the rest, half have the random matrices of this module, a quarter are those plants, and a
quarter are those plants with one such addition. Many have their cost multiplied by 1e-6 or 1e6.
"""

import attrs
import numpy as np
from audit import (
    assert_sound,
    band_values,
    false_bounds,
    running_cost,
    speaks_of_rounding,
    terminal_cost,
    unsound,
)
from campaigns import costs, planting, plants, runner
from plain import Band, Plain, at
from scipy import integrate, linalg

import lqdsl as lq

KINDS = ("plain", "unstable", "stiff", "uncontrollable", "varying", "free start")


def _dynamics(rng, kind, n, m, T):
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    A -= (
        np.linalg.eigvals(A).real.max()
        - (rng.uniform(2, 7) if kind == "unstable" else rng.uniform(-2, 1)) / T
    ) * np.eye(n)
    if kind == "stiff":
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)
        rates = np.where(rng.random(n) < 0.5, 10 ** rng.uniform(1, 4, n), 0.0)
        rates[-1] = 10 ** rng.uniform(2, 4)
        A, B = basis @ (A - np.diag(rates)) @ basis.T, basis @ (B * np.maximum(rates, 1)[:, None])
    if kind == "uncontrollable" and n > 1:
        moved = rng.integers(1, n)
        A[moved:, :moved], B[moved:] = 0.0, 0.0
        if rng.random() < 0.5:
            basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
            A, B = basis @ A @ basis.T, basis @ B
    return A, B


def planted(seed):
    """A problem, and the cost of a trajectory that meets all its constraints."""
    rng = np.random.default_rng(seed)
    kind, n, T = KINDS[seed % len(KINDS)], int(rng.integers(1, 9)), float(rng.uniform(0.5, 5))
    m = int(rng.integers(1, min(n, 3) + 1))
    A, B = _dynamics(rng, kind, n, m, T)
    drift, start = rng.normal(size=n) * (rng.random() < 0.3), rng.normal(size=n)

    # The control is the output of a small oscillator, so that constant data have an exact flow.
    first, second = rng.uniform(1, 8, 2) / T
    wave = linalg.block_diag([[0, first], [-first, 0]], [[0, second], [-second, 0]], [[0]])
    gains, phase = rng.normal(size=(m, 5)), np.array([0, 1, 0, 1, 1.0])
    flow = np.block([[A, B @ gains + np.outer(drift, np.eye(5)[4])], [np.zeros((5, n)), wave]])
    times = np.unique(np.concatenate([np.linspace(0, T, 1601), T * np.geomspace(1e-7, 0.02, 300)]))
    data = {"A": A, "B": B, "drift": drift}
    if kind == "varying":
        wobble = rng.normal(size=(n, n)) / n
        data["A"] = lambda t: A + np.sin(first * t) * wobble
        padded = np.pad(wobble, (0, 5))
        path = integrate.solve_ivp(
            lambda t, y: (flow + np.sin(first * t) * padded) @ y,
            (0, T),
            np.append(start, phase),
            "DOP853",
            times,
            rtol=1e-13,
            atol=1e-14,
        ).y.T
    else:
        path = linalg.expm(times[:, None, None] * flow) @ np.append(start, phase)
    x, u = path[:, :n], path[:, n:] @ gains.T

    stops = {0.0: [None if kind == "free start" and rng.random() < 0.6 else value for value in start]}
    for index in (len(times) - 1, int(rng.integers(600, len(times) - 200))):
        if rng.random() < 0.6:
            fixed = rng.random(n) < rng.uniform(0.2, 1.0)
            if fixed.any():
                stops[float(times[index])] = [
                    value if held else None for value, held in zip(x[index], fixed, strict=True)
                ]

    bands = []
    for _ in range(rng.integers(1, 4)):
        shape = rng.choice(["state", "state", "control", "mixed"])
        row = np.eye(n)[[rng.integers(n)]] if rng.random() < 0.5 else rng.normal(size=(1, n))
        band = Band(
            C=None if shape == "control" else row, D=None if shape == "state" else rng.normal(size=(1, m))
        )
        during = (
            tuple(times[np.sort(rng.choice(np.arange(300, len(times), 40), 2, replace=False))])
            if rng.random() < 0.25
            else None
        )
        inside = np.ones(len(times), bool) if during is None else (times >= during[0]) & (times <= during[1])
        values = band_values(band, times, x, u)[inside, 0]
        sway = 0.3 * np.ptp(values) * (rng.random() < 0.3)
        values = values - sway * np.sin(second * times[inside])
        margin = (np.ptp(values) + 1e-3 * np.abs(values).max()) * 10 ** rng.uniform(-3, -0.5)

        def bound(level, sway=sway):
            return (lambda t: level + sway * np.sin(second * t)) if sway else level

        lower = bound(values.min() - margin) if rng.random() < 0.6 else None
        bands.append(attrs.evolve(band, upper=bound(values.max() + margin), lower=lower, during=during))

    root = rng.normal(size=(n + m, n + m))
    weights = root @ root.T / (n + m)
    R = weights[n:, n:] + 10 ** rng.uniform(-2, 0) * np.eye(m)
    cost = {"R": R * 10 ** rng.uniform(-2, 0)}
    if rng.random() < 0.6:
        cost["Q"] = weights[:n, :n]
        if rng.random() < 0.3:
            cost |= {"R": R, "N": weights[:n, n:]}
        elif rng.random() < 0.4:
            cost["x_ref"] = rng.normal(size=n)
    if rng.random() < 0.3:
        cost["Qf"] = np.diag(rng.uniform(0, 3, n))
    if rng.random() < 0.3 and (kind != "free start" or "Q" in cost):
        cost["qf"] = rng.normal(size=n)
    plain = Plain(T=T, **data, **cost, stops=stops, bands=tuple(bands))
    value = integrate.simpson(running_cost(plain, times, x, u), x=times) + terminal_cost(plain, x[-1])
    assert at(plain.B, 0.0).shape == (n, m)
    return plain, float(value)


def outcome(seed):
    """Solve one problem and check every claim. Returns the reason for a shortfall, or None."""
    plain, planted_cost = planted(seed)
    try:
        solution, reason = plain.declare().solve(lq.Certified(time_limit=60)), None
    except lq.SolverError as error:
        solution, reason = error.solution, str(error)
    if solution is not None:
        assert_sound(plain, solution)
        assert solution.lower_bound is None or solution.lower_bound <= planted_cost + 1e-7 * abs(planted_cost)
    return reason


def drawn(seed):
    """The campaign's problem for a seed."""
    if seed % 2:
        return costs.drawn(seed)
    case, scale = _unmixed(seed // 2), (1e-6, 1e6, 1, 1, 1)[seed // 2 % 5]
    if isinstance(case, costs.Extended) or scale == 1:
        return case
    features = (*case.features, f"cost times {scale:g}")
    return attrs.evolve(
        case, plain=case.plain.in_units(cost=scale), cost=scale * case.cost, features=features
    )


def _unmixed(seed):
    """The matrices and the real plants take turns, six at a time."""
    kinds = (*KINDS, *plants.PLANTS)
    kind = kinds[seed % len(kinds)]
    if kind in KINDS:
        return planting.Planted(kind, *planted(seed))
    rng, (turn, place) = np.random.default_rng(seed), divmod(seed, 2 * len(kinds))
    if place >= len(kinds):
        added = list(costs.KINDS)[(turn + place) % len(costs.KINDS)]
        return costs.extended(added, plants.PLANTS[kind](rng), rng)
    return planting.planted_on(plants.PLANTS[kind](rng), rng, planting.some_features(rng))


def trial(seed, watch):
    """Solve the campaign's problem for a seed, and say how that ended and why."""
    case = drawn(seed)
    if isinstance(case, costs.Extended):
        return costs.judged(case, watch)
    try:
        with watch(case.kind, case.description):
            solution, shortfall = case.plain.declare().solve(lq.Certified(time_limit=runner.TIME_LIMIT)), None
    except lq.SolverError as error:
        solution, shortfall = error.solution, str(error)
    except (lq.InfeasibleError, lq.UnboundedError) as error:
        return runner.FALSE_CLAIM, f"{type(error).__name__}: {error}"
    if solution is None:
        return "no solution", shortfall
    complaints = unsound(case.plain, solution, negligible_cost=1e-16 * abs(case.cost), motion=case.motion)
    complaints += false_bounds(solution, case.cost)
    closed = solution.gap is not None and solution.gap <= 1e-6
    if not (shortfall or closed or speaks_of_rounding(solution)):
        complaints.append(f"it returned with a gap of {solution.gap}, and gave no reason")
    if complaints:
        return runner.FALSE_CLAIM, "; ".join(complaints)
    if shortfall:
        return "gap left", shortfall
    return (
        (runner.PASSED, "")
        if closed
        else ("rounding", f"gap {solution.gap}: {'; '.join(solution.assumptions)}")
    )


if __name__ == "__main__":
    runner.main(trial, __doc__)
