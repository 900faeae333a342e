"""The evidence for a lower bound or for infeasibility: a Lagrangian, and what confines the trajectories."""

import itertools
import logging
from collections.abc import Iterator

import attrs
import numpy as np

from lqdsl.arrays import Mask
from lqdsl.check.flatness import has_flat_start
from lqdsl.check.judge import Judge
from lqdsl.check.lagrangian import Lagrangian
from lqdsl.check.tables import Tables
from lqdsl.errors import LqdslError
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

_log = logging.getLogger("lqdsl")
_COARSE = Certified(tol=1e-3, time_limit=10)  # a fence may be far off, since it multiplies only rounding
_TILTS = (1e-1, 1e-3, 1e-6)  # of the cost over a state's range; too large a one leaves no least cost
_ROUGH = 1e-11  # the share of a fence's series that may be left off
_WEIGHTLESS = 1e-6  # of the cost: an input whose whole range costs less is confined by its limits instead
_STEEP = 5.0  # a storage function that grows by more than e to this is helped by the limits on the states


def _explicit(
    statement: Statement, form: StandardForm, given: Certificate, weight: float
) -> tuple[Explicit, Lagrangian]:
    """The multipliers, and a Lagrangian in the form's own columns that shows their scales."""
    forms = [form if given.origin is None else Shift(given.origin).form(form)]
    if not weight:
        forms = [hard_part(forms[0], {*given.paths, *given.points})]
    for pivot in given.pivots:
        forms.append(Elimination(forms[-1], pivot).form())
    absorption = Absorption(Tables(forms[-1]), given, weight)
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


def _fence(statement: Statement, form: StandardForm, state: int, price: float) -> Json | None:
    """A bound on the cost with a price on one initial state. It shows that state to be bounded on one side."""
    priced = PointCost(0.0, np.zeros((0, form.n + 1)), np.zeros((0, 0)), price * np.eye(form.n + 1)[state])
    judge = Judge(attrs.evolve(form, point_costs=(priced, *form.point_costs)))
    try:
        bound = attempt(judge, _COARSE._plan(judge), None).evidence.bound
    except LqdslError as error:
        _log.info("proof: no fence for %r at the price %.3g: %s", form.states[state], price, error)
        return None
    if bound is None:
        return None
    return {"state": state} | _explicit(statement, judge.form, bound, 1.0)[0].written(statement, _ROUGH)


def _fences(statement: Statement, lagrangian: Lagrangian, states: list[int]) -> Iterator[Json]:
    """For both sides of each. Where the weights alone confine the start, the limits are left out, for speed."""
    form = attrs.evolve(statement.form, regions=(), disturbances=(), feedback=None, free=None)
    plain = attrs.evolve(
        form, paths=(), integrals=tuple(each for each in form.integrals if each.limit.sense == "equal")
    )
    quick = bool(form.paths) and not form.singular_times and not has_flat_start(lagrangian.tables)
    sizes, cost = confinement.scales(lagrangian)
    for state, sign in itertools.product(states, (-1, 1)):
        price = sign * min(
            cost / sizes[state], abs(sum(each.linear[state] for each in form.point_costs)) or np.inf
        )
        trials = [(plain, _TILTS[0])] * quick + [(form, tilt) for tilt in _TILTS]
        yield from itertools.islice(
            filter(None, (_fence(statement, own, state, tilt * price) for own, tilt in trials)), 1
        )


def argument(
    statement: Statement, solved: StandardForm, given: Certificate, weight: float
) -> tuple[Json, Lagrangian]:
    """For this weight on the cost: 1 for a bound, and 0 for a ray. A tube has moved the limits of ``solved``."""
    form, n = statement.form, statement.form.n
    (found, lagrangian), free = _explicit(statement, solved, given, weight), _free_starts(form)
    # A free state that nothing depends on needs no radius, and a constant one needs no storage function.
    couplings, needed = lagrangian.tables.couplings, ~free | found.costate.coefficients.any(axis=(0, 1))
    kept = needed & form.dynamics.coefficients[..., :-1].any(axis=(0, 1, 3))
    for term, _, _ in lagrangian.squares:
        kept |= term.rows.coefficients[..., :n].any(axis=(0, 1, 2))
    for _ in range(n):
        kept |= kept @ couplings > 0
    caps, weights = (
        [confinement.caps(form, column) for column in range(n, n + form.m)],
        confinement.weights(lagrangian),
    )
    weak = np.where([bool(own) for own in caps], weights < _WEIGHTLESS, weights == 0)
    storage, exponent = confinement.storage(statement, lagrangian, kept, weak, free)
    caps, loose = [own for own, wanted in zip(caps, weak, strict=True) if wanted or exponent > _STEEP], []
    for state in np.flatnonzero(((needed | kept) & free) | (exponent > _STEEP)).tolist():
        caps.append(confinement.caps(form, state))
        loose += [state] * bool(
            weight and free[state] and (needed | kept)[state] and not _is_boxed(form, caps[-1])
        )
    return {
        "lagrangian": found.written(statement),
        "storage": storage,
        "caps": [cap for own in caps for cap in own],
        "fences": list(_fences(statement, lagrangian, loose)) if loose else [],
    }, lagrangian


def _is_boxed(form: StandardForm, caps: list[Json]) -> bool:
    """Whether there are caps, which involve no other column."""
    rows = {path.name: path.rows.coefficients[..., :-1] for path in form.paths}
    sums = (np.abs(y @ rows[name]).max(axis=(0, 1)) for cap in caps for name, y in cap["multipliers"].items())
    return bool(caps) and all(np.count_nonzero(each) == 1 for each in sums)
