"""Minimising a program's Lagrangian under its equalities, even where it has no curvature."""

import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.compiler.program import Program
from lqdsl.conic import Cones
from lqdsl.kernel.chain import Chain
from lqdsl.numerics.saddle import SaddleSystem

# A direction with less scaled curvature than this is treated as having none.
_FLAT = 1e-7
# Along such a direction, a slope below this share of its terms is rounding.
_STATIONARY = 1e-10
_SETTLED = 1e-6  # after a Newton step this short, the linear solve's own error is below rounding
# That slope is charged as if the optimum were this many units away.
_RADIUS = 10.0
# Past this many e-foldings of a mode that nothing weighs, its curvature and its slope may be lost in rounding.
_RUNAWAY = 15.0
_SEED = 1e-10  # a multiplier that costs nothing to speak of, and is far above the rounding of a slope
_SLOPE_NOISE = 1e-15
_AMPLE = 100.0  # multipliers this many times a slope can absorb it


def _clip(program: Program, duals: Floats) -> Floats:
    """Into the dual cones, and below the penalties of the soft rows."""
    cones = program.core.cones
    duals = cones.clip_dual(duals)
    if (over := duals > program.caps).any():
        factors = np.ones(len(duals))
        factors[over] = program.caps[over] / duals[over]
        for block in cones.blocks():
            factors[block] = factors[block.start]
        duals *= factors
    return duals


def _runs_away(program: Program) -> bool:
    """Whether a control of next to no cost can move the final state a long way, by an unstable mode."""
    space = program.workspace.space
    if space.growth * space.horizon <= _RUNAWAY:
        return False
    if not space.costs_states:
        return True
    with np.errstate(all="ignore"):
        try:
            variance = Chain(program.layout.mesh, 0.0, space.form.tail).variance[-1]
        except np.linalg.LinAlgError:
            return True
        return not (np.abs(np.diag(variance)) <= np.exp(2 * _RUNAWAY) * space.units[: space.n] ** 2).all()


def minimise(program: Program, x: Floats, duals: Floats) -> tuple[Floats, Floats, float] | None:
    """The Lagrangian's minimiser under the equalities, the duals, and how much lower it may still go."""
    core, zero = program.core, program.core.cones.zero
    layout, duals, runaway = program.layout, _clip(program, duals), _runs_away(program)
    # A free start may have directions of zero cost, and so may an end that runs away. A spring there keeps the
    # system regular; the spring's own force is cancelled below, in all directions but those.
    springs = np.zeros(core.variables)
    springs[layout.states[0]] = not program.workspace.start_is_fixed
    if runaway:
        natural = (layout.scales.spread / program.workspace.space.units)[: layout.n] ** 2 / layout.scales.cost
        springs[layout.states[-1]] = np.minimum(natural, 1.0)
    (sprung,) = np.nonzero(springs)
    roots = np.sqrt(springs[sprung])
    try:
        system = SaddleSystem(core.P, springs, core.A, zero)
    except np.linalg.LinAlgError:
        return None
    pushes = np.zeros((core.variables + zero, len(sprung)))
    pushes[sprung, np.arange(len(sprung))] = roots
    responses = system.solve(pushes) if len(sprung) else pushes
    stretches = roots[:, None] * responses[sprung]
    compliance, axes = np.linalg.eigh((stretches + stretches.T) / 2)
    responses, flat = responses @ axes, compliance > 1 - _FLAT

    def newton(gradient: Floats, residual: Floats) -> Floats:
        step = system.solve(-np.concatenate([gradient, residual]))
        return np.asarray(
            step + responses[:, ~flat] @ (roots * step[sprung] @ axes[:, ~flat] / (1 - compliance[~flat]))
        )

    transposed, level = core.A.T, responses[: core.variables, flat]
    if runaway and flat.any():
        level = np.linalg.qr(level)[0].astype(float)
        duals = _clip(program, duals + _SEED * _blocking(program, level))
    for _ in range(3):
        duals = _flatten(program, x, duals, level) if flat.any() else duals.copy()
        step = newton(core.P @ x + core.q + transposed @ duals, (core.A @ x - core.b)[:zero])
        x = x + step[: core.variables]
        duals[:zero] += step[core.variables :]
        if np.abs(step).max() < _SETTLED:
            break

    # Where there is curvature, what is left of the gradient is worth its Newton decrement. Where there is
    # none, it must be rounding, or the Lagrangian has no minimum.
    gradient = core.P @ x + core.q + transposed @ duals
    slopes = np.abs(gradient @ level)
    if flat.any():
        terms = (abs(core.P) @ np.abs(x) + np.abs(core.q) + abs(core.A).T @ np.abs(duals)) @ np.abs(level)
        if not (slopes <= _STATIONARY * (1.0 + terms)).all():
            return None
        if runaway and not _absorbs(program, duals, level, slopes.sum() + _SLOPE_NOISE):
            return None
    decrement = abs(gradient @ newton(gradient, np.zeros(zero))[: core.variables])
    return x, duals, float(decrement + slopes.sum() * (np.abs(x).max() + _RADIUS))


def _blocking(program: Program, directions: Floats) -> Floats:
    """A weight on each inequality, from 0 to 1, for how fast these directions move it."""
    cones, rates = program.core.cones, np.linalg.norm(program.core.A @ directions, axis=1)
    rates[: cones.zero] = 0.0
    for block in cones.blocks():
        rates[block] = rates[block].sum() * (np.arange(block.stop - block.start) == 0)
    return np.asarray(rates / (rates.max() + 1e-300))


def _absorbs(program: Program, duals: Floats, directions: Floats, slope: float) -> bool:
    """Whether a small change of the multipliers could cancel any such slope along these directions.

    A runaway state may go arbitrarily far, so even a slope below rounding counts, unless limits hold it back.
    """
    rates = program.core.A @ directions
    weakest = np.linalg.eigvalsh(rates.T @ (_arrow(program.core.cones, duals) @ rates))[0]
    return bool(weakest > _AMPLE * slope * np.abs(rates).max())


def _arrow(cones: Cones, duals: Floats) -> sparse.csr_array:
    """The matrix that scales a change of the duals by their distance from the boundary of their cones."""
    diagonal = duals.copy()
    diagonal[: cones.zero] = 0.0
    rows, columns = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for block in cones.blocks():
        diagonal[block] = duals[block.start]
        rows.append(np.arange(block.start + 1, block.stop))
        columns.append(np.full(len(rows[-1]), block.start))
    below = np.concatenate(rows)
    edge = sparse.csr_array((duals[below], (below, np.concatenate(columns))), shape=(len(duals), len(duals)))
    return sparse.diags_array(diagonal) + edge + edge.T


def _flatten(program: Program, x: Floats, duals: Floats, directions: Floats) -> Floats:
    """Correct the multipliers so that the Lagrangian has no slope along these directions of zero cost."""
    core = program.core
    rates = core.A @ directions
    for _ in range(4):
        slopes = directions.T @ (core.P @ x + core.q) + rates.T @ duals
        room = np.where(
            np.isfinite(program.caps), 1 - duals / np.where(program.caps > 0, program.caps, 1.0), 1.0
        )
        scaled = room[:, None] * (_arrow(core.cones, duals) @ rates)
        duals = _clip(program, duals - scaled @ np.linalg.lstsq(rates.T @ scaled, slopes, rcond=1e-14)[0])
    return duals
