"""The evidence for a lower bound or for infeasibility: a Lagrangian, and what confines the trajectories."""

import logging

import attrs
import numpy as np

from lqdsl.arrays import Mask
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


def _fences(statement: Statement, lagrangian: Lagrangian, state: int) -> list[Json]:
    """Bounds on the cost with a price on one initial state, one for each sign. Each shows that state to be bounded."""
    form, (sizes, cost), found = statement.form, confinement.scales(lagrangian), []
    own = abs(sum(each.linear[state] for each in form.point_costs)) or np.inf
    for sign in (-1, 1):
        for tilt in _TILTS:
            price = sign * np.eye(form.n + 1)[state] * tilt * min(cost / sizes[state], own)
            costs = (PointCost(0.0, np.zeros((0, form.n + 1)), np.zeros((0, 0)), price), *form.point_costs)
            judge = Judge(
                attrs.evolve(form, point_costs=costs, regions=(), disturbances=(), feedback=None, free=None)
            )
            try:
                bound = attempt(judge, _COARSE._plan(judge), None).evidence.bound
            except LqdslError as error:
                _log.info(
                    "proof: no fence for %r at the price %.3g: %s", form.states[state], price[state], error
                )
                continue
            if bound is not None:
                found.append(
                    {"state": state} | _explicit(statement, judge.form, bound, 1.0)[0].written(statement)
                )
                break
        else:
            return []
    return found


def argument(statement: Statement, given: Certificate, weight: float) -> tuple[Json, Lagrangian]:
    """For this weight on the cost: 1 for a bound, and 0 for a ray."""
    form, n = statement.form, statement.form.n
    (found, lagrangian), free = _explicit(statement, form, given, weight), _free_starts(form)
    # A free state that nothing depends on needs no radius, and has none.
    kept = ~free | found.costate.coefficients.any(axis=(0, 1))
    for term, _, _ in lagrangian.squares:
        kept |= term.rows.coefficients[..., :n].any(axis=(0, 1, 2))
    for _ in range(n):
        kept |= kept @ lagrangian.tables.couplings > 0
    caps = [confinement.caps(form, column) for column in range(n, n + form.m)]
    storage, exponent = confinement.storage(
        statement, lagrangian, kept, np.array([bool(own) for own in caps])
    )
    caps = [
        own
        for index, own in enumerate(caps)
        if storage is None or storage["shifts"][index] >= 0 or exponent > _STEEP
    ]
    fences = []
    for state in np.flatnonzero((kept & free) | (exponent > _STEEP)).tolist():
        caps.append(confinement.caps(form, state))
        if weight and free[state] and kept[state] and not _is_boxed(form, caps[-1]):
            fences += _fences(statement, lagrangian, state)
    flat = [cap for own in caps for cap in own]
    return {
        "lagrangian": found.written(statement),
        "storage": storage,
        "caps": flat,
        "fences": fences,
    }, lagrangian


def _is_boxed(form: StandardForm, caps: list[Json]) -> bool:
    """Whether there are caps, which involve no other column."""
    rows = {path.name: path.rows.coefficients[..., :-1] for path in form.paths}
    sums = (np.abs(y @ rows[name]).max(axis=(0, 1)) for cap in caps for name, y in cap["multipliers"].items())
    return bool(caps) and all(np.count_nonzero(each) == 1 for each in sums)
