"""Whether any trajectory meets the constraints, with evidence either way."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.bracket import Safe
from lqdsl.certified.pins import Breach
from lqdsl.certified.programs import Relaxation
from lqdsl.certified.refinement import Breached, Budget, Refinement, Stalled, Start
from lqdsl.compiler import evidence
from lqdsl.compiler.program import Program
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import guess_scales
from lqdsl.compiler.solving import Iterate, Unsolved, solve_program
from lqdsl.compiler.workspace import Workspace
from lqdsl.model.standard import Squares, StandardForm
from lqdsl.numerics.piecewise import Piecewise

_ENLARGEMENTS = (1e4, 1e8)  # of the units, to see whether a feasible trajectory is merely very large
_SEARCH = Budget(tol=1e-2, cells=4000, rounds=25)


@attrs.frozen(eq=False)
class Certificate:
    """Checked multipliers that show a relaxation, and so the problem, to be infeasible."""

    program: Program
    relaxation: Relaxation
    multipliers: list[Floats]


class _Proven(Exception):
    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate


def energy_form(workspace: Workspace) -> StandardForm:
    """The same hard constraints, with the control's energy as the only cost."""
    form = workspace.form
    size = form.n + form.m + 1
    energy = Squares(
        Piecewise.constant(np.eye(size)[form.n : -1]),
        Piecewise.constant(np.diag(workspace.space.input_weights)),
    )
    return attrs.evolve(
        form,
        squares=(energy,),
        linear=Piecewise.constant(np.zeros(size)),
        point_costs=(),
        smooth_costs=(),
        paths=tuple(path for path in form.paths if path.penalty is None),
        tail=None,
    )


class _Search(Refinement):
    """Stops at the first safe trajectory, or at the first certificate that there is none."""

    def finished(self) -> bool:
        return self.bracket.safe is not None

    def worth_closing(self, estimate: float, target: float) -> bool:
        return True

    def unsolved(self, failure: Unsolved, relaxation: Relaxation) -> None:
        duals = evidence.certificate(failure, open_loop=True)
        program = failure.program
        # The certificate speaks of trajectories up to some size. Look for a larger one that refutes it.
        for factor in _ENLARGEMENTS:
            layout = Layout(program.layout.mesh, program.layout.scales.enlarged(factor))
            larger = solve_program(Program(self.workspace, attrs.evolve(relaxation.recipe, layout=layout)))
            if isinstance(larger, Iterate):
                x = (larger.z - program.layout.centre)[:-1] / program.layout.unit[:-1]
                slack = program.core.b - program.core.A @ x
                refutes = duals is None or (
                    duals @ slack > 0.1 * (duals @ program.core.b)
                    and program.core.cones.violation(slack)
                    < -0.1 * (duals @ program.core.b) / np.abs(duals).sum()
                )
                if refutes and np.abs(x).max() > 1.0:
                    self.start = Start(program.layout.mesh.knots, larger.scales, larger.curve)
                    return
        if duals is None:
            raise Stalled(f"{failure}, and no certificate of infeasibility could be confirmed")
        raise _Proven(Certificate(program, relaxation, program.multipliers(duals)))


def search(
    workspace: Workspace, seconds: float, knots: Floats | None = None
) -> Safe | Certificate | Breach | Stalled:
    """A safe trajectory of an energy form, evidence that it has none, or why neither was found."""
    start = None if knots is None else Start(knots, guess_scales(workspace))
    run = _Search(workspace, attrs.evolve(_SEARCH, seconds=seconds), start)
    try:
        run.run()
    except _Proven as proof:
        return proof.certificate
    except Breached as breached:
        return breached.breach
    except Stalled as stall:
        return stall
    assert run.bracket.safe is not None
    return run.bracket.safe
