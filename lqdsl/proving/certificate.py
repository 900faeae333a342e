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
from lqdsl.check.safety import Report
from lqdsl.errors import LqdslError, ModelError, StorageError
from lqdsl.form.evidence import Evidence, Grounds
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


def _of_this_horizon(
    judge: Judge, given: Evidence, cost: float, bound: float | None
) -> tuple[Evidence, tuple[float, float | None]]:
    """The search's multipliers are about other problems, so the chosen horizon is solved for a bound of its own."""
    given, fixed = attrs.evolve(given, bound=None), Judge(attrs.evolve(judge.form, free=None))
    if bound is None:  # otherwise the cost is the time alone
        try:
            found = attempt(fixed, Certified(time_limit=_SECONDS)._plan(fixed, given.knots), None).evidence
            given = attrs.evolve(given, bound=found.bound)
        except LqdslError as error:
            _log.info("proof: no lower bound for the chosen horizon: %s", error)
    return given, (cost, bound)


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
        judge = Judge(grounds.form)
        statement, form = Statement(judge.form, discrete=grounds.form.jumps is not None), judge.form
        evidence: Json = {
            "trajectory": None,
            "instants": [],
            "planes": [],
            "regulator": None,
            "bound": None,
            "ray": None,
        }
        if figures is None:
            least = math.inf
            if (ray := given.ray or outright(judge)) is not None:
                evidence["ray"], lagrangian = argument(statement, ray, 0.0)
                least = _FAR * confinement.scales(lagrangian)[0][form.n :].min()
        else:
            assert given.trajectory is not None
            report = judge.report(given.trajectory, given.knots)
            if form.free is not None:
                given, figures = _of_this_horizon(judge, given, *figures)
            gap = 1e-6 * abs(figures[0]) if figures[1] is None else abs(figures[0] - figures[1])
            evidence |= _trajectory(statement, report, slack := _OF_TERMS * report.terms + _OF_GAP * gap)
            if form.tail is not None:
                evidence["regulator"] = confinement.regulator(form, form.tail)
            idle = form.never_negative and figures[1] is not None and figures[1] <= 0
            if given.bound is not None and not (idle or form.smooth_costs):
                evidence["bound"] = argument(statement, given.bound, 1.0)[0]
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
