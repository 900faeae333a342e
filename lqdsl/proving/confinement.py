"""What confines the trajectories that matter: caps from the limits, a storage function, and a regulator's bounds."""

import contextlib
import warnings
from collections.abc import Iterator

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
_WEIGHTLESS = 1e-6  # of the cost: an input whose whole range costs less is confined by its limits instead
_NOISES = (
    1e-4,
    1.0,
    1e4,
)  # in the filter's equation, to try; more of it makes P rounder, which varying data need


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
    statement: Statement, lagrangian: Lagrangian, kept: Mask, capped: Mask
) -> tuple[Json | None, float]:
    """P on the kept states, from the Riccati equation of a filter; and the exponent of its growth.

    W is above diag(Q, 0) and above diag(0, D), for its Schur complement Q, so half of each is there to be spent.
    Inputs without weight must be ``capped``, and are given a weight τ.
    """
    form, (sizes, cost) = lagrangian.tables.form, scales(lagrangian)
    n, T, data = (
        form.n,
        form.horizon,
        [each for term, _, _ in lagrangian.squares for each in (term.rows, term.weight)],
    )
    breaks = statement.snapped(breaks_of([form.dynamics, *data], T))
    breaks = np.unique([*breaks, *statement.snapped([t for each in form.integrals for t in each.window])])
    where = (breaks[:-1], np.diff(breaks), chebyshev.lobatto(_NODES - 1)[0])
    W = total_weight(lagrangian, *where) * (sizes * sizes[:, None] * T / cost)
    F = sample(form.dynamics.columns(slice(-1)), *where) * (sizes / sizes[:n, None] * T)
    D = curvature_of(lagrangian).min(axis=0) * sizes[n:] ** 2 * T / cost
    Q = (W[..., :n, :n] - W[..., :n, n:] @ pseudoinverse(W[..., n:, n:]) @ W[..., n:, :n])[..., kept, :][
        ..., kept
    ] / 4
    A, B, weak = (
        F[..., :n][..., kept, :][..., kept],
        F[..., kept, n:],
        (D == 0) | (capped & (D < _WEIGHTLESS)),
    )
    R = np.where(weak, _WEIGHTLESS, D / 8)
    spread, best = (B / R) @ B.mT, (np.inf, np.zeros(0), np.zeros(0))
    for P in _candidates(A, spread, Q, np.diff(breaks) / T):
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(np.linalg.cholesky(P))
            rise = inverse @ (A.mT @ P + P @ A + P @ spread @ P - Q) @ inverse.T
            rates = np.linalg.eigvalsh(rise)
            growth = (1.05 * rates[..., -1].clip(0.0) / 2 + 0.1 + 1e-11 * np.abs(rates[..., 0])).max(axis=1)
            score = (growth * np.diff(breaks) / T).sum() + np.log(
                (inverse**2).sum(axis=0).max() * P.max()
            ) / 4
            best = min(
                best,
                (score + np.log((inverse**2).sum(axis=0).max()) / 4, P, growth),
                key=lambda each: each[0],
            )
    if best[0] == np.inf:
        return None, np.inf
    matrix, growth = np.zeros((n, n)), best[2] + np.zeros(len(breaks) - 1)
    matrix[np.ix_(kept, kept)] = best[1]
    matrix *= cost / (sizes[:n] * sizes[:n, None])
    shifts = np.where(weak, 2 * R * B.any(axis=(0, 1, 2)), -R) * cost / (sizes[n:] ** 2 * T)
    written = statement.series(Piecewise(breaks, growth[:, None, None] / T))
    return {"matrix": ((matrix + matrix.T) / 2).tolist(), "growth": written, "shifts": shifts.tolist()}, best[
        0
    ]


def _candidates(A: Floats, spread: Floats, Q: Floats, shares: Floats) -> Iterator[Floats]:
    """For the mean of the data, and for some rates that leave more and more modes to the growth."""
    steady = A.shape[:2] == spread.shape[:2] == Q.shape[:2] == (1, 1)
    A, spread, Q = (
        np.tensordot(shares, M.mean(axis=1) + 0 * shares[:, None, None], 1) for M in (A, spread, Q)
    )
    identity, fastest = np.eye(len(A)), float(np.linalg.eigvals(A).real.max(initial=0.0))
    values, vectors = np.linalg.eigh(Q)
    C = vectors * np.sqrt(values * (values > 1e-12 * values.max(initial=0.0)))
    for rate in np.unique([1.0, 1 + fastest if fastest > 0.5 else 1.0]):
        for noise in _NOISES[: 1 if steady else None]:
            with (
                contextlib.suppress(ValueError, np.linalg.LinAlgError),
                warnings.catch_warnings(action="ignore"),
            ):
                driven = (spread + spread.T) / 2 + noise * (identity + 1e-6 * np.diag(spread.diagonal()))
                P = np.linalg.inv(linalg.solve_continuous_are((A - rate * identity).T, C, driven, identity))
                yield (P + P.T) / 2
    yield identity / (1 + np.trace(spread))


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
