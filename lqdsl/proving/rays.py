"""Farkas rays in the columns of the lifted form, also where the solve has found its own by another way."""

import math

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.judge import Judge
from lqdsl.check.presolve import Contradiction
from lqdsl.form.evidence import Certificate, Evidence, Measure
from lqdsl.form.feasibility import Elimination, free_input
from lqdsl.form.standard import StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times, nearest
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.proving.multipliers import Explicit

_DEGREE = 16  # of the costate, over a step in which no mode grows by more than e


def without_pivot(form: StandardForm, pivot: int, found: Explicit) -> Explicit:
    """From a ray of the form in which this state has become an input, to one of the form itself."""
    elimination, free, n = Elimination(form, pivot), free_input(form), form.n
    assert free is not None
    column, lift = (
        form.dynamics.coefficients[0, 0, :, n + free],
        elimination.rows(np.eye(n + form.m + 1))[:-1, :-1],
    )
    project = np.delete(np.eye(n) - np.outer(column / column[pivot], np.eye(n)[pivot]), pivot, axis=0)
    breaks, degree = found.inputs.breaks, max(found.inputs.degree, found.states.degree)
    parts = [part.series(breaks[:-1], np.diff(breaks), degree) for part in (found.states, found.inputs)]
    y, points = np.concatenate(parts, axis=2) @ lift.T, dict(found.points)
    for point in form.points:
        if point.name in points:  # the new rows are combinations of the old, and so are their offsets
            units = [attrs.evolve(point, offset=unit) for unit in np.eye(len(point.offset))]
            points[point.name] = (
                np.array([elimination.point(unit).offset for unit in units]) @ points[point.name]
            )
    return attrs.evolve(
        found,
        states=Piecewise(breaks, y[..., :n]),
        inputs=Piecewise(breaks, y[..., n:]),
        costate=Piecewise(found.costate.breaks, found.costate.coefficients @ project),
        points=points,
    )


def outright(judge: Judge) -> Certificate | None:
    """For waypoints that break a limit, or that leave the state on it and bound to cross it."""
    presolve, form, events = judge.tables.presolve, judge.form, judge.tables.events
    if (found := presolve.contradiction() or presolve.forced_crossing()) is None:
        return None
    path, knot = form.paths[found.path], int(nearest(events, np.array(found.time)))
    sides = [
        side
        for side in (1, -1)
        if path.window[0] < found.time + 2 * side * judge.tables.resolution < path.window[1]
    ]
    if not found.outward:
        rays = [_ray(judge, found, side, 0.0) for side in sides]
        return next((ray for ray in rays if judge.refutes(Evidence(ray=ray))), rays[0])
    # The crossing shows after a step. With unbounded inputs no step is short enough, so the shortest is the best.
    room = {
        side: min(abs(events[knot + side] - events[knot]) / 2, 1 / (judge.tables.fastest + 1e-300))
        for side in sides
    }
    steps = [(side, room[side] / 4**k) for k in range(20) for side in sides]
    rays = [_ray(judge, found, side, step) for side, step in steps if step > 1e2 * judge.tables.resolution]
    return next((ray for ray in rays if judge.refutes(Evidence(ray=ray))), None) or max(
        rays[-len(sides) :], key=lambda ray: _excess(form, found, ray), default=None
    )


def _excess(form: StandardForm, found: Contradiction, ray: Certificate) -> float:
    path = form.paths[found.path]
    (time,), (mass,) = ray.paths[path.name].times, ray.paths[path.name].masses
    state = ray.states[nearest(ray.curve.breaks, time)]
    return float(mass @ path.rows(time) @ np.concatenate([state, np.zeros(form.m), [1.0]]))


def _flow(matrix: Floats, start: Floats, first: float) -> Floats:
    """The series of exp((s - first) matrix) @ start for s from 0 to 1."""
    terms = [start]
    for _ in range(_DEGREE):
        terms.append(matrix @ terms[-1])
    nodes, to_series = chebyshev.lobatto(_DEGREE)
    powers = (nodes[:, None] - first) ** np.arange(1, _DEGREE + 1) / [
        math.factorial(k + 1) for k in range(_DEGREE)
    ]
    series = to_series @ (powers @ terms[1:])
    series[0] += start
    return np.asarray(series)


def _ray(judge: Judge, found: Contradiction, side: int, step: float) -> Certificate:
    """A mass on the limit, one step to this side, and the costate that carries it to the waypoints."""
    form, path, n = judge.form, judge.form.paths[found.path], judge.form.n
    y = np.concatenate([found.state, np.zeros(form.m), [1.0]])
    g, mass = found.rows @ y, np.eye(path.rows.shape[0])[found.place]
    if path.cone:
        mass[1:] = g[1:] / (np.linalg.norm(g[1:]) + 1e-300)
    load, time = ((mass if path.cone else np.ones(1)) @ found.rows)[:n], found.time + side * step
    breaks = add_times(judge.tables.events, np.array([time]), judge.tables.resolution)
    curve, costate = (np.zeros((len(breaks) - 1, _DEGREE + 1, width)) for width in (n + form.m, n))
    curve[:, 0], states = y[:-1], np.tile(found.state, (len(breaks), 1))
    if step:
        knot = int(nearest(breaks, np.array(time)))
        piece, later = knot - (side > 0), float(side > 0)
        flow = np.pad(form.dynamics.coefficients[0, 0], ((0, form.m + 1), (0, 0))) * np.diff(breaks)[piece]
        curve[piece], costate[piece] = (
            _flow(flow, y, 1 - later)[:, :-1],
            _flow(-flow[:n, :n].T, side * load, later),
        )
        states[knot] = chebyshev.basis(np.array(later), _DEGREE) @ curve[piece, :, :n]
        load = side * chebyshev.basis(np.array(1 - later), _DEGREE) @ costate[piece]
    fixing = [
        point
        for point in form.points
        if point.sense == "equal"
        and point.controls is None
        and np.abs(point.times - found.time).max() <= judge.tables.resolution
    ]
    rows = np.vstack([point.matrices.sum(axis=0) for point in fixing] + [np.zeros((0, n))])
    norms = np.linalg.norm(rows, axis=1) + 1e-300
    multipliers = -np.linalg.lstsq((rows / norms[:, None]).T, load)[0] / norms
    parts = np.split(multipliers, np.cumsum([len(point.offset) for point in fixing], dtype=int))
    measure = Measure(0, np.zeros((0, 1, len(mass))), np.array([time]), np.array([side]), mass[None])
    points = {point.name: own for point, own in zip(fixing, parts, strict=False)}
    return Certificate(
        Piecewise(breaks, curve), states, Piecewise(breaks, costate), {path.name: measure}, points
    )
