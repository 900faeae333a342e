"""``prove``: write the certificate of a solution or of an infeasibility, and have the checker judge it."""

import dataclasses
import json
import logging
import math
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lqdsl.check.judge import Judge
from lqdsl.check.outer import OuterJudge
from lqdsl.check.safety import Report
from lqdsl.errors import LqdslError, ModelError, StorageError
from lqdsl.form.evidence import Certificate, Choices, Evidence, Grounds
from lqdsl.formulations import Certified
from lqdsl.formulations.conclusion import attempt
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.proving import confinement
from lqdsl.proving.arguments import argument
from lqdsl.proving.rays import outright
from lqdsl.proving.statement import Json, Statement
from lqdsl.results.files import FilePath, checked_path, replacing
from lqdsl.results.tables import MissingPackageError

if TYPE_CHECKING:
    from lqdsl.proof import Proof

# A proof may fall short of the solve's figures by this share of the gap, and by that one of the cost's terms.
_OF_GAP, _OF_TERMS = 5e-3, 5e-12
_log = logging.getLogger("lqdsl")
_SECONDS = 10.0  # for the one solve that a free horizon takes
_FAR = (
    1e3  # times their scale: how large the unbounded inputs must be for an infeasibility to count as proved
)


def checker() -> Any:
    """The checker's module of verdicts, or the error that names the extra."""
    try:
        from lqdsl.proof import verdict
    except ModuleNotFoundError as error:
        if error.name != "flint":
            raise
        raise MissingPackageError("a proof needs python-flint: pip install 'lqdsl[proof]'") from None
    return verdict


def _trajectory(statement: Statement, report: Report, slack: float) -> Json:
    """With each peak's state at the peak itself, and the inputs that have a value of their own."""
    form, trajectory, n = statement.form, report.trajectory, statement.form.n
    breaks, series = trajectory.curve.breaks, trajectory.curve.coefficients.copy()
    for peak in form.epigraphs:
        if peak.weight:  # a little above it, for the error of its enclosure
            highest = (report.peaks[peak.term] + slack / 2 / len(form.epigraphs)) / peak.weight
            series[:, 0, peak.state] = np.clip(
                series[0, 0, peak.state], report.peaks[peak.term] / peak.weight, highest
            )
    times = np.unique(
        [0.0, *(t for path in form.paths if path.penalty is None for t in statement.instants(path))]
    )
    if form.hold is not None:
        times = times[np.isin(times, form.hold.times) & (not form.hold.order)]
    usual = trajectory.curve._evaluate(
        statement.snapped(breaks)[1:-1].searchsorted(times, "right"), times[:, None]
    )
    own = trajectory(times)[:, n:]
    listed = (np.abs(own - usual[:, 0, n:]) > 1e-13 * np.abs(own)).any(axis=1)
    return {
        "trajectory": statement.curve(Piecewise(breaks, series[..., :n]), Piecewise(breaks, series[..., n:])),
        "instants": [
            {"time": t, "inputs": u.tolist()} for t, u in zip(times[listed], own[listed], strict=True)
        ],
    }


def _of_this_horizon(judge: Judge, given: Evidence) -> Certificate | None:
    """The search's multipliers are about other problems, so the chosen horizon is solved for a bound of its own."""
    fixed = Judge(attrs.evolve(judge.form, free=None))
    try:
        return attempt(fixed, Certified(time_limit=_SECONDS)._plan(fixed, given.knots), None).evidence.bound
    except LqdslError as error:
        _log.info("proof: no lower bound for the chosen horizon: %s", error)
        return None


def _stated(grounds: Grounds) -> tuple[Statement, Judge, Judge]:
    """The statement, and the judges whose forms the trajectory and the multipliers belong to."""
    if grounds.form.is_plain:
        judge = Judge(grounds.form)
        return Statement(grounds.form), judge, judge
    outer = OuterJudge(grounds.form, grounds.evidence.choices or Choices())
    form = (
        outer.declared
        if outer.tube is None
        else attrs.evolve(outer.declared, feedback=outer.tube.choice.feedback)
    )
    return Statement(form), outer.safe, outer.relaxed


def _planes(statement: Statement, given: Evidence) -> list[list[Any]]:
    """For each keep-out under a tube, the multiplier of each face."""
    found = []
    for region in statement.form.regions if statement.form.disturbances and given.choices else ():
        assert given.choices is not None
        plane, ends = (
            given.choices.planes[region.name],
            np.cumsum([part.rows.shape[0] for part in region.parts]),
        )
        parts = np.split(plane.coefficients, ends[:-1], axis=2)
        found.append([statement.series(Piecewise(plane.breaks, part)) for part in parts])
    return found


def prove(
    grounds: Grounds | None, figures: tuple[float, float | None] | None, path: FilePath | None
) -> "Proof":
    """``figures`` are a solution's cost and lower bound; without them, the claim is infeasibility."""
    if grounds is None:
        raise ModelError(
            "prove: this result has no evidence. A stored or pickled one has dropped it, so call prove(path) "
            "before, and keep that file. An InfeasibleError has none if it is about a range of horizons, a "
            "controller's step or a formulation's tightening; solve one fixed problem with Certified instead"
        )
    verdict, given, path = checker(), grounds.evidence, None if path is None else checked_path(path)
    with np.errstate(all="ignore"):
        statement, safe, relaxed = _stated(grounds)
        evidence: Json = dict.fromkeys(("trajectory", "regulator", "bound", "ray")) | {
            "instants": [],
            "planes": [],
        }
        form, least, slack = statement.form, math.inf, 0.0
        if statement.problem["other_features"]:
            _log.info("proof: no evidence is written, since the format cannot state the problem")
        elif figures is None:
            if (ray := given.ray or outright(relaxed)) is not None:
                evidence["ray"], lagrangian = argument(statement, relaxed.form, ray, 0.0)
                least = _FAR * confinement.scales(lagrangian)[0][form.n :].min()
        else:
            assert given.trajectory is not None
            (cost, bound), report = figures, safe.report(given.trajectory, given.knots)
            slack = _OF_TERMS * report.terms + _OF_GAP * (
                1e-6 * abs(cost) if bound is None else abs(cost - bound)
            )
            evidence |= _trajectory(statement, report, slack) | {"planes": _planes(statement, given)}
            if form.tail is not None:
                evidence["regulator"] = confinement.regulator(form, form.tail)
            multipliers = given.bound
            if form.free is not None:  # a bound for all horizons comes only with a cost of the time alone
                multipliers = _of_this_horizon(relaxed, given) if bound is None else None
            idle = form.never_negative and bound is not None and bound <= 0
            if multipliers is not None and not (idle or statement.problem["other_costs"]):
                evidence["bound"] = argument(statement, relaxed.form, multipliers, 1.0)[0]
    claims: Json = {"infeasible": figures is None, "cost": None, "lower_bound": None, "up_to": None}
    head = {"format": verdict.reading.FORMAT, "version": verdict.reading.VERSION, "claims": claims}
    body = json.dumps({"problem": statement.problem, "evidence": evidence}, separators=(",", ":"))

    def content() -> bytes:
        return f"{json.dumps(head)[:-1]},\n{body[1:]}\n".encode()

    try:
        found = verdict.Examination(content())
    except verdict.reading.UnreadableError as error:
        raise StorageError(f"the certificate is beyond what the checker reads: {error}") from None
    if figures is None:
        claims["up_to"] = found.up_to if least <= found.up_to < math.inf else None
    else:
        claims |= _claimed(found, *figures, slack)
    if path is not None:
        with replacing(path) as stream:
            stream.write(content())
    proof: Proof = found.proof(SimpleNamespace(**claims))
    if form.free is not None and figures is not None and figures[1] is not None:
        return dataclasses.replace(
            proof, lower_bound=min(proof.lower_bound, figures[1])
        )  # as for all horizons
    return proof


def _claimed(found: Any, cost: float, bound: float | None, slack: float) -> Json:
    """The solve's figures, or the proved ones where they differ by next to nothing."""
    if bound is not None and bound - slack <= found.lower_bound < bound:
        bound = found.lower_bound
    return {"cost": found.cost if cost < found.cost <= cost + slack else cost, "lower_bound": bound}
