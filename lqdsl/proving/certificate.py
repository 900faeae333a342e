"""``prove``: write the certificate of a solution or of an infeasibility, and have the checker judge it."""

import json
import math
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from lqdsl.check.judge import Judge
from lqdsl.check.safety import Report
from lqdsl.errors import ModelError, StorageError
from lqdsl.form.evidence import Grounds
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


def prove(
    grounds: Grounds | None, figures: tuple[float, float | None] | None, path: FilePath | None
) -> "Proof":
    """``figures`` are a solution's cost and lower bound; without them, the claim is infeasibility."""
    if grounds is None:
        raise ModelError(
            "prove: the problem and the evidence are not kept in a stored or pickled result, nor in the error of "
            "a formulation's own tightening. Call prove(path) on the result of problem.solve(), and keep that file"
        )
    verdict, given, path = checker(), grounds.evidence, None if path is None else checked_path(path)
    with np.errstate(all="ignore"):
        judge = Judge(grounds.form)
        statement, form = Statement(judge.form, discrete=grounds.form.jumps is not None), judge.form
        evidence: Json = {"trajectory": None, "instants": [], "regulator": None, "bound": None, "ray": None}
        if figures is None:
            least = math.inf
            if (ray := given.ray or outright(judge)) is not None:
                evidence["ray"], lagrangian = argument(statement, ray, 0.0)
                least = _FAR * confinement.scales(lagrangian)[0][form.n :].min()
        else:
            assert given.trajectory is not None
            report = judge.report(given.trajectory, given.knots)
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
    return proof


def _claimed(found: Any, cost: float, bound: float | None, slack: float) -> Json:
    """The solve's figures, or the proved ones where they differ by next to nothing."""
    if bound is not None and bound - slack <= found.lower_bound < bound:
        bound = found.lower_bound
    return {"cost": found.cost if cost < found.cost <= cost + slack else cost, "lower_bound": bound}
