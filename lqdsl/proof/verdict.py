"""From a certificate to what it proves."""

import contextlib
import hashlib
import json
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from flint import arb, ctx

from . import balls, reading
from .balls import UnprovedError, intervals
from .describe import describe
from .radii import Radii, check_regulator, square_matrix
from .reading import Record
from .safety import Figure, Flight

# Units of work for any file, for each of its bytes, and at most. So a small file cannot take long.
LEAST_WORK, WORK_PER_BYTE, MOST_WORK = 1e8, 30, 2e9
_ONE_AT_A_TIME = threading.Lock()  # the precision and the count of work are global


@dataclass(frozen=True)
class Proof:
    """What the checker has proved. Figures are rounded outwards, and are infinite where it has none.

    Attributes:
        unproved: Why each of the other statements is not proved. That does not make it false.
        safe: Whether the trajectory keeps the dynamics and every constraint, to the tolerances.
        lower_bound: No feasible trajectory costs less.
        cost: The trajectory costs no more.
        excess: The most by which it exceeds an inequality; negative if it keeps them all with room.
        defect: The most by which it misses an equality, or by which a state departs from its dynamics in all.
        statements: What is proved, in words.
        problem: The problem that was read, in words.
        hash: The SHA-256 of that problem.
    """

    unproved: tuple[str, ...]
    safe: bool
    lower_bound: float
    cost: float
    excess: float
    defect: float
    statements: tuple[str, ...] = field(repr=False)
    problem: str = field(repr=False)
    hash: str = field(repr=False)

    @property
    def holds(self) -> bool:
        """Whether every claim is proved, with the safety of the trajectory if there is one."""
        return not self.unproved

    def __str__(self) -> str:
        lines = [f"Problem {self.hash}", self.problem]
        for title, items in (("Proved", self.statements), ("Not proved", self.unproved)):
            lines += [title, *(f"  {item}" for item in items)] if items else []
        return "\n".join([*lines, "Every claim is proved." if self.holds else "Not every claim is proved."])


class Examination:
    """All that the evidence of a certificate proves, whatever it claims."""

    def __init__(self, content: bytes) -> None:
        self.lower_bound, self.cost, self.excess, self.defect = -math.inf, math.inf, -math.inf, 0.0
        self.up_to, self.loose = 0.0, ""
        self.statements, self.reasons = (
            list[str](),
            dict[str, list[str]](safety=[], cost=[], bound=[], ray=[]),
        )
        file, reader = reading.parse(content), reading.Reader()
        self.claims = reader.read(reading.CLAIMS, file.claims, "claims")
        with _ONE_AT_A_TIME, ctx.workprec(balls.PRECISION):
            balls.Work.left = min(LEAST_WORK + WORK_PER_BYTE * len(content), MOST_WORK)
            self.problem = problem = reader.read(reading.PROBLEM, file.problem, "problem")
            self.text, canonical = (
                describe(problem),
                json.dumps(file.problem, sort_keys=True, separators=(",", ":")),
            )
            self.hash = hashlib.sha256(canonical.encode()).hexdigest()
            with self._attempt(*self.reasons):
                if problem.other_features:
                    raise UnprovedError(f"the checker does not cover {'; '.join(problem.other_features)}")
                self._examine(reader.read(reading.EVIDENCE, file.evidence, "evidence"))

    @contextlib.contextmanager
    def _attempt(self, *topics: str) -> Iterator[None]:
        try:
            yield
        except (UnprovedError, reading.MisfitError) as error:
            for topic in topics:
                self.reasons[topic].append(str(error))

    def _examine(self, evidence: Record) -> None:
        problem = self.problem
        with self._attempt("safety", "cost"):
            if evidence.trajectory is None:
                raise UnprovedError("the certificate has no trajectory")
            flight = Flight(problem, evidence.trajectory, evidence.instants)
            self._safety(flight)
            with self._attempt("cost"):
                self.cost = balls.up(flight.cost(self._instant_costs(evidence.regulator, "upper")))
        with self._attempt("bound"):
            self._require_convex(costs := self._instant_costs(evidence.regulator, "lower"))
            self.lower_bound = _constant_terms(problem, costs)
            if evidence.bound is None:
                raise UnprovedError("the certificate has no multipliers")
            radii = Radii(problem, evidence.bound, costs)
            bound, found = radii.bound({})
            self.lower_bound = max(self.lower_bound, bound)
            if bound == -math.inf:
                raise UnprovedError(
                    f"nothing is shown to confine {', '.join(radii.loose(found).values()) or 'the states'}"
                )
        with self._attempt("ray"):
            if evidence.ray is None:
                raise UnprovedError("the certificate has no Farkas ray")
            self._require_convex([])
            bound, found = (radii := Radii(problem, evidence.ray, None)).bound({})
            self.loose = ", ".join(f"|{name}|" for name in radii.loose(found).values())
            self.up_to = math.inf if bound > 0 else radii.largest_refuted(radii.loose(found))

    def _instant_costs(self, regulator: Record, side: str) -> list[Record]:
        """With one of the bounds on the cost after the last event."""
        problem, n = self.problem, len(self.problem.states)
        if problem.other_costs:
            raise UnprovedError(f"the checker cannot evaluate {'; '.join(problem.other_costs)}")
        if not problem.infinite:
            return list(problem.instant_costs)
        check_regulator(problem, regulator)
        width = problem.dynamics.width
        rows = balls.Series([], [[[float(i == j) for i in range(n) for j in range(width)]]], width)
        tail = {"name": "the tail", "time": problem.horizon, "linear": problem.running_cost.linear}
        return [*problem.instant_costs, SimpleNamespace(rows=rows, weight=getattr(regulator, side), **tail)]

    def _require_convex(self, costs: list[Record]) -> None:
        integrands = [
            self.problem.running_cost,
            *(each.integral for each in self.problem.conditions if each.integral),
        ]
        spans = [(cost, (cost.time, cost.time)) for cost in costs]
        for square, window in ((square, each.window) for each in integrands for square in each.squares):
            spans += [(square, span) for span in intervals(window[0], window[1], square.weight.breaks)]
        for square, (a, b) in spans:
            if not balls.stays_semidefinite(square_matrix(square.weight, a, b)):
                raise UnprovedError(
                    f"the weight of {square.name!r} is not shown to be semidefinite at t = {a:g}"
                )

    def _safety(self, flight: Flight) -> None:
        problem = self.problem
        for name, figures in zip(problem.states, flight.dynamics(), strict=True):
            self._state(f"state {name!r}", "departs from its dynamics", figures, equality=True)
        for each in problem.conditions:
            equal = each.sense == "equal"
            self._state(
                repr(each.name), "is missed" if equal else "is exceeded", flight.condition(each), equal
            )
        for limit in problem.limits:
            self._state(f"at every instant, {limit.name!r}", "is exceeded", flight.limit(limit))
        for region in problem.keep_outs:
            self._state(f"at every instant, {region.name!r}", "is entered", flight.keep_out(region))

    def _state(self, subject: str, verb: str, figures: list[Figure], equality: bool = False) -> None:
        worst = max(figures or [Figure(0.0, 0.0, 0.0)], key=lambda each: (not each.holds, each.bound))
        most = max([worst.bound, *(each.bound for each in figures)])
        self.defect, self.excess = (
            (max(self.defect, most), self.excess) if equality else (self.defect, max(self.excess, most))
        )
        shown = f"{most + abs(most) / 100:.2e}"  # raised, so that its rounding is upwards
        if not worst.holds:
            where = f"near t = {worst.time:.6g}, where {worst.allowed:.2g} is allowed"
            self.reasons["safety"].append(
                f"the bound on how far {subject.rpartition('instant, ')[2]} {verb} is {worst.bound:.3g} {where}"
            )
        elif most <= 0 and not equality:
            self.statements.append(f"{subject} holds, with a slack of at least {shown.lstrip('-')}")
        else:
            self.statements.append(f"{subject} {verb} by at most {shown} (tolerance {worst.allowed:.2g})")

    def proof(self, claims: Any) -> Proof:
        """Hold the claims against what is proved."""
        statements, safe = list(self.statements), not self.reasons["safety"]
        unproved = [] if claims.infeasible else [f"safety: {reason}" for reason in self.reasons["safety"]]

        def require(holds: bool, claim: str, topic: str, otherwise: str) -> None:
            unproved.extend([] if holds else [f"{claim}: {'; '.join(self.reasons[topic]) or otherwise}"])

        if self.cost < math.inf:
            statements.append(f"the trajectory costs at most {self.cost!r}")
        if self.lower_bound > -math.inf and not claims.infeasible:
            statements.append(f"no feasible trajectory costs less than {self.lower_bound!r}")
        if self.up_to:
            within = f" with {self.loose} <= {self.up_to:g}" if self.up_to < math.inf else ""
            statements.append(f"no trajectory{within} meets the constraints")
        if claims.cost is not None:
            require(
                self.cost <= claims.cost, f"the cost {claims.cost!r}", "cost", "it is below the proved one"
            )
        if (bound := claims.lower_bound) is not None:
            require(
                self.lower_bound >= bound, f"the lower bound {bound!r}", "bound", "it is above the proved one"
            )
        if claims.infeasible:
            reason = (
                "that needs a bound on " + self.loose if self.up_to else "the ray is not shown to be positive"
            )
            require(self.up_to >= (claims.up_to or math.inf), "infeasibility", "ray", reason)
        excess, defect = (self.excess, self.defect) if self.statements else (math.inf, math.inf)
        figures = (min(self.lower_bound, self.cost), self.cost, excess, defect)
        return Proof(tuple(unproved), safe, *figures, tuple(statements), self.text, self.hash)


def _constant_terms(problem: Record, costs: list[Record]) -> float:
    """The bound that needs no multipliers, if all other terms are squares and penalties."""
    linear, (start, end) = problem.running_cost.linear, problem.running_cost.window
    rows = [(linear.rows(a, b)[0], arb(b) - a) for a, b in intervals(start, end, linear.breaks)]
    rows += [(cost.linear.rows(cost.time, cost.time)[0], arb(1)) for cost in costs]
    if any(column < linear.width - 1 for row, _ in rows for column, _ in row):
        return -math.inf
    return balls.down(balls.total(length * balls.mean(p) for row, length in rows for _, p in row))


def check(path: str) -> Proof:
    """Read a certificate, and prove what it claims as far as its evidence goes.

    Raises:
        UnreadableError: If the file cannot be read, is no certificate, or is beyond the limits.
    """
    try:
        with open(path, "rb") as stream:
            examination = Examination(stream.read(reading.MOST_BYTES + 1))
    except (OSError, reading.UnreadableError) as error:
        raise reading.UnreadableError(f"cannot read {path!r}: {getattr(error, 'strerror', error)}") from None
    return examination.proof(examination.claims)
