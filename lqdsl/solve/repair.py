"""Bringing a solver's answer onto its rows, to more digits than the solver gave."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats, Indices, Mask
from lqdsl.conic import Cones, ConicProgram
from lqdsl.errors import fall_back
from lqdsl.kernel.mesh import apply_each
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.saddle import projection
from lqdsl.settings import SETTINGS
from lqdsl.solve.session import Session
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.program import Program


def repairs(iterate: Iterate, session: Session) -> Iterator[Iterate]:
    """Nearby points that meet the rows better, the cheapest to find first."""
    yield (first := on_equalities(iterate))
    if iterate.program.instance.judge.declared.jumps is not None:
        fall_back("the samples by their recursion", "the solver's answer does not pass")
        yield _by_recursion(first)
    if "inputs" in iterate.program.blocks:
        fall_back("inputs at rest", "the solver's answer does not pass")
        yield at_rest(iterate)
    if (nearer := _on_all_rows(first, session)) is not None:
        yield on_equalities(nearer)


def _by_recursion(iterate: Iterate) -> Iterate:
    """A discrete system's samples, each right to the rounding of its own terms. One that already is so stays."""
    layout, z = iterate.program.layout, iterate.z.copy()
    form, judge, mesh = layout.instance.form, layout.instance.judge, layout.mesh
    assert form.hold is not None
    size, periods = judge.declared.n - judge.declared.variables, form.hold.periods(mesh.knots[:-1])
    samples, origin = layout.local[:-1, judge.columns[:size] + 1], (form.origin + np.zeros(form.n))[:size]
    for cell, step in enumerate(mesh.models.step[mesh.kinds]):
        later = cell and periods[cell] == periods[cell - 1]
        z[samples[cell]] = z[samples[cell - 1]] if later else z[layout.states[cell, :size]] + origin
        own, ends = z[layout.local[cell]], layout.states[cell + 1]
        stays = np.abs(z[ends] - step @ own) <= ROUNDING / 16 * (np.abs(step) @ np.abs(own))
        z[ends] = np.where(stays, z[ends], step @ own)
    return attrs.evolve(iterate, z=z)


def at_rest(iterate: Iterate) -> Iterate:
    """With each input that is near zero or a bound exactly there, as a limit without room or a cost of 0 needs."""
    layout, z = iterate.program.layout, iterate.z.copy()
    inputs = layout.deviations()
    idle = inputs[np.abs(z[inputs]) <= SETTINGS.resting * layout.unit[inputs]]
    places, values = _near_bounds(iterate.program, z, SETTINGS.resting, SETTINGS.resting)
    z[idle], z[places] = 0.0, values
    return on_equalities(attrs.evolve(iterate, z=z), np.append(idle, places))


def _near_bounds(program: Program, z: Floats, inside: float, outside: float) -> tuple[Indices, Floats]:
    """The inputs' coefficients that are within these shares of their unit of a bound, and those bounds."""
    rows = program.blocks.get("inputs")
    if rows is None:
        return np.zeros(0, np.intp), np.zeros(0)
    gains, places, offsets = rows.values[:, 0], rows.columns[:, 0], rows.values[:, -1]
    excess = (gains * z[places] + offsets) / (np.abs(gains) * program.layout.unit[places])
    near = (excess > -inside) & (excess <= outside) & ~rows.values[:, 1:-1].any(axis=1)
    # A soft bound may be passed, and putting an input on it after the projection would break the dynamics.
    near &= ((rows.sizes == 1) & (np.isinf(rows.penalties) | (inside > 0))).repeat(rows.sizes)
    return places[near], -offsets[near] / gains[near]


def moved(layout: Layout, z: Floats, step: Floats) -> Floats:
    """z after a step in the program's variables."""
    return np.asarray(z + layout.unit * np.append(step, 0.0))


def settled(program: Program, z: Floats) -> Floats:
    """z without the noise that a linear solve leaves around zero, and with each input inside its bounds.

    A bound of 0 allows no rounding at all, and neither do the dynamics of a state that never moves.
    """
    layout, z = program.layout, z.copy()
    inputs = layout.local[:-1, layout.n + 1 :].reshape(
        -1, layout.instance.form.m if layout.mesh.basis.terms else 1
    )
    for places, noise in ((layout.states, 1e-20), (inputs, 1e-15)):
        idle = (np.abs(z[places]) <= noise * layout.unit[places]) | (places == layout.one)
        z[places[:, idle.all(axis=0)]] = 0.0
    z[layout.one] = 1.0
    waited = _waiting(layout, z, inputs[np.logical_and.accumulate(idle)])
    # A state that leaves zero gradually is no noise, however small.
    if (waited == z).all() or _worst_jump(layout, waited) <= max(_worst_jump(layout, z), 1e-12):
        z = waited
    places, values = _near_bounds(program, z, 0.0, ROUNDING)
    z[places] = values
    return z


def _waiting(layout: Layout, z: Floats, idle: Indices) -> Floats:
    """Until it first leaves zero, a state has no size to excuse the noise. So there it follows its dynamics exactly."""
    mesh, z = layout.mesh, z.copy()
    waiting = np.logical_and.accumulate(np.abs(z[layout.states]) <= 1e-15 * layout.unit[layout.states])
    z[idle], z[layout.states[0, waiting[0]]], z[layout.one] = 0.0, 0.0, 1.0
    never = ~z[layout.states].any(axis=0)
    waiting &= ~never | _driven(layout, z, never)
    for cell in np.flatnonzero(waiting[1:].any(axis=1)):
        step, still = mesh.models.step[mesh.kinds[cell]], waiting[cell + 1]
        z[layout.states[cell + 1, still]] = step[still] @ z[layout.local[cell]]
    return z


def _driven(layout: Layout, z: Floats, asked: Mask) -> Mask:
    """Which of the asked states are moved by the others, however little, by terms that do not cancel."""
    if not asked.any():
        return asked
    mesh, local = layout.mesh, z[layout.local[:-1]]
    ends = apply_each(mesh.models.step, mesh.kinds, local)
    terms = apply_each(np.abs(mesh.models.step), mesh.kinds, np.abs(local))
    return np.asarray(asked & (np.abs(ends) > SETTINGS.noise * terms).any(axis=0))


def _worst_jump(layout: Layout, z: Floats) -> float:
    """The largest jump of a state at a knot, against that state's size so far."""
    ends, states = (
        apply_each(layout.mesh.models.step, layout.mesh.kinds, z[layout.local[:-1]]),
        z[layout.states],
    )
    sizes = np.maximum.accumulate(np.abs(states))[1:] + np.abs(ends) + 1e-300
    return float((np.abs(ends - states[1:]) / sizes).max())


def on_equalities(iterate: Iterate, fixed: Indices | None = None) -> Iterate:
    """The nearest point on the equalities. The residuals are taken in the user's units, where they are exact."""
    program, z, A, zero = iterate.program, iterate.z, iterate.program.core.A, iterate.program.core.cones.zero
    if fixed is not None:
        A = sparse.csr_array((A.data * ~np.isin(A.indices, fixed), A.indices, A.indptr), A.shape)
    firmness = np.full(
        zero, 1e6
    )  # only the dynamics may miss by more than rounding, and the last cell ends on its target
    firmness[program.places["dynamics"][: -program.layout.n]] = 1.0
    try:
        project = projection(A, firmness)
    except np.linalg.LinAlgError as error:
        fall_back("the answer as it is", error)
        return iterate
    for _ in range(3):
        z = _straightened(program.layout, z)
        z = moved(program.layout, z, project((program.values(z) / program.scales)[:zero]))
    return attrs.evolve(iterate, z=_straightened(program.layout, settled(program, z)))


def _straightened(layout: Layout, z: Floats) -> Floats:
    """z with one line over each period of a first-order hold. Its rows lose digits across a short cell."""
    if (hold := layout.instance.form.hold) is None or not hold.order:
        return z
    knots, z = layout.mesh.knots, z.copy()
    places = layout.local[:-1, layout.n + 1 :].reshape(len(knots) - 1, 2, -1)
    sampled = nearest(knots, hold.times)
    samples = np.vstack([z[places[:, 0]], z[places[-1:, 1]]])[sampled]
    lines = np.column_stack([np.interp(knots, knots[sampled], own) for own in samples.T])
    z[places[:, 0]], z[places[:, 1]] = lines[:-1], lines[1:]
    return z


def _on_all_rows(iterate: Iterate, session: Session) -> Iterate | None:
    """Magnify the residuals of the hard rows and solve for the shortest correction, as in iterative refinement."""
    program, cones = iterate.program, iterate.program.core.cones
    slack = program.slack(iterate.z) - program.aims / program.scales
    slack += np.where(np.isfinite(program.caps), cones.clip_dual(slack) - slack + 1.0, 0.0)
    if not (violation := cones.violation(slack)):
        return None
    fall_back("iterative refinement", f"the solver's answer misses its scaled rows by {violation:.1e}")
    zoom = min(1.0 / violation, SETTINGS.largest_zoom)
    size = program.core.variables
    nearest = ConicProgram(
        sparse.eye_array(size), np.zeros(size), program.core.A, _cut(cones, zoom * slack), cones
    )
    _, result = session.run(nearest)
    if not result.solved or result.x is None:
        return None
    return attrs.evolve(iterate, z=moved(program.layout, iterate.z, result.x / zoom))


def _cut(cones: Cones, slack: Floats) -> Floats:
    """The slack, cut down where it is large. Sliding a cone's apex closer, along its boundary, only shrinks it."""
    linear, most = slice(cones.zero, cones.zero + cones.nonnegative), SETTINGS.largest_slack
    slack[linear] = np.minimum(slack[linear], most)
    for block in cones.blocks():
        norm = np.linalg.norm(slack[block][1:])
        depth, shrink = slack[block.start] - norm, max(1.0, norm / most)
        slack[block] /= shrink
        slack[block.start] = norm / shrink + min(depth, most)
    return slack
