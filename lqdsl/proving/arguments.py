"""The evidence for a lower bound or for infeasibility: a Lagrangian, and what confines the trajectories."""

import functools
import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from lqdsl.arrays import Mask
from lqdsl.check.flatness import has_flat_start
from lqdsl.check.judge import Judge
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.tables import Tables
from lqdsl.errors import LqdslError, SolverError, or_else
from lqdsl.form.evidence import Certificate
from lqdsl.form.feasibility import Elimination, hard_part
from lqdsl.form.rewriting import Shift
from lqdsl.form.standard import PointCost, StandardForm
from lqdsl.formulations import Certified
from lqdsl.formulations.conclusion import attempt
from lqdsl.proving import confinement
from lqdsl.proving.multipliers import Absorption, Explicit, from_origin
from lqdsl.proving.rays import without_pivot
from lqdsl.proving.statement import Json, Statement

# A fence may be far off, since it multiplies only rounding. Each trial has a price on the state, as a share of the
# cost over its range, and a solve. Too high a price leaves no least cost.
_FIRST, _CAREFUL = Certified(tol=0.5, max_rounds=2, time_limit=20), Certified(tol=1e-2, time_limit=20)
_TRIALS = ((1e-1, _FIRST), (1e-3, _CAREFUL), (1e-6, _CAREFUL))
_ROUGH = 1e-11  # the share of a fence's series that may be left off
_WEIGHTLESS = 1e-6  # of the cost: an input whose whole range costs less is confined by its limits instead
_STEEP = 5.0  # a storage function that grows by more than e to this is helped by the limits on the states


def _explicit(
    statement: Statement, form: StandardForm, given: Certificate, weight: float, *, rough: bool = False
) -> tuple[Explicit, Lagrangian]:
    """The multipliers, and a Lagrangian in the form's own columns that shows their scales."""
    forms = [form if given.origin is None else Shift(given.origin).form(form)]
    if not weight:
        forms = [hard_part(forms[0], {*given.paths, *given.points})]
    for pivot in given.pivots:
        forms.append(Elimination(forms[-1], pivot).form())
    absorption = Absorption(Tables(forms[-1]), given, weight, rough=rough)
    found, lagrangian = absorption.explicit(statement), absorption.lagrangian
    for before, pivot in reversed(list(zip(forms, given.pivots, strict=False))):
        found = without_pivot(before, pivot, found)
    if given.pivots:
        series = np.concatenate([found.states.coefficients, found.inputs.coefficients], axis=2)
        curve, idle = (
            attrs.evolve(found.states, coefficients=each) for each in (series, 0 * series[..., : form.n])
        )
        size, lagrangian = (
            lagrangian.size,
            Lagrangian(Tables(forms[0]), Certificate(curve, found.states(curve.breaks), idle, {}, {}), 0.0),
        )
        lagrangian.size = size
    names = {member.name for member in (*form.members, *statement.steps())} - {
        each.name for each in form.epigraphs if not weight
    }
    found.points = {name: y for name, y in found.points.items() if name in names}
    return from_origin(found, given.origin), lagrangian


def _free_starts(form: StandardForm) -> Mask:
    """The initial states that the checker does not find fixed."""
    fixing = [
        p for p in form.points if p.sense == "equal" and p.times.tolist() == [0.0] and p.controls is None
    ]
    rows = np.vstack([np.zeros((0, form.n)), *(point.matrices[0] for point in fixing)])
    if len(rows) >= form.n and not Tables(form).fixed[0.0].free.size:
        return np.zeros(form.n, bool)
    return np.asarray(~rows[np.count_nonzero(rows, axis=1) == 1].any(axis=0))


def _fence(statement: Statement, form: StandardForm, state: int, price: float, how: Certified) -> Json | None:
    """A bound on the cost with a price on one initial state. It shows that state to be bounded on the other side."""
    priced = PointCost(0.0, np.zeros((0, form.n + 1)), np.zeros((0, 0)), price * np.eye(form.n + 1)[state])
    judge = Judge(attrs.evolve(form, point_costs=(priced, *form.point_costs)))
    with or_else("a fence at a lower price, or none", LqdslError):
        if (bound := attempt(judge, how._plan(judge), None).evidence.bound) is None:
            raise SolverError(f"with a price on {form.states[state]!r} at the start, the solve gave no bound")
        found = _explicit(statement, judge.form, bound, 1.0, rough=how is _FIRST)[0]
        return {"state": state} | found.written(statement, _ROUGH)
    return None


def _fences(
    statement: Statement, lagrangian: Lagrangian, sides: list[tuple[int, int]], careful: bool
) -> Iterator[Json]:
    """For each state and side, until one has none. Where the weights confine the start, the limits may go."""
    form = attrs.evolve(statement.form, regions=(), disturbances=(), feedback=None, free=None)
    equalities = tuple(each for each in form.integrals if each.limit.sense == "equal")
    trials = [(form, tilt, how) for tilt, how in _TRIALS[careful:]]
    if form.paths and not (careful or form.singular_times or has_flat_start(lagrangian.tables)):
        trials.insert(0, (attrs.evolve(form, paths=(), integrals=equalities), *_TRIALS[0]))
    sizes, cost = confinement.scales(lagrangian)
    for state, sign in sides:
        given = abs(sum(each.linear[state] for each in form.point_costs))
        price = -sign * min(cost / sizes[state], given or np.inf)
        found = (_fence(statement, own, state, tilt * price, how) for own, tilt, how in trials)
        if (fence := next(filter(None, found), None)) is None:
            return
        yield fence


def argument(
    statement: Statement, solved: StandardForm, given: Certificate, weight: float, *, careful: bool = False
) -> tuple[Json, Lagrangian]:
    """For this weight on the cost: 1 for a bound, and 0 for a ray. A tube has moved the limits of ``solved``.

    A ``careful`` one has closer fences, and relies on every weight, however small.
    """
    form, n = statement.form, statement.form.n
    (found, lagrangian), free = _explicit(statement, solved, given, weight), _free_starts(form)
    # A state that nothing depends on needs no radius, and a constant one needs no storage function.
    couplings, needed, drifting = (
        lagrangian.tables.couplings,
        found.costate.coefficients.any(axis=(0, 1)),
        free,
    )
    for _ in range(n):
        drifting = drifting | (couplings @ drifting > 0)
    kept = (needed | ~drifting) & form.dynamics.coefficients[..., :-1].any(axis=(0, 1, 3))
    for term, _, _ in lagrangian.squares:
        kept |= term.rows.coefficients[..., :n].any(axis=(0, 1, 2))
    for _ in range(n):
        kept |= kept @ couplings > 0
    free &= needed | kept

    on, weights = functools.cache(confinement.Caps(form).on), confinement.weights(lagrangian)
    capped = [bool(on(column, -1) and on(column, 1)) for column in range(n, n + form.m)]
    weak = (weights == 0) | (np.array(capped) & (weights < _WEIGHTLESS) & (not careful))
    storage, exponent = confinement.storage(statement, lagrangian, kept, weak, free)
    columns = np.flatnonzero(np.append(free, weak) | (exponent > _STEEP)).tolist()
    loose = [side for side in itertools.product(np.flatnonzero(free).tolist(), (-1, 1)) if not on(*side)]
    return {
        "lagrangian": found.written(statement),
        "storage": storage,
        "caps": [cap for side in itertools.product(columns, (-1, 1)) for cap in on(*side)],
        "fences": list(_fences(statement, lagrangian, loose, careful)) if loose and weight else [],
    }, lagrangian
