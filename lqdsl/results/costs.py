"""The cost of a trajectory, term by term."""

import collections
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from lqdsl.arrays import Floats
from lqdsl.form.standard import PathRows, Squares, StandardForm, Tail
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import chebyshev, enclosure
from lqdsl.numerics.piecewise import Piecewise

_BATCH = 256  # pieces at once
_UNEXPLAINED = 1e-7  # of the terms' sizes; a smaller difference from the total is rounding


def smooth_terms(form: StandardForm, trajectory: Trajectory) -> dict[str, float]:
    """The terms that call the user's functions, and so cannot be left for later."""
    return {c.term: c.function(trajectory(np.array(c.time))[: form.n]) for c in form.smooth_costs}


def cost_terms(
    form: StandardForm, trajectory: Trajectory, total: float, smooth: dict[str, float]
) -> dict[str, float]:
    """Each term by name. They add up to the total: whatever no term explains is called ``"other"``."""
    terms: dict[str, float] = collections.defaultdict(float)
    for square in form.squares:
        terms[square.term] += _running_square(square, trajectory.curve)
        if form.tail is not None:
            terms[square.term] += _tail_square(square, form.tail, trajectory)
    for name, row in form.linear_terms.items():
        nodes, weights = chebyshev.gauss((trajectory.curve.degree + row.degree) // 2 + 1)
        for starts, lengths in _pieces(trajectory.curve, row):
            terms[name] += float(lengths @ _applied(row, trajectory.curve, starts, lengths, nodes) @ weights)
    for cost in form.point_costs:
        y = np.append(trajectory(np.array(cost.time))[: form.n], 1.0)
        terms[cost.term] += float((cost.rows @ y) @ cost.weight @ (cost.rows @ y) + cost.linear @ y)
    terms.update(smooth)
    for name, fuel in form.fuels.items():
        terms[name] += _excess_area(fuel, trajectory.curve)
    for path in form.paths:
        if path.penalty is not None:
            terms[f"penalty of {path.name}"] += path.penalty * _excess_area(path, trajectory.curve)
    terms.pop("", None)
    rest = total - sum(terms.values())
    if abs(rest) > _UNEXPLAINED * sum(map(abs, terms.values())):
        terms["other"] += rest
    return dict(terms)


def _pieces(
    curve: Piecewise, *data: Piecewise, window: tuple[float, float] = (0.0, np.inf)
) -> Iterator[tuple[Floats, Floats]]:
    """Batches of starts and lengths of the intervals on which the curve and the data are polynomials."""
    breaks = np.concatenate([curve.breaks, window, *(each.breaks for each in data)])
    breaks = np.unique(breaks.clip(window[0], min(window[1], curve.breaks[-1])))
    for first in range(0, len(breaks) - 1, _BATCH):
        batch = breaks[first : first + _BATCH + 1]
        yield batch[:-1], np.diff(batch)


def _applied(rows: Piecewise, curve: Piecewise, starts: Floats, lengths: Floats, nodes: Floats) -> Floats:
    """``rows @ [x; u; 1]``, of shape (intervals, nodes, *rows.shape[:-1])."""
    weights, offsets = (rows.columns(part).on(starts, lengths, nodes) for part in (np.s_[:-1], np.s_[-1:]))
    return np.asarray(
        np.einsum("ps...v,psv->ps...", weights, curve.on(starts, lengths, nodes)) + offsets[..., 0]
    )


def _running_square(square: Squares, curve: Piecewise) -> float:
    nodes, weights = chebyshev.gauss(curve.degree + square.rows.degree + square.weight.degree // 2 + 1)
    total = 0.0
    for starts, lengths in _pieces(curve, square.rows, square.weight):
        r = _applied(square.rows, curve, starts, lengths, nodes)
        total += (
            lengths @ np.einsum("psi,psij,psj->ps", r, square.weight.on(starts, lengths, nodes), r) @ weights
        )
    return float(total)


def _tail_square(square: Squares, tail: Tail, trajectory: Trajectory) -> float:
    """Under u = -Kx the term is x'Wx, whose integral is x'Px with A'P + PA + W = 0 for the closed loop A."""
    rows = square.rows.coefficients[0, 0, :, :-1] @ np.vstack([np.eye(trajectory.n), -tail.gain])
    P = scipy.linalg.solve_continuous_lyapunov(
        tail.closed_loop.T, -rows.T @ square.weight.coefficients[0, 0] @ rows
    )
    x = trajectory.curve(np.array(trajectory.end))[: trajectory.n]
    return float(x @ P @ x)


def _excess_area(path: PathRows, curve: Piecewise) -> float:
    count, total = curve.degree + path.rows.degree + 1, 0.0
    for starts, lengths in _pieces(curve, path.rows, window=path.window):
        g = chebyshev.from_gauss(count) @ _applied(
            path.rows, curve, starts, lengths, chebyshev.gauss(count)[0]
        )
        for member in [g] if path.cone else np.split(g, g.shape[2], axis=2):
            total += float(lengths @ enclosure.positive_areas(member))
    return total
