"""Bringing a solver's answer onto its rows, to more digits than the solver gave."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse

from lqdsl.compiler.solving import Iterate, run_backend
from lqdsl.conic import ConicProgram
from lqdsl.numerics.saddle import SaddleSystem

_LARGEST_ZOOM = 1e8  # residuals are magnified to 1, but never by so much that rounding shows
# The weight of a correction, small so that nearly dependent equalities outweigh the regularisation.
_GIVE = 1e-4
_LARGEST_SLACK = 1e3  # magnified slack is cut off here, to keep the program well scaled


def repairs(iterate: Iterate) -> Iterator[Iterate]:
    """Nearby points that meet the rows better, the cheapest to find first."""
    yield _on_equalities(iterate)
    if (nearer := _on_all_rows(iterate)) is not None:
        yield nearer
        yield _on_equalities(nearer)


def _on_equalities(iterate: Iterate) -> Iterate:
    program, x = iterate.program.conic, iterate.x
    size, zero = program.variables, program.cones.zero
    try:
        system = SaddleSystem(sparse.csr_array((size, size)), np.full(size, _GIVE), program.A, zero)
    except np.linalg.LinAlgError:
        return iterate
    for _ in range(2):
        x = x + system.solve(np.append(np.zeros(size), (program.b - program.A @ x)[:zero]))[:size]
    return attrs.evolve(iterate, x=x)


def _on_all_rows(iterate: Iterate) -> Iterate | None:
    """Magnify the residuals and solve for the shortest correction, as in iterative refinement."""
    program = iterate.program.conic
    cones, slack = program.cones, program.b - program.A @ iterate.x
    zoom = 1.0 / max(cones.violation(slack), 1.0 / _LARGEST_ZOOM)
    slack *= zoom
    linear = slice(cones.zero, cones.zero + cones.nonnegative)
    slack[linear] = np.minimum(slack[linear], _LARGEST_SLACK)
    for block in cones.blocks():  # sliding a cone's apex closer, along its boundary, only shrinks it
        norm = np.linalg.norm(slack[block][1:])
        depth, shrink = slack[block.start] - norm, max(1.0, norm / _LARGEST_SLACK)
        slack[block] /= shrink
        slack[block.start] = norm / shrink + min(depth, _LARGEST_SLACK)
    nearest = ConicProgram(
        sparse.eye_array(program.variables), np.zeros(program.variables), program.A, slack, cones
    )
    _, result = run_backend(iterate.program.workspace, nearest)
    return (
        attrs.evolve(iterate, x=iterate.x + result.x / zoom)
        if result.solved and result.x is not None
        else None
    )
