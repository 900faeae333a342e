"""A controller's steps among keep-outs.

Each step searches for planes on the prepared program. They become conditions like those of any other limit, with
the tube's margins, and the plan is guaranteed only if it meets them.
"""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.check.controller.conditions import conditions_of
from lqdsl.check.controller.step import Check
from lqdsl.check.controller.tube import ObserverErrors, Pulses, SampledTube
from lqdsl.check.keepout import behind_planes
from lqdsl.check.outer import OuterJudge
from lqdsl.conic import ConicProgram
from lqdsl.conic.discovery import candidates
from lqdsl.conic.prepared import prepare
from lqdsl.control.family import form_at, refuse_crossed_bounds, with_rates
from lqdsl.control.planner import WIDER
from lqdsl.control.programs import FIXED, MARGIN
from lqdsl.control.steps import StepOptions, Stepper
from lqdsl.errors import InfeasibleError, SolverError, fall_back
from lqdsl.form.evidence import Choices, Evidence
from lqdsl.form.record import Conditions, ControllerRecord
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import Answer
from lqdsl.model.data.checks import naming
from lqdsl.model.lowering.binding import Template
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.outer.detour import Detour
from lqdsl.outer.planes import NODES, Obstacles
from lqdsl.outer.rounds import Finding
from lqdsl.outer.solve import packed
from lqdsl.results.findings import Statistics
from lqdsl.results.solution import Solution
from lqdsl.transcription.controls import trajectory_of

_GAIN = 1e-3  # of the cost: turning the planes for less than this is left to the next steps
_ESCAPE = 1e4  # the price of a unit of depth in a region, where a plan cannot stay out

Weights = dict[str, Piecewise]  # the planes of each region, as ``behind_planes`` takes them


class AvoidingStepper(Stepper):
    """A ``Stepper`` for a problem with regions."""

    def __init__(
        self, template: Template, record: ControllerRecord | None, options: StepOptions, *, continuing: bool
    ) -> None:
        super().__init__(template, record, options, continuing=continuing)
        self._last: tuple[Floats, Weights] | None = None
        if record is None or self.planner is None:
            return
        form, stages, feedback = template.form, record.stages, self.planner.feedback
        self._planner, self._stages, self._lift = self.planner, stages, feedback.solve(feedback.J.toarray())
        # The state at each node of each piece, on its stage's [s; u; 1], and what v does to it.
        self._maps = np.einsum(
            "jt,ptnc->pjnc", chebyshev.basis(NODES, stages.shapes.shape[1] - 1), stages.shapes[:, :, : form.n]
        )
        self._columns = stages.columns(stages.periods)
        self._moves = self._maps[..., :-1] @ self._lift[self._columns][:, None]
        self._tube: SampledTube | None = None
        if (observer := record.observer) is not None and record.feedback is not None:
            self._period, tracked = Pulses(form, stages).period, np.isfinite(observer.errors[:, 0])
            errors = ObserverErrors(form, stages, self._period, observer.gain, tracked, observer.decay)
            core = np.asarray(record.feedback.any(axis=0))
            for part in (part for region in form.regions for part in region.parts):
                core[: form.n] |= part.rows.coefficients[..., : form.n].any(axis=(0, 1, 2))
            self._tube = SampledTube(stages, errors, record.feedback, core)

    def __call__(self, theta: Floats, last: Floats | None) -> tuple[Solution | Floats, bool]:
        """As for any problem. The planes of the step before, moved on by a period, are the fallback."""
        with naming("Controller.step"):
            refuse_crossed_bounds(self._template, theta)
        with np.errstate(all="ignore"):
            free = None
            if self.planner is not None and not self.in_full:
                form, (free, passed) = self._bound(theta), self.planner.cheapest(theta)
                if free is not None and passed and (y := self._outside(form, theta, free, last)) is not None:
                    return y, True
            if self._options.recover and not self.in_full:
                return self._least_inside(theta, free, last), False
            fall_back("a full solve", "the prepared program gave no way round")
            try:
                plan = self._solved(theta)
            except (InfeasibleError, SolverError):
                if not self._options.recover:
                    raise
                return self._least_inside(theta, None, last), False
        if self._options.robust:
            names = ", ".join(repr(region.name) for region in self._template.form.regions)
            raise SolverError(
                f"no plan was found that keeps the tube's margins and the terminal set, and avoids KeepOut {names}. "
                "Try a longer horizon, or recover=True"
            )
        return plan, plan.guaranteed

    def solution(self, y: Floats, seconds: float) -> Solution:
        """A plan of the prepared program, verified in full behind its planes."""
        stages, program, theta = self._stages, self._planner.program, y[self._stages.size :]
        if self._last is not None and self._last[0] is y:
            weights = self._last[1]
        else:
            obstacles = self._obstacles(self._bound(theta), theta)
            weights = obstacles.series(obstacles.planes(self._states(y)))
        form = form_at(self._template, self._options.places, theta, continuing=self._continuing)
        statistics = Statistics(program.conic.variables, program.conic.rows, 0.0, 0.0)
        curve = with_rates(form, stages.curve(y[: stages.size]))
        judge = OuterJudge(form, Choices(planes=weights))
        evidence = Evidence(trajectory_of(judge.safe, curve), stages.times, choices=judge.choices)
        answer = Answer(evidence, program.backend.name, statistics)
        found = Finding(judge, answer, judge.verdict(evidence, bounded=False), evidence)
        return packed(found, "Controller", seconds, 0.0)

    def _bound(self, theta: Floats) -> StandardForm:
        """The regions at these values of the parameters, without the other constraints."""
        form = self._template.with_values(
            [theta[place] for place in self._options.places.parameters.values()]
        )
        return attrs.evolve(form, paths=(), points=(), fuels={}, peaks=(), integrals=())

    def _states(self, y: Floats) -> Floats:
        return np.asarray(
            (self._maps[..., :-1] @ y[self._columns][:, None, :, None])[..., 0] + self._maps[..., -1]
        )

    def _obstacles(self, form: StandardForm, theta: Floats) -> Obstacles:
        if (tube := self._tube) is None:
            return Obstacles(form.regions, form.n, self._stages.breaks, np.zeros(1), None)
        stages, pieces = self._stages, np.arange(len(self._stages.periods))

        def retreat(rows: Floats) -> Floats:
            """By the normal at the end of each piece."""
            ends = rows[..., -1, :].reshape(-1, len(pieces), form.n)
            normals = np.einsum("rpn,pnc->rpc", ends, self._maps[:, -1, :, :-1]).reshape(-1, stages.width)
            table = tube.margins(normals, len(stages.times)).reshape(-1, *ends.shape[:2], 2)
            own = table[stages.periods, :, pieces] @ [1.0, theta[self._options.places.fade]]
            return np.asarray((own.T + self._period.support(ends)).reshape(*rows.shape[:-2], 1))

        return Obstacles(form.regions, form.n, stages.breaks, np.zeros(1), retreat)

    def _outside(self, form: StandardForm, theta: Floats, free: Floats, last: Floats | None) -> Floats | None:
        """A plan that passes every check, given the cheapest that ignores the regions."""
        for weights in self._proposals(form, theta, free, last):
            if (y := self._in_front(self._conditions(form, weights), theta, free)) is not None:
                self._last = (y, weights)
                return y
        return None

    def _proposals(
        self, form: StandardForm, theta: Floats, free: Floats, last: Floats | None
    ) -> Iterator[Weights]:
        """New planes; those with the old ones on the first periods, which the start has all but fixed; the old ones."""
        obstacles, unmoved = (
            self._obstacles(form, theta),
            self._states(self._planner.feedback.plan(theta, None)),
        )

        def sketch(cells: Indices, rows: Floats) -> tuple[float, Floats] | None:
            gains = -np.einsum("cjn,cjnv->cjv", rows[..., :-1], self._moves[cells]).reshape(
                -1, self._lift.shape[1]
            )
            found = self._solve(
                theta, gains, (np.vecdot(rows[..., :-1], unmoved[cells]) + rows[..., -1]).ravel(), 0.0
            )
            return None if found is None else (found[0], self._states(found[1]))

        search, fresh = Detour(obstacles, sketch), None
        start = search.start(0.0, self._states(free))
        if (way := search.best(start, _GAIN)) is not None:
            yield (fresh := obstacles.series(way.planes))
        if self._last is None or self._last[0] is not last:
            return
        fall_back("the last planes", "new ones gave no safe plan")
        old = {name: self._moved_on(weights) for name, weights in self._last[1].items()}
        if fresh is not None:
            early = (self._stages.periods <= self._stages.memory + 1)[:, None, None]
            yield {
                name: Piecewise(new.breaks, np.where(early, old[name].coefficients, new.coefficients))
                for name, new in fresh.items()
            }
        yield old

    def _moved_on(self, weights: Piecewise) -> Piecewise:
        """A period earlier. The last plane stays for the new last period."""
        breaks, times = weights.breaks, self._stages.times
        later = weights(
            breaks[:-1, None] + times[1] + np.diff(breaks)[:, None] * chebyshev.gauss(weights.degree + 1)[0]
        )
        return Piecewise(breaks, chebyshev.from_gauss(weights.degree + 1) @ later)

    def _conditions(self, form: StandardForm, weights: Weights) -> Conditions:
        conditions = conditions_of(behind_planes(form, weights), self._stages, self._options.places)
        return conditions if self._tube is None else self._tube.tightened(conditions, self._options.places)

    def _in_front(self, conditions: Conditions, theta: Floats, free: Floats) -> Floats | None:
        """The cheapest plan that meets these conditions and the record's, if one is found."""
        planner, check = self._planner, Check(conditions)
        if check.passes(free):
            return free
        gains, unmoved = (
            conditions.rows[:, : self._stages.size] @ self._lift,
            planner.feedback.plan(theta, None),
        )
        margins = (
            MARGIN * (1 + conditions.times / self._stages.times[-1]) * (abs(conditions.rows) @ np.abs(free))
        )
        for aim in (*WIDER, 0.0):
            if (
                found := self._solve(theta, gains, -(conditions.rows @ unmoved) - aim * margins, aim)
            ) is not None:
                if check.passes(found[1]) and planner.check.passes(found[1]):
                    return found[1]
            elif aim == WIDER[0] and self._solve(theta, gains, -(conditions.rows @ unmoved), 0.0) is None:
                break
        return None

    def _solve(
        self, theta: Floats, gains: Floats, bounds: Floats, aim: float, *, soft: bool = False
    ) -> tuple[float, Floats] | None:
        """The cost and the plan of the prepared program with the rows ``gains @ v <= bounds`` added.

        If ``soft``, each may be missed at a price.
        """
        planner, norms = self._planner, np.linalg.norm(gains, axis=1)
        kept = norms > FIXED * norms.max(initial=0.0)
        units = norms[kept] * (not soft) + soft * norms.max(initial=0.0)
        gains, bounds, b = (
            gains[kept] / units[:, None],
            bounds[kept] / units,
            planner.rows.slacks(planner.feedback, theta, aim),
        )
        scale, base = planner.program.posed(
            theta, b, max(planner.rows.cones.violation(b), -bounds.min(initial=0.0)), aim
        )
        program = _with_rows(base, gains, np.minimum(bounds / scale - aim * MARGIN, 1e6), soft=soft)
        backend = next(candidates(program, None)) if soft else planner.program.backend
        result = prepare(backend, program).solve(program.q, program.b)
        if not result.solved or result.x is None:
            return None
        y = planner.feedback.plan(theta, scale * result.x[: gains.shape[1]])
        settled = planner.on_equalities(y, 0.0) if planner.rows.cones.zero else y
        return None if settled is None else (scale**2 * program.objective(result.x), settled)

    def _least_inside(self, theta: Floats, free: Floats | None, last: Floats | None) -> Floats:
        """A plan that keeps the other limits and leaves the regions soon or, without one, the usual recovery."""
        with contextlib.suppress(SolverError):
            if free is not None:
                guess = free if last is None else last
                rows = self._obstacles(self._bound(theta), theta).planes(self._states(guess))
                cells = np.nonzero(np.isfinite(rows.slack))[1]
                own = rows.rows[np.isfinite(rows.slack)]
                unmoved = self._states(self._planner.feedback.plan(theta, None))[cells]
                gains = -np.einsum("cjn,cjnv->cjv", own[..., :-1], self._moves[cells])[:, -1]
                bounds = (np.vecdot(own[..., :-1], unmoved) + own[..., -1])[:, -1]
                if (found := self._solve(theta, gains, bounds, WIDER[1], soft=True)) is not None:
                    return found[1]
            if (nearest := self._recovery.nearest(theta, free)) is not None:
                return nearest
        return self._recovery.last_resort(theta)


def _with_rows(program: ConicProgram, rows: Floats, bounds: Floats, *, soft: bool) -> ConicProgram:
    """With ``rows @ x <= bounds`` on its first variables; if ``soft``, with a priced slack for each."""
    count, cones, slacks = len(rows), program.cones, len(rows) * soft
    added = sparse.csr_array(rows)
    added.resize(count, program.variables + slacks)
    A, P, q, first = program.A, program.P, program.q, cones.zero + cones.nonnegative
    if soft:
        relief = -sparse.eye_array(count, added.shape[1], k=program.variables)
        added, bounds = sparse.vstack([added + relief, relief]), np.append(bounds, np.zeros(count))
        A = sparse.hstack([A, sparse.csr_array((program.rows, count))], format="csr")
        P, q = sparse.block_diag([P, sparse.csr_array((count, count))]), np.append(q, np.full(count, _ESCAPE))
    stacked = sparse.vstack(
        [A, added] if first == program.rows else [A[:first], added, A[first:]], format="csr"
    )
    cones = attrs.evolve(cones, nonnegative=cones.nonnegative + len(bounds))
    return ConicProgram(P, q, stacked, np.concatenate([program.b[:first], bounds, program.b[first:]]), cones)
