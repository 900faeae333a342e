"""What confines the trajectories that matter: caps from the limits, a storage function, and a regulator's bounds."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import linalg, optimize

from lqdsl.arrays import Floats, Mask
from lqdsl.check.dual import curvature_of
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm, Tail, breaks_of
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise, sample
from lqdsl.proving.multipliers import pseudoinverse, total_weight
from lqdsl.proving.statement import Json, Statement

_NODES = 33  # of each piece of the data, at which the growth is measured
_TAU = 1e-3  # of the Lagrangian's terms: the weight that stands in for an input's limits
_NOISES = (1e-6, 1e-2, 1e2)  # in the filter's equation, to try; more of it makes P rounder


@attrs.frozen(eq=False)
class _Inequality:
    """A linear one that a hard limit implies, by this multiplier: its entries nearest to 0, and their sizes."""

    name: str
    multiplier: Floats
    window: tuple[float, float]
    row: Floats
    sizes: Floats


class Caps:
    """Bounds on single entries of [x; u], each by a row of a limit or else by a sum of several."""

    def __init__(self, form: StandardForm) -> None:
        self._form, self._all = form, []
        self._moving = np.append(form.dynamics.coefficients.any(axis=(0, 1, 3)), np.ones(form.m, bool))
        for path in (path for path in form.paths if path.penalty is None):
            series, unit = path.rows.coefficients[..., :-1], np.eye(path.rows.shape[0])
            for y in np.vstack([unit[0], unit[0] + unit[1:], unit[0] - unit[1:]]) if path.cone else unit:
                own = y @ series
                spread = np.abs(own[:, 1:]).sum(axis=1)
                low, high = (own[:, 0] - spread).min(axis=0), (own[:, 0] + spread).max(axis=0)
                row, sizes = np.clip(0.0, low, high), np.maximum(-low, high)
                self._all.append(_Inequality(path.name, y, path.window, row, sizes))

    def on(self, column: int, sign: int) -> list[Json]:
        """Those that bound one side at all times between them, the best first; or none.

        An input's may involve the states, and a moving state's those that are constant.
        """
        index, n = np.arange(len(self._moving)), self._form.n
        barred = (index != column) & (index >= n if column >= n else self._moving | ~self._moving[column])
        own = [each for each in self._all if sign * each.row[column] > 0 and not each.sizes[barred].any()]
        own.sort(key=lambda each: (np.count_nonzero(each.sizes[self._moving]), np.count_nonzero(each.sizes)))
        sums = [{each.name: each.multiplier.tolist()} for each in own] if self._cover(own) else []
        if not sums or np.count_nonzero(own[0].sizes[self._moving]) > 1:
            sums[:0] = self._combined(sign * (index == column), barred | self._moving | (index == column))
        return [{"column": column, "sign": sign, "multipliers": each} for each in sums]

    def _cover(self, some: list[_Inequality]) -> bool:
        reached, horizon = 0.0, self._form.horizon
        for start, end in sorted(each.window for each in some):
            reached = max(reached, end) if start <= reached + TIME_RESOLUTION * horizon else reached
        return reached >= horizon

    def _combined(self, goal: Floats, columns: Mask) -> list[Json]:
        """The multipliers under which some inequalities add up to the goal in these columns, if there are any."""
        steady = (each for each in self._all if (np.abs(each.row) == each.sizes).all())
        if not (whole := [each for each in steady if self._cover([each])]):
            return []
        matrix = np.array([each.row[columns] for each in whole])
        matrix /= np.abs(matrix).max(axis=0) + 1e-300
        norms = np.linalg.norm(matrix, axis=1) + 1e-300
        amounts, miss = optimize.nnls(matrix.T / norms, goal[columns].astype(float))
        if not miss < 1e-12:
            return []
        amounts = np.where(amounts > 1e-12, amounts / norms, 0.0)
        found: dict[str, Floats] = {}
        for index in np.flatnonzero(amounts):  # rounded, so that equal amounts cancel exactly
            amount, each = float(f"{amounts[index] / amounts.max():.13g}"), whole[index]
            found[each.name] = found.get(each.name, 0.0) + amount * each.multiplier
        return [{name: y.tolist() for name, y in found.items()}]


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
        with contextlib.suppress(np.linalg.LinAlgError):  # this candidate is not definite
            inverse = np.linalg.inv(np.linalg.cholesky(P))
            rates = np.linalg.eigvalsh(inverse @ (A.mT @ P + P @ A + P @ spread @ P - Q) @ inverse.T)
            highest, largest = (each.max(axis=(1, 2), initial=0.0) for each in (rates, np.abs(rates)))
            growth = 0.525 * highest + 0.1 + 1e-11 * largest  # half the rate of x'Px, with margins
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
