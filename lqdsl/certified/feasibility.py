"""Whether any trajectory meets the constraints, with evidence either way."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified import programs
from lqdsl.certified.bracket import Safe
from lqdsl.certified.pins import Breach
from lqdsl.certified.programs import Relaxation
from lqdsl.certified.refinement import Breached, Budget, Refinement, Stalled, Start
from lqdsl.compiler import evidence
from lqdsl.compiler.evidence import Farkas
from lqdsl.compiler.program import Program
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import guess_scales
from lqdsl.compiler.solving import Iterate, Unsolved, solve_program
from lqdsl.compiler.transfer import transfer_scales
from lqdsl.compiler.workspace import Workspace
from lqdsl.model.standard import Squares, StandardForm
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise

_ENLARGEMENTS = (1e4, 1e8)  # of the units, to see whether a feasible trajectory is merely very large
_ROUGHLY = 1e-6  # in the first units: how well that trajectory must meet the rows
_SUSPECT = 300.0  # a solution this many times larger than the data suggest may stand for none
_GROWTH = 6.0  # of a certificate's radius when the cells are halved; in theory it is 16
_MOST_HALVINGS = 5
_STRICT, _QUICK = Budget(tol=1e-2, cells=4000, rounds=30), Budget(tol=1e-2, cells=400, rounds=12)


@attrs.frozen(eq=False)
class Certificate:
    """Checked multipliers that show a relaxation, and so the problem, to be infeasible."""

    program: Program
    relaxation: Relaxation
    farkas: Farkas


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


def _control_bounds(form: StandardForm) -> Floats:
    """A bound on each |u_j| over the whole horizon, from the limits on that input alone; else infinite."""
    sides = np.full((2, form.m), np.inf)
    for path in form.paths:
        matrix = path.rows.columns(slice(-1))
        if path.window != (0.0, form.horizon) or not matrix.is_constant:
            continue
        rows, offsets = (
            matrix.coefficients[0, 0],
            np.abs(path.rows.coefficients[..., -1]).sum(axis=1).max(axis=0),
        )
        if path.cone:  # it bounds each of its entries from both sides
            rows, offsets = (
                np.vstack([rows[0] + rows[1:], rows[0] - rows[1:]]),
                np.tile(offsets[0] + offsets[1:], 2),
            )
        for row, offset in zip(rows, offsets, strict=True):
            if np.count_nonzero(row) == 1 and (column := int(np.flatnonzero(row)[0])) >= form.n:
                side = (int(row[column] > 0), column - form.n)
                sides[side] = min(sides[side], offset / abs(row[column]))
    return np.asarray(sides.max(axis=0))


class _Search(Refinement):
    """Stops at the first safe trajectory, or at a certificate that there is none.

    A certificate shows that every feasible trajectory is larger than some radius. That settles the matter if
    the limits on the controls allow none so large, or if it is beyond what double precision can tell apart.
    Otherwise the cells are halved. If the problem is infeasible, only the mesh limits the radius, and it
    grows; if its solutions are merely large, the radius stays below their size on every mesh.
    """

    def __init__(self, workspace: Workspace, budget: Budget, start: Start | None, strict: bool) -> None:
        super().__init__(workspace, budget, start)
        self._strict = strict
        scales = transfer_scales(workspace, Layout(self.mesh(), self.start.scales))
        self.start = attrs.evolve(self.start, scales=scales)
        self._first_scales, self._halvings, self._radius, self._trusting = self.start.scales, 0, 0.0, False
        form = workspace.form
        self._most_effort = np.sqrt(form.horizon * workspace.space.input_weights @ _control_bounds(form) ** 2)

    def finished(self) -> bool:
        return self.bracket.safe is not None

    def worth_closing(self, estimate: float, target: float) -> bool:
        return True

    def doubts(self, lower: Iterate, relaxation: Relaxation) -> bool:
        effort = lower.survey.effort
        suspect = effort > _SUSPECT * self._first_scales.deviation and not self._trusting
        if not suspect and effort <= 2 * self._most_effort:
            return False
        before, radius = self._radius, self._weigh(lower, relaxation)
        self._trusting = self._trusting or 0 < radius < _GROWTH * before
        return not self._trusting and self._halve(lower.program)

    def unsolved(self, failure: Unsolved, relaxation: Relaxation) -> None:
        radius = self._weigh(failure, relaxation)
        if (self._halvings == 1 and self._enlarge(failure.program, relaxation)) or self._halve(
            failure.program
        ):
            return
        reason = "no certificate of infeasibility could be confirmed"
        if radius >= _SUSPECT:
            reason = f"any feasible trajectory is over {radius:.0e} times larger than the data suggest"
        raise Stalled(f"{failure}, and {reason}")

    def _halve(self, program: Program) -> bool:
        knots = program.layout.mesh.knots
        if self._halvings >= _MOST_HALVINGS or 2 * len(knots) > self.budget.cells:
            return False
        self._halvings += 1
        self.selection.use_every_row()
        self.start = Start(subdivide(knots, np.full(len(knots) - 1, 2)), self._first_scales)
        return True

    def _weigh(self, outcome: Iterate | Unsolved, relaxation: Relaxation) -> float:
        """Raise ``_Proven`` if the evidence is enough. Otherwise, return its radius in the first units.

        Unstable modes magnify the noise in late multipliers, which a conflict that comes early can do
        without. So for them, the first half of the horizon is tried too, then the first quarter, and so on.
        """
        layout, space = outcome.program.layout, self.workspace.space
        knots, unit = layout.mesh.knots, layout.scales.deviation / self._first_scales.deviation
        enough = evidence.CONCLUSIVE_RADIUS if self._strict else evidence.RADIUS
        if self._radius >= evidence.RADIUS / _GROWTH**2:
            enough = min(enough, max(evidence.RADIUS, _GROWTH * self._radius))
        enough /= unit
        if self.workspace.start_is_fixed:
            start = (self.workspace.known_start - layout.scales.centre) / layout.scales.spread[: layout.n]
            enough = max(enough, 2 * float(np.linalg.norm(start)))
            enough = min(
                enough,
                2 * float(np.hypot(np.linalg.norm(start), self._most_effort / layout.scales.deviation)),
            )
        self._radius = 0.0
        for halvings in range(1, len(knots).bit_length()):
            if (
                found := evidence.certificate(outcome, enough, relaxation.moments, open_loop=True)
            ) is not None:
                if found.exact or found.radius >= enough:
                    raise _Proven(Certificate(outcome.program, relaxation, found))
                self._radius = max(self._radius, found.radius * unit)
            if space.growth * space.horizon < 2 ** (halvings + 1):
                break
            early = self.outputs.inside(knots) & (knots[:-1, None] < space.horizon / 2**halvings)
            relaxation = programs.relaxation(layout, self.outputs, early, self.pins.at_knots(knots))
            outcome = solve_program(Program(self.workspace, relaxation.recipe))
        return self._radius

    def _enlarge(self, program: Program, relaxation: Relaxation) -> bool:
        """Go on in larger units, if the relaxation has a solution there."""
        core, layout = program.core, program.layout
        for factor in _ENLARGEMENTS:
            wider = attrs.evolve(
                relaxation.recipe, layout=Layout(layout.mesh, layout.scales.enlarged(factor))
            )
            if isinstance(larger := solve_program(Program(self.workspace, wider)), Iterate):
                x = (larger.z - layout.centre)[:-1] / layout.unit[:-1]
                if np.abs(x).max() > 1.0 and core.cones.violation(core.b - core.A @ x) < _ROUGHLY:
                    self.start = Start(layout.mesh.knots, larger.scales, larger.curve)
                    return True
        return False


def search(
    workspace: Workspace, seconds: float, knots: Floats | None = None, *, strict: bool = True
) -> Safe | Certificate | Breach | Stalled:
    """A safe trajectory of an energy form, evidence that it has none, or why neither was found.

    Unless ``strict``, it gives up sooner, and any certificate that reaches the least radius is enough.
    """
    start = None if knots is None else Start(knots, guess_scales(workspace))
    try:
        run = _Search(workspace, attrs.evolve(_STRICT if strict else _QUICK, seconds=seconds), start, strict)
        run.run()
    except _Proven as proof:
        return proof.certificate
    except Breached as breached:
        return breached.breach
    except Stalled as stall:
        return stall
    assert run.bracket.safe is not None
    return run.bracket.safe
