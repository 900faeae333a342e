"""What the paper's three formulations share: rows at grid points, and one program to solve."""

import abc
import functools

import attrs
import numpy as np

from lqdsl import limits
from lqdsl.arrays import ROUNDING, Floats, Indices
from lqdsl.certificates.infeasibility import energy_form, least_miss
from lqdsl.certificates.rays import unbounded
from lqdsl.certificates.stationarity import polished, slope
from lqdsl.certified.loop import refine
from lqdsl.certified.start import first_pilot, within_limits
from lqdsl.certified.state import Goal, Run
from lqdsl.check.judge import Judge
from lqdsl.conic import Backend, ConicProgram, Status
from lqdsl.errors import InfeasibleError, SolverError, fall_back
from lqdsl.form.evidence import Evidence
from lqdsl.formulations.base import Answer, Formulation, Plan, answer_of
from lqdsl.formulations.certified import refuted
from lqdsl.formulations.grids import Grid
from lqdsl.kernel.increments import Variation, variation
from lqdsl.kernel.mesh import Mesh
from lqdsl.model.lowering.unweighted import require_continuous, require_definite
from lqdsl.numerics.intervals import add_times, nearest, subdivide
from lqdsl.reductions.integrals import IntegralStates
from lqdsl.results.findings import Representer
from lqdsl.settings import SETTINGS
from lqdsl.solve.repair import repairs
from lqdsl.solve.scaling import measure
from lqdsl.solve.session import Session, Unsolved
from lqdsl.solve.smooth import solve
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout, Scaling
from lqdsl.transcription.norm import representer_coefficients
from lqdsl.transcription.program import Program, Recipe
from lqdsl.transcription.rows import Rows, Sources

_ATTEMPTS = 4  # at one program, each in better units
_NEAR_OPTIMAL = 1e-5  # scaled duality gap and dual residual above which a solver's answer is refused
_FEWEST_CELLS = 8  # so that a coarse grid still gets short, well-conditioned cells


class _Refuted(Exception):
    """The problem itself seems to be infeasible."""

    def __init__(self, run: Run) -> None:
        self.run = run


class GridPlan(Plan):
    """Solves one program with a row for each limit at each of its grid points.

    Attributes:
        instance: Of the last parameter values. Each constraint has limits of its own.
        owners: The path constraint of each limit.
        limits: With ``times``, the (limit, time) pairs that carry rows, constraint after constraint.
    """

    norm_weight = 1.0

    def __init__(self, formulation: Formulation, judge: Judge, grids: list[Grid]) -> None:
        require_continuous(judge.declared, type(formulation).__name__)
        if judge.form.hold is None:
            require_definite(judge.form, type(formulation).__name__)
        self.formulation, self.grids, self._judge = formulation, grids, judge
        self.instance, self._states = self._reduced(judge, None)
        self.owners: Indices = self.instance.constraints.owners.max(axis=0)
        pairs = [(np.flatnonzero(self.owners == index), grid) for index, grid in enumerate(grids)]
        self.limits: Indices = np.concatenate(
            [self.owners[:0], *(np.tile(own, len(grid.times)) for own, grid in pairs)]
        )
        self.times: Floats = np.concatenate([[], *(np.repeat(grid.times, len(own)) for own, grid in pairs)])
        self._variation: Variation | None = None
        self._scaling: Scaling | None = None

    @abc.abstractmethod
    def recipe(self, layout: Layout) -> Recipe:
        """The formulation's rows."""

    def too_tight(self) -> str | None:
        """Why the program may be infeasible although the problem is not; ``None`` for a relaxation."""
        return None

    def session(self, backend: Backend | None) -> Session:
        """One without a time limit."""
        return Session(backend)

    @staticmethod
    def _reduced(judge: Judge, like: Instance | None) -> tuple[Instance, IntegralStates | None]:
        if judge.form.hold is not None or not judge.form.integrals:
            return Instance(judge, like), None
        states = IntegralStates(judge.form)
        return Instance(Judge(states.form, shared=False), like), states

    def _take(self, judge: Judge) -> None:
        if judge is not self._judge:
            self.instance, self._states = self._reduced(judge, self.instance)
            self._judge, self._variation, self._scaling = judge, None, None

    def mesh(self) -> Mesh:
        """Knots at the events and at all grid points."""
        knots = add_times(self.instance.events, self.times, self.instance.space.resolution)
        parts = np.ceil(np.diff(knots) * _FEWEST_CELLS / knots[-1] - 1e-9) * (len(self.times) == 0)
        held = self.instance.form.hold is not None
        library = self.instance.controls_basis() if held else self.instance.representers()
        return library.mesh(subdivide(knots, parts.clip(1).astype(np.intp)))

    def rows(self, layout: Layout, margins: Floats | float = 0.0) -> Rows:
        """Each limit at each of its points, from the user's own data, tightened by its entry of ``margins``."""
        form, constraints, n = self.instance.form, self.instance.constraints, layout.n
        exact = [path.exact(grid.times) for path, grid in zip(form.paths, self.grids, strict=True)]
        width = n + form.m + 1
        values = np.vstack([np.zeros((0, width)), *(rows.reshape(-1, width) for rows in exact)])
        knots, sizes = nearest(layout.mesh.knots, self.times), constraints.sizes[self.limits]
        inside = np.vstack([constraints.inside(layout.mesh.knots), np.zeros(constraints.count, bool)])
        cells = knots - ~inside[knots, self.limits]
        rows, entry = constraints.expand(self.limits)
        times = self.times.copy()
        columns, kept = layout.local[knots[entry], : n + 1], [*range(n), -1]
        if form.hold is not None:
            # A held input may jump at the point, so it meets the limit that holds on its own cell.
            own, sides = cells[entry], (knots - cells)[entry]
            steered = ~constraints.on_state[self.limits[entry]]
            values[steered] = constraints.ends(layout.mesh.knots)[own, sides, rows][steered]
            times[~constraints.on_state[self.limits]] = np.nan
            first = layout.local[own, n + 1] + sides * form.hold.order * form.m
            columns = np.hstack([columns, first[:, None] + np.arange(form.m)])
            kept += range(n, n + form.m)
        values[np.cumsum(sizes) - sizes, -1] += margins
        sources = Sources(cells, self.limits, knots - cells, cells)
        return Rows(columns, values[:, kept], sizes, times=times, sources=sources)

    def variation(self) -> Variation:
        """η, the bound's rise and ω for each (limit, time) pair. A cone's rows add up to its head."""
        if self._variation is not None:
            return self._variation
        instance, constraints = self.instance, self.instance.constraints
        row_owners, parts = self.owners[constraints.limit_of], {}
        sharing: dict[bytes, list[int]] = {}
        for index, grid in enumerate(self.grids):
            sharing.setdefault(grid.times.tobytes() + grid.covers.tobytes(), []).append(index)
        for indices in sharing.values():
            grid, rows = self.grids[indices[0]], np.flatnonzero(np.isin(row_owners, indices))
            found = variation(
                instance.representers(), constraints, rows, grid.times, grid.covers, self.norm_weight
            )
            for index in indices:
                eta, rise, omega = (
                    part[:, row_owners[rows] == index] for part in attrs.astuple(found, recurse=False)
                )
                if instance.form.paths[index].cone:
                    spread, drift = np.linalg.norm(eta[:, 1:], axis=1), np.linalg.norm(omega[:, 1:], axis=1)
                    eta, rise, omega = eta[:, 0] + spread, rise[:, 0] + drift, omega[:, 0] + drift
                parts[index] = np.stack([eta.ravel(), rise.ravel(), omega.ravel()])
        self._variation = Variation(
            *np.hstack([np.zeros((3, 0)), *(parts[index] for index in sorted(parts))])
        )
        return self._variation

    def _first_scaling(self, session: Session) -> Scaling:
        if self._scaling is None:
            pilot = first_pilot(self.instance, session, 2 * limits.MAX_POINTS)
            coarse = self.instance.form.hold is None and len(pilot.knots) < len(self.times)
            self._scaling = within_limits(self.instance, pilot) if coarse else pilot.scaling
        return self._scaling

    def program(self, judge: Judge, session: Session) -> ConicProgram:
        """The conic program."""
        self._take(judge)
        return Program(self.recipe(Layout(self.instance, self.mesh(), self._first_scaling(session)))).conic()

    def solve(self, judge: Judge, session: Session, *, thorough: bool) -> Answer:
        """Solve the program."""
        self._take(judge)
        try:
            if (proof := self.instance.presolve.contradiction()) is not None:
                raise _Refuted(Run(self.instance, session, Goal(None), proof=proof))
            answer = self.answer(self.optimum(session), session)[0]
        except _Refuted as error:
            answer = refuted(error.run, thorough=thorough)
        if self._states is None:
            return answer
        return attrs.evolve(answer, evidence=self._states.invert(answer.evidence), representer=lambda: None)

    def answer(self, iterate: Iterate, session: Session) -> tuple[Answer, Iterate]:
        """From a solution of the program, with more digits if they may be all that it lacks."""
        kept = None
        for candidate in repairs(iterate, session):
            if (report := candidate.verify()).exact:
                kept = candidate
                if report.guaranteed or any(
                    m.slack < -SETTINGS.noise * m.scale for m in report.margins.values()
                ):
                    break
        if kept is None:
            raise SolverError(
                f"{self.formulation}: backend {iterate.backend!r} gave no accurate trajectory: {report.faults[0]}"
            )
        answer = answer_of(kept, Evidence(kept.trajectory, kept.program.layout.mesh.knots), session)
        if self.instance.form.hold is None:  # a held trajectory is no sum of the kernel's representers
            answer = attrs.evolve(answer, representer=functools.partial(self._representer, kept))
        return answer, kept

    def costates(self, iterate: Iterate) -> Floats | None:
        """The representer's costates, if the program has them as variables."""
        return None

    def _representer(self, iterate: Iterate) -> Representer:
        coefficients = representer_coefficients(iterate, self.norm_weight, self.costates(iterate))
        return Representer(iterate.program.layout.mesh.knots.copy(), coefficients, self.norm_weight)

    def optimum(self, session: Session) -> Iterate:
        """Solve the program in units that suit its solution, or say why it has none."""
        instance, mesh, scaling = self.instance, self.mesh(), self._first_scaling(session)
        feasibility, trouble = None, ""
        for attempt in range(_ATTEMPTS):
            found = solve(session, self.recipe(Layout(instance, mesh, scaling)))
            if isinstance(found, Iterate):
                measured = measure(instance, found.metrics, found.cost, scaling)
                if (scaling.suits(measured) or attempt == _ATTEMPTS - 1) and _is_optimal(found):
                    return found
                scaling, trouble = measured, f"backend {found.backend!r} stopped short of the optimum"
                fall_back("the solution's own units", f"{self.formulation} was solved in unsuitable units")
                continue
            if feasibility is None:
                fall_back("a certificate, or a feasible trajectory's units", found)
                feasibility = refine(
                    Instance(energy_form(instance.form, instance.space.input_weights)),
                    Session(session.backend, limits.MAX_SECONDS),
                    Goal(None),
                )
                if feasibility.proof is not None:
                    raise _Refuted(feasibility)
            trouble, nearest_point = str(found), self._refuse(session, found, feasibility)
            if found.result.status is Status.INFEASIBLE and (advice := self.too_tight()):
                trouble += f", which could not be confirmed. If it is true, {advice}"
            if nearest_point is None:
                break
            scaling = measure(instance, nearest_point.metrics, nearest_point.cost, scaling)
        raise SolverError(f"{self.formulation}: {trouble}")

    def _refuse(self, session: Session, failure: Unsolved, feasibility: Run) -> Iterate | None:
        """Raise if the program is unbounded, or tighter than any trajectory can meet. Else give its nearest point."""
        if (error := unbounded(failure)) is not None:
            raise error
        if isinstance(found := least_miss(session, failure.program), Unsolved):
            return None
        (point, miss), advice, presolve = found, self.too_tight(), self.instance.presolve
        if advice is None or not _rules_out(point, miss):
            return point
        for index, side, limit in np.argwhere(presolve.excess >= -presolve.rounding):
            name = self.instance.form.paths[presolve.paths[index, side, limit]].name
            advice = (
                f"the state at t = {presolve.times[index]:g} is fixed on the boundary of PathConstraint {name!r}, "
                "which leaves no room for a margin, however fine the grid. Use Certified"
            )
        verdict = "may not be" if feasibility.bracket.safe is None else "is feasible"
        raise InfeasibleError(
            f"the program of {self.formulation} is infeasible, though the problem itself {verdict}: {advice}"
        )


def _rules_out(point: Iterate, miss: float) -> bool:
    """Whether the multipliers of a least miss are a certificate for their program, with a residual that is rounding."""
    program = point.program
    exact = polished(point, 0.0).duals
    residual, terms = (slope(program, point.z, exact, 0.0, magnitudes=flag)[:-1] for flag in (False, True))
    units, value = program.layout.unit[:-1], exact @ program.values(point.z)
    cancelled = np.abs(residual * units).max() <= ROUNDING * (terms * units).max()
    return bool(
        cancelled
        and value > max(miss * program.cost_unit / 2, float(ROUNDING * terms @ np.abs(point.z[:-1])))
    )


def _is_optimal(iterate: Iterate) -> bool:
    """Whether the duals, if there are any, confirm the solution."""
    if iterate.y is None:
        return True
    program, unit = iterate.program, iterate.program.cost_unit
    size = unit + np.abs(iterate.y * program.scales).max()
    stationary = (
        np.abs(slope(program, iterate.z, iterate.y, 1.0) * program.layout.unit).max() <= _NEAR_OPTIMAL * size
    )
    return bool(stationary and abs(iterate.y @ program.values(iterate.z)) <= _NEAR_OPTIMAL * size)
