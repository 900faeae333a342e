"""Multipliers under which the Lagrangian has no slope in the states, to rounding.

Nothing bounds how far the optimum's states are from ours, so any slope in them that is more than the rounding of
its own terms would void a bound. A slope in the inputs is different: their weight or their limits absorb it.
"""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.errors import fall_back
from lqdsl.numerics.saddle import SaddleSystem
from lqdsl.solve.repair import moved, settled
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.program import Program

_SLACKS = (1e-6, 1e-3)  # a multiplier gives way in inverse proportion to its scaled slack, within these
_REGULARISATION = 1e-13  # of the largest curvature


def admissible(program: Program, y: Floats) -> Floats:
    """The multipliers, raised into their cones and cut down to the penalties of the soft conditions."""
    y = program.core.cones.clip_dual(y)
    if (over := y > (caps := program.penalties(y))).any():
        factors = np.where(over, caps, 1.0) / np.where(over, y, 1.0)
        y = y * factors[_heads(program)]
    return y


def _heads(program: Program) -> np.ndarray:
    """The first row of each row's cone."""
    cones = program.core.cones
    sizes = np.concatenate([np.ones(cones.zero + cones.nonnegative, np.intp), cones.second_order]).astype(
        np.intp
    )
    return np.repeat(np.cumsum(sizes) - sizes, sizes)


def slope(program: Program, z: Floats, y: Floats, weight: float, *, magnitudes: bool = False) -> Floats:
    """The gradient in z of ``weight * cost + y'g``, for a weight of 1 or 0; or the sum of its terms' magnitudes."""
    gradient = program.transposed(y, magnitudes=magnitudes)
    return gradient + (program.cost_gradient if weight else program.budget_gradient)(z, magnitudes=magnitudes)


def polished(iterate: Iterate, weight: float, spared: Indices | None = None) -> Iterate:
    """After Newton steps towards no slope, but in the ``spared`` variables, which stay as they are.

    Each multiplier changes in proportion to its own room.
    """
    program, layout, core = iterate.program, iterate.program.layout, iterate.program.core
    zero, to_scaled = core.cones.zero, program.scales / program.cost_unit
    z, first = iterate.z, admissible(program, iterate.duals)
    duals, heads = first * to_scaled, _heads(program)
    slack = np.maximum(program.slack(z), 0.0) * (np.bincount(heads, minlength=len(heads)) == 1)
    room = (1 - first / (program.penalties(first) + 1e-300)).clip(0.0)
    factors = (room / np.clip(slack * (weight > 0), *_SLACKS))[heads] * (np.arange(core.rows) >= zero)
    # The row of an integral would fill the matrix, so it borders it as an equality that gives way.
    long = program.places.get("integrals", heads[:0])
    long = long[(duals * factors)[long] > 0]
    firm, gives = np.append(np.arange(zero), long), 1 / (duals * factors)[long]
    factors[long] = 0.0
    (tails,) = np.nonzero(heads != np.arange(core.rows))
    edge = sparse.csr_array(((duals * factors)[tails], (tails, heads[tails])), shape=(core.rows,) * 2)
    response = ((sparse.diags_array(duals[heads] * factors) + edge + edge.T) @ core.A).tocsr()
    curved = program.has_squares and not weight
    curvature = (
        (program.budget_curvature(program.cost_unit) if curved else weight * core.P) + core.A.T @ response
    ).tocsr()
    size = (float(core.P.diagonal().max()) if weight else 1e-3 * float(curvature.diagonal().max())) or 1.0
    moving = np.ones(core.variables)
    moving[[] if spared is None else spared] = 0.0
    springs = np.where(moving, _REGULARISATION, 1 / _REGULARISATION) * size
    try:
        system = SaddleSystem(
            curvature,
            springs,
            core.A[firm] if len(long) else core.A,
            len(firm),
            np.append(np.full(zero, 1e-16 / size), gives),
        )
    except np.linalg.LinAlgError as error:
        fall_back("the multipliers as they are", error)
        return iterate
    y, others = first, np.arange(core.rows) >= len(program.places["dynamics"])
    for _ in range(4):
        gradient = (slope(program, z, y, weight) * layout.unit)[:-1] / program.cost_unit
        step, change = system.solve(-gradient * moving, np.zeros(len(firm)))
        z = moved(layout, z, step) if weight or curved else z
        y = y + response @ step / to_scaled
        y[firm] += change / to_scaled[firm]
        # What the steps have all but cancelled is meant to be zero, and as rounding it would leave a slope.
        negligible = 1e-12 * np.abs(first) + 1e-25 * np.abs(duals).max() / to_scaled
        y = admissible(program, np.where((np.abs(y) <= negligible)[heads] & others, 0.0, y))
    return attrs.evolve(iterate, z=settled(program, z), y=y)


def _unbalanced_instants(program: Program, z: Floats, y: Floats) -> Indices:
    """The rows of each instant whose own control has a slope. Nothing absorbs that, so their multipliers must go."""
    slopes, terms = (
        slope(program, z, y, 0.0, magnitudes=both)[program.layout.controls] for both in (False, True)
    )
    (sloped,) = np.nonzero(~(np.abs(slopes) <= ROUNDING * terms).all(axis=1))
    variables = program.instance.controls.variables[program.blocks["instants"].conditions[0]]
    return program.places["instants"][np.isin(variables, sloped)]


def _holding_the_start(program: Program, left: Floats) -> Floats:
    """More multipliers for the hard bounds on the start alone, which take up as much of this slope as they can."""
    from scipy.optimize import nnls

    core, first, free = program.core, program.layout.states[0], program.instance.fixed[0.0].free
    rows, extra = np.arange(core.cones.zero, core.cones.zero + core.cones.nonnegative), np.zeros(core.rows)
    rows = rows[(core.A.indices[core.A.indptr[rows + 1] - 1] <= first[-1]) & np.isinf(program.caps[rows])]
    rows = rows[np.diff(core.A.indptr)[rows] > 0]
    loads = (
        core.A[rows][:, first].toarray() * program.scales[rows, None] / program.layout.unit[first]
    ) @ free
    if loads.any() and np.isfinite(size := np.abs(left @ free).max()):
        extra[rows] = size * nnls(loads.T, -left @ free / size)[0]
    return extra


def with_exact_costates(iterate: Iterate, weight: float) -> Iterate | None:
    """The same point with costates that obey their recursion; ``None`` if a free start is left with a slope.

    A costate that obeys it to rounding stays, since the recursion magnifies rounding along unstable modes.
    """
    program, layout, z = iterate.program, iterate.program.layout, iterate.z
    mesh, n, y = layout.mesh, layout.n, admissible(program, iterate.duals)
    costates, flows = y[program.places["dynamics"]].reshape(-1, n), mesh.models.step[:, :, :n].mT
    y[program.places["dynamics"]] = 0.0
    if layout.controls.size:
        y[_unbalanced_instants(program, z, y)] = 0.0
    loads, pull = slope(program, z, y, weight), np.zeros(n)
    careful = (
        not program.instance.start_is_fixed or not weight or layout.instance.space.growth > 1 / mesh.knots[-1]
    )
    if careful:
        terms = ROUNDING * slope(program, z, y, weight, magnitudes=True)
        own_terms, magnitudes, carried = terms[layout.states], ROUNDING * np.abs(flows), np.zeros(n)
    own = loads[layout.states]
    for cell, kind in zip(range(mesh.cells - 1, -1, -1), mesh.kinds[::-1].tolist(), strict=True):
        exact = own[cell + 1] + pull
        if careful:
            rounding = own_terms[cell + 1] + carried
            stays = (np.abs(exact - costates[cell]) <= rounding) & (exact != 0)
            exact = np.where(stays, costates[cell], exact)
            dropped = np.where(np.abs(exact) <= rounding / 2, exact, 0.0)  # it is zero to rounding
            exact -= dropped
            carried = magnitudes[kind] @ (np.abs(exact) + np.abs(dropped) / ROUNDING)
        costates[cell] = exact
        pull = flows[kind] @ exact
    y[program.places["dynamics"]] = costates.ravel()

    # The multipliers of the waypoints at 0 take up the slope at the start, as far as they fix it.
    start, left = program.instance.fixed[0.0], own[0] + pull
    if start.free.size:
        later = np.zeros(n)  # the rounding of the later loads, which dies out or grows as they do
        for cell in range(mesh.cells - 1, -1, -1):
            later = flows[mesh.kinds[cell]] @ (later + np.copysign(own_terms[cell + 1], later))
        rounding = own_terms[0] + carried + np.abs(later)
        if not (np.abs(left @ start.free) <= rounding @ np.abs(start.free)).all():
            extra = _holding_the_start(program, left)
            y, left = y + extra, left + program.transposed(extra)[layout.states[0]]
            rounding += ROUNDING * program.transposed(extra, magnitudes=True)[layout.states[0]]
        if not (np.abs(left @ start.free) <= rounding @ np.abs(start.free)).all():
            return None
    if len(start.entries):
        y[program.places["equalities"][start.entries]] -= left @ start.inverse
    return attrs.evolve(iterate, y=y) if np.isfinite(y).all() else None
