"""Before the first round: the basis, the first mesh and units, and the answers that need no round at all."""

import numpy as np

from lqdsl.certified.state import Run, State
from lqdsl.certified.working_set import solve_relaxation
from lqdsl.errors import SolverError, fall_back
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.settings import SETTINGS
from lqdsl.solve import pilot
from lqdsl.solve.scaling import measure
from lqdsl.solve.session import Session, Unsolved
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout, Scaling
from lqdsl.transcription.program import Recipe
from lqdsl.transcription.recipes import Recipes


def library_for(instance: Instance) -> CellLibrary:
    """Polynomial controls, unless R is definite and the representer basis does what they cannot.

    That is to follow a long horizon of ringing or unstable modes in few cells, and to bound a cost whose
    curvature in u the states can take away.
    """
    space, polynomials = instance.space, instance.controls_basis()
    if not space.definite or instance.form.hold is not None or instance.form.integrals:
        return polynomials
    long = space.horizon > SETTINGS.long_horizon * polynomials.basis.longest
    least = instance.tables.curvature(space.breaks)
    flat = (least <= 1e-3 * space.constant * space.input_weights).any()
    return instance.representers(SETTINGS.moments) if long or flat else polynomials


def first_pilot(instance: Instance, session: Session, most_cells: int) -> pilot.Pilot:
    """The first mesh and units."""
    form, limited = instance.form, instance.constraints.count or instance.form.integrals
    unlimited = instance.space.definite and not limited and form.hold is None
    library = instance.representers() if unlimited else library_for(instance)
    most = most_cells if library.basis.terms else min(most_cells, len(instance.events) + 6)
    mesh = library.mesh(pilot.first_knots(instance, most), most_cells, session.check_time)
    return pilot.fly(instance, mesh)


def within_limits(instance: Instance, first: pilot.Pilot) -> Scaling:
    """Better units than the pilot's, which ignores the limits: from a default backend's relaxation on its mesh."""
    if first.answer is not None:
        return first.scaling
    try:
        recipes = Recipes(Layout(instance, library_for(instance).mesh(first.knots), first.scaling))
        lower = solve_relaxation(Session(None), recipes, first=True, every_row=False)
    except SolverError as error:
        fall_back("the pilot's units", error)
        return first.scaling
    if isinstance(lower, Unsolved):
        fall_back("the pilot's units", lower)
        return first.scaling
    return measure(instance, lower.iterate.metrics, lower.iterate.cost, first.scaling)


def is_alike(previous: Instance, instance: Instance, last: State) -> bool:
    """Whether the state in which one problem ended is a better start for another than its own pilot."""
    if (
        last.masses is None
        or not np.array_equal(previous.events, instance.events)
        or instance.form.hold is not None
    ):
        return False
    if previous.constraints.count != instance.constraints.count or not library_for(instance).basis.terms:
        return False
    moved = np.abs(instance.known_start - previous.known_start) / last.scaling.sizes[: instance.form.n]
    bound = (
        last.masses[: previous.constraints.count] @ last.scaling.ranges(previous)
        > SETTINGS.noise * last.scaling.cost
    )
    return bool(bound and moved.max() <= SETTINGS.nearby)


def try_without_limits(run: Run, free: Iterate, scaling: Scaling) -> None:
    """If no limit binds, the optimum under the equalities alone is the answer. The representer basis has it exactly."""
    instance = run.instance
    exact: Iterate | None = free
    if free.program.layout.mesh.basis.terms and instance.form.hold is None:
        knots = pilot.first_knots(instance, min(run.goal.cells, len(instance.events) + 6))
        mesh = instance.representers().mesh(knots, run.goal.cells, run.session.check_time)
        exact = pilot.on_equalities_alone(Recipe(Layout(instance, mesh, scaling), {}))
    if exact is not None and run.bracket.offer_trajectory(exact).guaranteed:
        run.bracket.offer_multipliers(exact, exact.cost - 1e-3 * run.target(exact.cost))
        run.record(exact.program.layout.mesh.cells)
