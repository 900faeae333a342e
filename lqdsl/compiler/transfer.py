"""The size of the smallest trajectory through the equality waypoints, however ill-conditioned they are."""

import numpy as np

from lqdsl.compiler.program import Program, Recipe
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import Scales
from lqdsl.compiler.solving import Iterate
from lqdsl.compiler.workspace import Workspace

_RANK = 1e-13  # of the strongest direction: anything weaker is the rounding of an uncontrollable one
_REACHED = 1e-3  # of the targets: a larger miss means that they are out of reach
_MOST_GROWTH = 10.0  # e-foldings of an unstable mode, beyond which an open-loop simulation says nothing
_MOST_NUMBERS = 20_000_000


def transfer_scales(workspace: Workspace, layout: Layout) -> Scales:
    """The layout's units, raised to those of that trajectory if there is one.

    Steering a long chain of integrators can take 1e9 times the effort that the data suggest. A solver sees the
    square of that ratio and calls it infeasible; least squares on the functionals themselves does not.
    """
    from scipy.sparse.linalg import spsolve_triangular

    program = Program(workspace, Recipe(layout, []))
    core, later = program.core, layout.states[1:].ravel()
    steps, stops = slice(len(later)), slice(len(later), core.cones.zero)
    if not 0 < (stops.stop - stops.start) * core.variables <= _MOST_NUMBERS:
        return layout.scales
    dynamics, chain = core.A[steps], core.A[steps][:, later].tocsr()
    with np.errstate(over="ignore", invalid="ignore"):
        # Eliminate x_1 to x_N, which leaves the waypoints as rows on x_0 and the deviations.
        costates = spsolve_triangular(chain.T.tocsr(), core.A[stops][:, later].T.toarray(), lower=False)
        rows, targets = (
            core.A[stops].toarray() - (dynamics.T @ costates).T,
            core.b[stops] - core.b[steps] @ costates,
        )
        rows[:, later] = 0.0
        norms = np.linalg.norm(rows, axis=1) + 1e-100
    if not np.isfinite(norms.sum() + targets.sum()):
        return layout.scales
    x = np.linalg.lstsq(rows / norms[:, None], targets / norms, rcond=_RANK)[0].astype(float)
    if np.abs(rows @ x - targets).max() > _REACHED * np.abs(core.b[stops]).max():
        return layout.scales
    effort = float(np.linalg.norm(x[layout.deviations()]))
    if effort <= 1.0:
        return layout.scales
    if workspace.space.growth * workspace.space.horizon > _MOST_GROWTH:
        return layout.scales.enlarged(effort)
    x[later] = spsolve_triangular(chain, core.b[steps] - dynamics @ x, lower=True)
    return layout.scales.widened(Iterate(program, "", x, None).scales)
