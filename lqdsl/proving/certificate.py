"""``prove``: write the certificate of a solution or of an infeasibility, and have the checker judge it."""

import dataclasses
import json
import math
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from lqdsl.check.judge import Judge
from lqdsl.check.outer import OuterJudge
from lqdsl.check.safety import Report
from lqdsl.errors import LqdslError, ModelError, StorageError, fall_back, or_else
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
_NUMERICAL = (np.linalg.LinAlgError, ValueError)  # the second is also for numbers that are not finite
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
    with or_else("a certificate without multipliers", LqdslError):
        return attempt(fixed, Certified(time_limit=_SECONDS)._plan(fixed, given.knots), None).evidence.bound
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


class _File:
    """A certificate in the making. Each part of its evidence is kept as text."""

    def __init__(self, grounds: Grounds) -> None:
        self._verdict, self._given = checker(), grounds.evidence
        self.statement, self._safe, self._relaxed = _stated(grounds)
        self.claims: Json = {"infeasible": False, "cost": None, "lower_bound": None, "up_to": None}
        self._problem = _text(self.statement.problem)
        self._parts = dict.fromkeys(("trajectory", "regulator", "bound", "ray"), "null")
        self._parts |= {"instants": "[]", "planes": "[]"}
        self._stated = not self.statement.problem["other_features"]

    def _add(self, **parts: Any) -> None:
        self._parts |= {key: _text(part) for key, part in parts.items()}

    @property
    def content(self) -> bytes:
        reading = self._verdict.reading
        head = json.dumps({"format": reading.FORMAT, "version": reading.VERSION, "claims": self.claims})
        evidence = ",\n".join(f'"{key}":{text}' for key, text in self._parts.items())
        return f'{head[:-1]},\n"problem":{self._problem},\n"evidence":{{{evidence}}}}}\n'.encode()

    def refute(self) -> Any:
        """Add a ray and claim infeasibility. Returns the checker's examination."""
        least, self.claims["infeasible"] = math.inf, True
        with or_else("a certificate without a ray", *_NUMERICAL):
            if self._stated and (ray := self._given.ray or outright(self._relaxed)) is not None:
                written, lagrangian = argument(self.statement, self._relaxed.form, ray, 0.0)
                least = _FAR * confinement.scales(lagrangian)[0][self.statement.form.n :].min()
                self._add(ray=written)
        found = self._verdict.Examination(self.content)
        self.claims["up_to"] = found.up_to if least <= found.up_to < math.inf else None
        return found

    def support(self, cost: float, bound: float | None) -> Any:
        """Likewise for a solution. It claims these figures, or the proved ones where they differ by next to nothing."""
        statement, form, given = self.statement, self.statement.form, self._given
        assert given.trajectory is not None
        report, gap = (
            self._safe.report(given.trajectory, given.knots),
            None if bound is None else abs(cost - bound),
        )
        slack = _OF_TERMS * report.terms + _OF_GAP * (1e-6 * abs(cost) if gap is None else gap)
        if self._stated:
            with or_else("a certificate with less evidence", *_NUMERICAL):
                self._add(**_trajectory(statement, report, slack), planes=_planes(statement, given))
                self._add(regulator=form.tail and confinement.regulator(form, form.tail))
        multipliers = self._multipliers(bound)
        for careful in (False, True):
            rough = False
            with or_else("a certificate without multipliers", *_NUMERICAL):
                if multipliers is not None:
                    written = argument(statement, self._relaxed.form, multipliers, 1.0, careful=careful)[0]
                    rough = bool(written["fences"] or written["caps"])
                    self._add(bound=written)
            found = self._verdict.Examination(self.content)
            if (
                careful
                or not rough
                or bound is None
                or form.disturbances
                or found.lower_bound >= bound - slack
            ):
                break
            fall_back("a more careful argument", "the proved bound falls short")
        if math.isfinite(cost):
            self.claims["cost"] = found.cost if cost < found.cost <= cost + slack else cost
        if bound is not None:
            self.claims["lower_bound"] = (
                found.lower_bound if bound - slack <= found.lower_bound < bound else bound
            )
        return found

    def _multipliers(self, bound: float | None) -> Certificate | None:
        """``None`` where the checker needs none, or has no use for them."""
        form = self.statement.form
        idle = bound is not None and (form.free is not None or (form.never_negative and bound <= 0))
        if idle or not self._stated or self.statement.problem["other_costs"]:
            return None
        return self._given.bound if form.free is None else _of_this_horizon(self._relaxed, self._given)


def _text(part: Any) -> str:
    return json.dumps(part, separators=(",", ":"), allow_nan=False)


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
    verdict, path = checker(), None if path is None else checked_path(path)
    try:
        with np.errstate(all="ignore"):
            file = _File(grounds)
            found = file.refute() if figures is None else file.support(*figures)
    except verdict.reading.UnreadableError as error:
        raise StorageError(f"the certificate is beyond what the checker reads: {error}") from None
    if path is not None:
        with replacing(path) as stream:
            stream.write(file.content)
    proof: Proof = found.proof(SimpleNamespace(**file.claims))
    if grounds.form.free is None or figures is None or figures[1] is None:
        return proof
    # The solution's bound is for all horizons, and the chosen one's may be above the least cost of them all.
    return dataclasses.replace(proof, lower_bound=min(proof.lower_bound, figures[1]))
