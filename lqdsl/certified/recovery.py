"""What to try when a relaxation has no solution."""

from collections.abc import Callable

import attrs
import numpy as np

from lqdsl.certificates.infeasibility import search
from lqdsl.certificates.rays import unbounded
from lqdsl.certified.state import Run, State
from lqdsl.check.metrics import Metrics
from lqdsl.conic import Status
from lqdsl.errors import SolverError, fall_back
from lqdsl.numerics.intervals import subdivide
from lqdsl.solve.scaling import measure
from lqdsl.solve.session import Unsolved
from lqdsl.solve.smooth import solve
from lqdsl.transcription.recipes import Recipes


def look_for_certificate(run: Run, state: State) -> State:
    """Prove the problem infeasible, or take the mesh and the units of a trajectory that meets its relaxation."""
    instance, run.searched = run.instance, True
    found = search(instance, run.session, state.knots, state.scaling)
    run.proof, run.difficulty = found.proof, found.doubt or run.difficulty
    if found.nearest is None:
        return state
    # Its pieces need not follow the cost's data. They are only a guide to the cost's size.
    metrics = Metrics(attrs.evolve(instance.form, smooth_costs=()), found.nearest.curve)
    scaling = measure(instance, metrics, metrics.cost, found.nearest.program.layout.scaling)
    knots = np.union1d(state.knots, found.nearest.program.layout.mesh.knots)
    return attrs.evolve(state, knots=knots, scaling=scaling)


def _no_margins(run: Run, state: State) -> State:
    return attrs.evolve(state, aimed=False)


def _certificate(run: Run, state: State) -> State:
    return attrs.evolve(look_for_certificate(run, state), aimed=True)


def _finer_mesh(run: Run, state: State) -> State:
    return attrs.evolve(state, knots=subdivide(state.knots, np.full(len(state.knots) - 1, 2)))


# Each is tried on top of those before it.
ATTEMPTS: tuple[tuple[str, Callable[[Run, State], State]], ...] = (
    ("no margins", _no_margins),
    ("a certificate, or a feasible trajectory's units", _certificate),
    ("a finer mesh", _finer_mesh),
)


def recover(run: Run, state: State, failure: Unsolved) -> State:
    """The next attempt's state. It raises ``SolverError`` when there is none left."""
    if failure.result.status is Status.LIMIT and run.session.backend is not None and run.history:
        raise SolverError(str(failure))
    if unbounded(failure) is not None:
        # The restriction's rays are the problem's own. If it has none, the mesh let this one through.
        recipes = Recipes(failure.program.layout)
        upper = solve(run.session, recipes.restriction(recipes.candidates))
        if isinstance(upper, Unsolved) and (error := unbounded(upper)) is not None:
            found = search(run.instance, run.session, state.knots, state.scaling)
            if found.proof is None and found.doubt is None:
                raise error
    for count, (name, attempt) in enumerate(ATTEMPTS[state.failures :], state.failures + 1):
        if attempt is not _no_margins or failure.program.aims.any():
            fall_back(name, failure)
            return attrs.evolve(attempt(run, state), failures=count)
    raise SolverError(str(failure))
