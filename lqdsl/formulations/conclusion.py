"""From a solve to what the user gets. Every claim is copied from the judge's verdict."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from lqdsl.arrays import frozen
from lqdsl.check.judge import Judge, Verdict
from lqdsl.conic import Backend
from lqdsl.errors import SolverError, UnboundedError, or_else, within_memory
from lqdsl.form.evidence import Grounds
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import Answer, Formulation, Plan
from lqdsl.formulations.certified import Certified
from lqdsl.formulations.duals import integral_multiplier
from lqdsl.kernel.reproducing import uniform_bound
from lqdsl.kernel.space import Space
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.costs import cost_terms, smooth_terms
from lqdsl.results.declared import Declared
from lqdsl.results.findings import Duals
from lqdsl.results.record import Deferred, Internals
from lqdsl.results.solution import Solution
from lqdsl.settings import SETTINGS


def attempt(judge: Judge, plan: Plan, backend: Backend | None, *, thorough: bool = False) -> Answer:
    """Solve the judge's form. What overflows fails its check, and is reported there."""
    form, session = judge.declared, plan.session(backend)
    sizes = f"{form.n - form.variables} states and {form.m - len(form.rates)} inputs"
    with (
        within_memory(lambda: f"{session.size}, for {sizes}"),
        np.errstate(all="ignore"),
        _declared_directions(form),
    ):
        return plan.solve(judge, session, thorough=thorough)


@contextlib.contextmanager
def _declared_directions(form: StandardForm) -> Iterator[None]:
    """An ``UnboundedError`` speaks of the user's states, inputs and variables, and not of the lifted form's."""
    try:
        yield
    except UnboundedError as error:
        if set(error.direction) <= set(form.states[: form.n - form.variables]):
            raise
        direction = {
            name: share for name, share in error.direction.items() if name in (*form.states, *form.inputs)
        }
        listed = ", ".join(f"{name}: {share:+.4g}" for name, share in direction.items())
        raise UnboundedError(
            f"the cost falls without limit as the start or a Variable moves along ({listed}). Fix that with a "
            "Waypoint, bound it with a constraint, or give it a quadratic cost",
            direction,
        ) from None


def conclude(judge: Judge, formulation: Formulation, answer: Answer, seconds: float) -> Solution:
    """The solution, or the error that the judge's findings call for."""
    with np.errstate(all="ignore"):
        if answer.explain is not None:
            if not judge.refutes(answer.evidence):
                raise SolverError(
                    f"{formulation!r} found no trajectory, but its proof that there is none does not hold"
                )
            error = answer.explain()
            error._grounds = Grounds(judge.declared, answer.evidence)
            raise error
        if answer.evidence.trajectory is None:
            raise SolverError(answer.shortfall or f"{formulation!r} found no trajectory")
        verdict = judge.verdict(answer.evidence, bounded=answer.bounded)
    return delivered(
        pack(judge, verdict, answer, repr(formulation), seconds), verdict, formulation, answer.shortfall
    )


def delivered(
    solution: Solution, verdict: Verdict, formulation: Formulation, shortfall: str | None
) -> Solution:
    """The solution, unless it is less than the formulation promises."""
    if not isinstance(formulation, Certified) or verdict.meets(formulation.tol):
        return solution
    if not verdict.guaranteed:
        raise SolverError(f"Certified stopped with no safe trajectory: {verdict.faults[0]}")
    reached = "no lower bound" if verdict.gap is None else f"a gap of {verdict.gap:.3g}"
    shortfall = (
        shortfall
        or f"Certified stopped with {reached}, short of tol = {formulation.tol:g}: the checks confirm no more."
    )
    raise SolverError._short(shortfall, solution)


def pack(
    judge: Judge,
    verdict: Verdict,
    answer: Answer,
    formulation: str,
    seconds: float,
    duals: Callable[[], Duals | None] | None = None,
) -> Solution:
    """The solution that the user gets, after this time in all."""
    form, whole, quiet = judge.declared, verdict.trajectory, np.errstate(all="ignore")
    declared, plain = Declared(form, whole), judge.form.n == form.n and not (form.variables or form.rates)
    internals = Internals(
        declared.trajectory,
        tuple(attrs.evolve(path, exact=path.rows) for path in declared.form.paths),
        declared.form.points,
        Deferred(quiet(duals or functools.partial(declared_duals, form, verdict, answer))),
        Deferred(quiet(functools.partial(_distance_bound, judge, verdict))),
        Deferred(quiet(answer.representer)) if plain else Deferred.of(None),
        Deferred(
            functools.partial(
                cost_terms, form, whole, verdict.cost, smooth_terms(form, whole) | verdict.peaks
            )
        ),
        form.outputs,
        form.parameters,
        form.hold,
        variables=declared.chosen,
        first_rates=declared.first_rates,
        free=form.free,
        calendar=form.calendar,
        grounds=Grounds(form, answer.evidence),
    )
    return Solution(
        cost=verdict.cost,
        lower_bound=None if verdict.lower_bound is None else min(verdict.lower_bound, verdict.cost),
        gap=verdict.gap,
        faults=tuple(map(str, verdict.faults)),
        margins=verdict.margins,
        sampled=verdict.sampled,
        assumptions=verdict.assumptions,
        knots=frozen(answer.evidence.knots.copy()),
        states=declared.form.states,
        inputs=declared.form.inputs,
        formulation=formulation,
        backend=answer.backend,
        statistics=attrs.evolve(answer.statistics, compile_seconds=seconds - answer.statistics.solve_seconds),
        history=tuple(answer.history),
        internals=internals,
    )


def declared_duals(form: StandardForm, verdict: Verdict, answer: Answer) -> Duals | None:
    """Those of the user's own states and constraints."""
    if (found := answer.duals()) is None or (certificate := answer.evidence.bound) is None:
        return None
    multipliers = {name: own for name, own in found.multipliers.items() if name in verdict.margins}
    for integral in form.integrals:
        price, margin = (
            float(certificate.points[integral.limit.name] @ integral.limit.signs),
            verdict.margins[integral.limit.name],
        )
        active = (
            abs(price) * margin.scale > SETTINGS.noise * abs(verdict.cost)
            and margin.slack < SETTINGS.touching * margin.scale
        )
        multipliers[integral.limit.name] = integral_multiplier(integral, price, form.horizon, active=active)
    costate = found.costate
    return Duals(Piecewise(costate.breaks, costate.coefficients[..., : form.n - form.variables]), multipliers)


def _distance_bound(judge: Judge, verdict: Verdict) -> float | None:
    """γ √(cost - lower bound). With the start fixed, the squared K-norm of x - x* is at most that width."""
    form = judge.form
    if (
        verdict.gap is None
        or verdict.lower_bound is None
        or form.free
        or form.tail is not judge.declared.tail
    ):
        return None
    if judge.tables.fixed[0.0].free.size or not Space(form).definite:
        return None
    with or_else("no bound on the distance", SolverError):  # too stiff and varying to bound γ
        return uniform_bound(form, start_variance=0.0) * float(np.sqrt(verdict.cost - verdict.lower_bound))
    return None
