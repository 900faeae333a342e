"""What confines the trajectories that matter: caps from the limits, a storage function, and a regulator's bounds."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, optimize

from lqdsl.arrays import Floats, Mask
from lqdsl.check.dual import curvature_of
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.form.standard import StandardForm, Tail, breaks_of
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise, sample
from lqdsl.proving.multipliers import pseudoinverse, total_weight
from lqdsl.proving.statement import Json, Statement

_NODES = 33  # of each piece of the data, at which the growth is measured
_TAU = 1e-3  # of the Lagrangian's terms: the weight that stands in for an input's limits
_NOISES = (1e-6, 1e-2, 1e2)  # in the filter's equation, to try; more of it makes P rounder


def caps(form: StandardForm, column: int) -> list[Json]:
    """Bounds on both sides of one entry of [x; u], each by a row of a limit or else by a sum; or none at all."""
    found, constant = [], ~form.dynamics.coefficients.any(axis=(0, 1, 3))
    moving = np.append(~constant, np.ones(form.m, bool)) & (np.arange(form.n + form.m) != column)
    rows = list(_inequalities(form))
    for sign in (-1, 1):
        own = [
            (np.count_nonzero(sizes[moving]), np.count_nonzero(sizes), -np.ptp(window), name, y, window)
            for name, y, window, row, sizes in rows
            if sign * row[column] > 0
            and not sizes[moving & ((np.arange(len(moving)) >= form.n) | (column < form.n))].any()
        ]
        own.sort(key=lambda each: each[:3])
        sums = [{name: y.tolist()} for *_, name, y, _ in own]
        if not own or own[0][0] or not _cover([each[5] for each in own], form.horizon):
            whole = [each for each in rows if each[2] == (0.0, form.horizon)]
            if combined := _combination(
                whole, sign * np.eye(len(moving))[column], moving | (np.arange(len(moving)) == column)
            ):
                sums.insert(0, combined)
            elif not _cover([each[5] for each in own], form.horizon):
                return []
        found += [{"column": column, "sign": sign, "multipliers": each} for each in sums]
    return found


def _inequalities(form: StandardForm) -> Iterator[tuple[str, Floats, tuple[float, float], Floats, Floats]]:
    """The linear ones that the hard limits imply: name, multiplier, window, mean row, and its entries' sizes."""
    for path in form.paths:
        series, unit = path.rows.coefficients[..., :-1], np.eye(path.rows.shape[0])
        implied = np.vstack([unit[0], unit[0] + unit[1:], unit[0] - unit[1:]]) if path.cone else unit
        for y in implied if path.penalty is None else ():
            yield (
                path.name,
                y,
                path.window,
                (y @ series[:, 0]).mean(axis=0),
                np.abs(y @ series).max(axis=(0, 1)),
            )


def _cover(windows: list[tuple[float, float]], horizon: float) -> bool:
    reached = 0.0
    for start, end in sorted(windows):
        reached = max(reached, end) if start <= reached + 1e-11 * horizon else reached
    return reached >= horizon


def _combination(
    rows: list[tuple[str, Floats, tuple[float, float], Floats, Floats]], goal: Floats, columns: Mask
) -> Json:
    """The multipliers under which some inequalities add up to the goal in these columns, if there are any."""
    if not rows:
        return {}
    matrix = np.array([row[columns] for _, _, _, row, _ in rows])
    units = np.abs(matrix).max(axis=0) + 1e-300
    norms, goal = np.linalg.norm(matrix / units, axis=1) + 1e-300, np.sign(goal[columns])
    amounts, miss = optimize.nnls((matrix / units).T / norms, goal)
    found: dict[str, Floats] = {}
    for (name, y, *_), amount in zip(rows, amounts / norms, strict=True):
        if amount and miss < 1e-12:
            found[name] = found.get(name, 0.0) + amount * y
    return {name: y.tolist() for name, y in found.items()}


def scales(lagrangian: Lagrangian) -> tuple[Floats, float]:
    """About how far each entry of [x; u] moves, and how large the terms of the Lagrangian are."""
    form, y = lagrangian.tables.form, lagrangian.y[..., :-1]
    sizes = np.ptp(y, axis=(0, 1)) + 1e-3 * np.abs(y).max(axis=(0, 1))
    extent = np.abs(lagrangian.tables.box.extent).max(axis=0)
    sizes[form.n :] = np.where(np.isfinite(extent), np.maximum(extent, sizes[form.n :]), sizes[form.n :])
    gains = np.abs(form.dynamics.coefficients[..., :-1]).sum(axis=1).max(axis=0)
    lasting = 1 / (1 / form.horizon + lagrangian.tables.fastest)
    for _ in range(form.n):  # a state at rest counts by what could drive it
        sizes[: form.n] = np.maximum(sizes[: form.n], 1e-2 * lasting * gains @ sizes)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0), lagrangian.size or 1.0


def storage(
    statement: Statement, lagrangian: Lagrangian, kept: Mask, weak: Mask, free: Mask
) -> tuple[Json, float]:
    """P on the kept states, from the Riccati equation of a filter; and the exponent of its growth.

    W is above diag(Q, 0) and above diag(0, D), for its Schur complement Q, so half of each is there to be spent.
    The ``weak`` inputs get a weight τ in place of D. Time is in horizons here, and all else in its scale.
    """
    form, (sizes, cost) = lagrangian.tables.form, scales(lagrangian)
    n, T = form.n, form.horizon
    block: Any = (..., *np.ix_(kept, kept))
    data = [form.dynamics, *(each for term, _, _ in lagrangian.squares for each in (term.rows, term.weight))]
    breaks = np.unique(
        statement.snapped([*breaks_of(data, T), *(t for i in form.integrals for t in i.window)])
    )
    where, shares = (breaks[:-1], np.diff(breaks), chebyshev.lobatto(_NODES - 1)[0]), np.diff(breaks) / T
    W = total_weight(lagrangian, *where) * (sizes * sizes[:, None] * T / cost)
    F = sample(form.dynamics.columns(slice(-1)), *where) * (sizes / sizes[:n, None] * T)
    Q = (W[..., :n, :n] - W[..., :n, n:] @ pseudoinverse(W[..., n:, n:]) @ W[..., n:, :n])[block] / 4
    A, B, R = F[..., :n][block], F[..., kept, n:], np.where(weak, _TAU, weights(lagrangian) / 8)
    spread, found = (B / R) @ B.mT, []
    for P in _candidates(A, spread, Q, shares):
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(np.linalg.cholesky(P))
            rates = np.linalg.eigvalsh(inverse @ (A.mT @ P + P @ A + P @ spread @ P - Q) @ inverse.T)
            growth = (0.525 * rates[..., -1].clip(0.0) + 0.1 + 1e-11 * np.abs(rates[..., 0])).max(axis=1)
            # About the largest radius: from the free start and the curve's defects, and from the weak inputs.
            level = np.sqrt(P.diagonal()) @ np.where(free[kept], 1.0, 1e-6) + np.sqrt(
                _TAU * weak.sum() + 1e-12
            )
            exponent = float((growth * shares).sum())
            found.append(
                (
                    exponent + np.log(level * np.linalg.norm(inverse, axis=0).max(initial=1e-9)),
                    P,
                    growth,
                    exponent,
                )
            )
    _, P, growth, exponent = min(found, key=lambda each: np.nan_to_num(each[0], nan=np.inf))
    matrix = np.zeros((n, n))
    matrix[block] = P
    matrix *= cost / (sizes[:n] * sizes[:n, None])
    return {
        "matrix": ((matrix + matrix.T) / 2).tolist(),
        "growth": statement.series(Piecewise(breaks, (growth + 0 * shares)[:, None, None] / T)),
        "shifts": (np.where(weak, 2 * R * B.any(axis=(0, 1, 2)), -R) * cost / (sizes[n:] ** 2 * T)).tolist(),
    }, exponent


def weights(lagrangian: Lagrangian) -> Floats:
    """The least that each input's scale costs over the horizon, as a share of the Lagrangian's terms."""
    form, (sizes, cost) = lagrangian.tables.form, scales(lagrangian)
    return np.asarray(curvature_of(lagrangian).min(axis=0) * sizes[form.n :] ** 2 * form.horizon / cost)


def _candidates(A: Floats, spread: Floats, Q: Floats, shares: Floats) -> Iterator[Floats]:
    """For the mean of the data. The unstable modes are left to Q, or to the growth."""
    A, spread, Q = (
        np.tensordot(shares, M.mean(axis=1) + 0 * shares[:, None, None], 1) for M in (A, spread, Q)
    )
    identity = np.eye(len(A))
    yield identity / (1 + np.trace(spread))
    if not len(A):
        return
    rate = 1 + float(np.linalg.eigvals(A).real.max(initial=0.0))
    with warnings.catch_warnings(action="ignore"):
        reach = linalg.solve_continuous_lyapunov(A - rate * identity, -spread - _NOISES[0] * identity)
    units = np.sqrt(np.abs(reach.diagonal()))  # in which the equations below are balanced
    A, spread, Q = A * units / units[:, None], spread / (units * units[:, None]), Q * (units * units[:, None])
    values, vectors = np.linalg.eigh(Q)
    C, spread = vectors * np.sqrt(values * (values > 1e-12 * values.max())), (spread + spread.T) / 2
    found = []
    for noise, shift, seen in itertools.product(
        _NOISES, {1.0, rate if rate > 1.5 else 1.0}, {False, C.any()}
    ):
        F, driven = A - shift * identity, spread + noise * (identity + 1e-6 * np.diag(spread.diagonal()))
        with contextlib.suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
            X = (
                linalg.solve_continuous_are(F.T, C, driven, identity)
                if seen
                else linalg.solve_continuous_lyapunov(F, -driven)
            )
            found.append(np.linalg.inv(X) / (units * units[:, None]))
    yield from ((P + P.T) / 2 for P in found)


def regulator(form: StandardForm, tail: Tail) -> Json:
    """The cost to go P, moved both ways by a multiple of X, with F'X + XF = -diag(units) for the closed loop F."""
    P, K, F, n = (tail.value + tail.value.T) / 2, tail.gain, tail.closed_loop, form.n
    rows = [(term.rows.coefficients[0, 0, :, :-1], term.weight.coefficients[0, 0]) for term in form.squares]
    loop, W = np.vstack([np.eye(n), -K]), sum(C.T @ weight @ C for C, weight in rows)
    residual, terms = loop.T @ W @ loop + F.T @ P + P @ F, np.abs(F.T) @ np.abs(P)
    errors = 2 * np.abs(residual) + 8 * np.finfo(float).eps * (terms + terms.T)
    roots = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    X = linalg.solve_continuous_lyapunov(F.T, -np.diag(roots * (errors @ (1 / roots))))
    return {"gain": K.tolist(), "upper": (P + (X + X.T) / 2).tolist(), "lower": (P - (X + X.T) / 2).tolist()}
