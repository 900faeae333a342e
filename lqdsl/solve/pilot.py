"""The optimum under the equalities alone: one linear solve, which gives the first units and may be the answer."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import fall_back
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.saddle import SaddleSystem
from lqdsl.settings import SETTINGS
from lqdsl.solve import scaling
from lqdsl.solve.repair import moved, settled
from lqdsl.transcription.functionals import moment_rows
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout, Scaling
from lqdsl.transcription.program import Program, Recipe
from lqdsl.transcription.rows import Rows, equalities


@attrs.frozen(eq=False)
class Pilot:
    """Where a solve starts from.

    Attributes:
        answer: The optimum under the equalities alone, if it seems to keep the limits.
    """

    knots: Floats
    scaling: Scaling
    answer: Iterate | None = None


def first_knots(instance: Instance, most: int) -> Floats:
    """A coarse mesh of at most ``most`` cells, if the events allow. It is graded beside a short interval."""
    events, horizon = instance.events, instance.form.horizon
    length = horizon / min(SETTINGS.first_cells, max(most + 2 - len(events), 1))
    knots = subdivide(events, np.ceil((events[1:] - events[:-1]) / length - 1e-9).clip(1).astype(np.intp))
    while len(knots) < most // 2:
        lengths = knots[1:] - knots[:-1]
        (late,) = np.nonzero(lengths[1:] > SETTINGS.grading**2 * lengths[:-1])
        (early,) = np.nonzero(lengths[:-1] > SETTINGS.grading**2 * lengths[1:])
        if not 0 < len(late) + len(early) <= SETTINGS.first_cells:
            break
        added = [
            knots[late + 1] + lengths[late + 1] / SETTINGS.grading,
            knots[early + 1] - lengths[early] / SETTINGS.grading,
        ]
        knots = np.sort(np.concatenate([knots, *added]))
    return knots


def on_equalities_alone(recipe: Recipe, *, rough: bool = False) -> Iterate | None:
    """The optimum of a program without its inequalities, or ``None`` if it has none that can be found.

    A ``rough`` one is good for units, but not for verification.
    """
    program = Program(recipe)
    core, layout, zero = program.core, program.layout, program.core.cones.zero
    size = float(core.P.diagonal().max()) or 1.0
    spring = 0.0 if layout.instance.start_is_fixed else 1e-14 * size  # a free start may be left undecided
    # A target that takes a huge control needs the second give; redundant targets need the first.
    for give in (1e-13, 1e-60):
        try:
            system = SaddleSystem(core.P, np.full(core.variables, spring), core.A, zero, give / size)
        except np.linalg.LinAlgError as error:
            fall_back("scale factors from the data", error)
            return None
        z, y, worth = layout.centre, np.zeros(core.rows), program.cost_unit / program.scales[:zero]
        slope, missed, extent = core.q, -core.b[:zero], 0.0
        for _ in range(4):
            step, change = system.solve(-slope, -missed)
            z, y[:zero], last = moved(layout, z, step), y[:zero] + change * worth, np.abs(step).max()
            missed, extent = (program.values(z) / program.scales)[:zero], max(extent, last)
            if rough and last <= 1e-4 * extent:
                break
            slope = ((program.cost_gradient(z) + program.transposed(y)) * layout.unit)[
                :-1
            ] / program.cost_unit
        if last <= 1e-4 * extent + 1e-12 and np.abs(missed).max() <= 1e-9 * max(extent, 1.0):
            return Iterate(program, "", settled(program, z), y)
    return None


def fly(instance: Instance, mesh: Mesh) -> Pilot:
    """The first units of a problem, from trajectories that take a linear solve each."""
    if not instance.space.definite:
        return Pilot(mesh.knots, scaling.guess(instance, saturated=True))
    guessed, constraints = scaling.guess(instance), instance.constraints
    layout = Layout(instance, mesh, guessed)
    exact = not mesh.basis.terms or instance.form.hold is not None  # the mesh holds the true optimum
    if (free := on_equalities_alone(Recipe(layout, {}), rough=not exact)) is None:
        return Pilot(mesh.knots, guessed)
    metrics = free.metrics
    excess = constraints.excess(
        chebyshev.at_lobatto(4, mesh.basis.degree) @ constraints.along(free.curve, mesh.basis.degree)
    )
    excess = excess.max(axis=1)
    excess[~constraints.inside(mesh.breaks)] = -np.inf
    motion = constraints.by_limit(
        constraints.magnitudes @ (metrics.highest.max(axis=0) - metrics.lowest.min(axis=0))
    )
    if (rows := _worst_misses(free, excess, motion)) is not None:
        metrics = (on_equalities_alone(Recipe(layout, {"misses": rows}), rough=True) or free).metrics
    inputs = np.maximum(metrics.highest, -metrics.lowest).max(axis=0)[instance.form.n :]
    if (inputs > SETTINGS.suitable * (np.abs(instance.box.extent).max(axis=0) + 1e-3 * guessed.inputs)).any():
        return Pilot(
            mesh.knots, scaling.guess(instance, saturated=True)
        )  # nothing within the limits is like it
    measured = scaling.measure(instance, metrics, metrics.cost, guessed)
    safe = (excess <= SETTINGS.noise * measured.ranges(instance)).all() and not instance.form.smooth_costs
    return Pilot(mesh.knots, measured, free if safe else None)


def _worst_misses(free: Iterate, excess: Floats, motion: Floats) -> Rows | None:
    """An equality for each hard limit that this trajectory misses by more than it moves, where that is worst."""
    layout, constraints = free.program.layout, free.program.instance.constraints
    mesh, (limits,) = layout.mesh, np.nonzero((excess.max(axis=0) > motion) & constraints.hard)
    if not len(limits):
        return None
    chosen = np.zeros((mesh.cells, constraints.count), bool)
    chosen[mesh.piece_cells[excess[:, limits].argmax(axis=0)], limits] = True
    rows = moment_rows(layout, chosen)
    rows = rows.only(rows.origin.orders == 1)
    condition, place = rows.conditions
    g = rows(free.z) * (place > 0)  # a cone counts along the direction in which it is missed
    weights = np.where(place > 0, g / (np.sqrt(np.bincount(condition, g * g))[condition] + 1e-300), 1.0)
    return equalities(rows.columns[rows.heads], np.add.reduceat(weights[:, None] * rows.values, rows.heads))
