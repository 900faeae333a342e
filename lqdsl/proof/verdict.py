"""From a certificate to what it proves."""

import contextlib
import hashlib
import json
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace

from flint import arb, ctx

from . import balls, reading
from .balls import intervals, require, up
from .describe import describe
from .radii import Radii, check_regulator
from .reading import Record
from .safety import Flight
from .tubes import Loop

# Units of work for any file, for each of its bytes, and at most. A tube has ten times the first.
LEAST_WORK, WORK_PER_BYTE, MOST_WORK = 1e8, 30, 2e9
_ALWAYS = "at every instant, "
_ONE_AT_A_TIME = threading.Lock()  # the precision and the count of work are global


@dataclass(frozen=True)
class Proof:
    """What the checker has proved. Figures are rounded outwards, and are infinite where it has none."""

    unproved: tuple[str, ...]  # why each of the other claims is not proved, which does not make it false
    safe: bool  # whether the trajectory keeps the dynamics and every constraint, to the tolerances
    lower_bound: float  # no feasible trajectory costs less
    cost: float  # the trajectory costs no more
    excess: float  # the most by which it exceeds an inequality
    defect: float  # the most by which it misses an equality, or a state departs from its dynamics
    statements: tuple[str, ...] = field(repr=False)
    problem: str = field(repr=False)
    hash: str = field(repr=False)

    @property
    def holds(self) -> bool:
        """Whether every claim is proved, with the safety of the trajectory unless it is infeasibility."""
        return not self.unproved

    def __str__(self) -> str:
        lines = [f"Problem {self.hash}", self.problem]
        for title, items in (("Proved", self.statements), ("Not proved", self.unproved)):
            lines += [title, *(f"  {item}" for item in items)] if items else []
        return "\n".join([*lines, "Every claim is proved." if self.holds else "Not every claim is proved."])


class Examination:
    """All that the evidence of a certificate proves, whatever it claims."""

    def __init__(self, content: bytes) -> None:
        self.lower_bound, self.cost, self.up_to, self.loose = -math.inf, math.inf, 0.0, ""
        self.worst, self.statements = [math.inf, math.inf], list[str]()  # the excess and the defect
        self.reasons: dict[str, list[str]] = {"safety": [], "cost": [], "bound": [], "ray": []}
        file = (reader := reading.Reader()).parse(content)
        self.claims = reader.read(reading.CLAIMS, file.claims, "claims")
        self.problem = problem = reader.read(reading.PROBLEM, file.problem, "problem")
        problem.window, tube = [0.0, problem.horizon], bool(problem.disturbances)
        canonical = json.dumps(file.problem, sort_keys=True, separators=(",", ":"))
        self.text, self.hash = describe(problem), hashlib.sha256(canonical.encode()).hexdigest()
        with _ONE_AT_A_TIME, ctx.workprec(128), self._attempt(*self.reasons):
            balls.WORK.left = min(LEAST_WORK * 10**tube + WORK_PER_BYTE * len(content), MOST_WORK)
            evidence = reader.read(reading.EVIDENCE, file.evidence, "evidence")
            ctx.prec = 128 * (1 + tube + reader.degree // 20)  # high powers and long flows cancel digits
            require(not problem.other_features, f"it does not cover {'; '.join(problem.other_features)}")
            self._examine(evidence, Loop(problem) if tube else None)

    @contextlib.contextmanager
    def _attempt(self, *topics: str) -> Iterator[None]:
        try:
            yield
        except (balls.UnprovedError, reading.MisfitError) as error:
            for topic in topics:
                self.reasons[topic].append(str(error))

    def _examine(self, evidence: Record, loop: Loop | None) -> None:
        problem = self.problem
        with self._attempt("safety", "cost"):
            self._safety(flight := Flight(problem, evidence, loop))
            with self._attempt("cost"):
                self.cost = up(flight.cost(self._instant_costs(evidence.regulator, "upper")))
        with self._attempt("bound"):
            self._require_convex(costs := self._instant_costs(evidence.regulator, "lower"))
            self.lower_bound = self._constant_terms(costs)
            require(evidence.bound, "the certificate has no multipliers")
            bound, loose = Radii(problem, evidence.bound, costs).bound({})
            self.lower_bound = max(self.lower_bound, bound)
            require(bound > -math.inf, f"nothing is shown to confine {', '.join(loose.values()) or 'x'}")
            require(not loop, "it counts a tube only in linear limits, with constant data and no samples")
        with self._attempt("ray"):
            require(evidence.ray, "the certificate has no Farkas ray")
            self._require_convex([])
            bound, loose = (radii := Radii(problem, evidence.ray, None)).bound({})
            self.loose = ", ".join(f"|{name}|" for name in loose.values())
            self.up_to = math.inf if bound > 0 else radii.largest_refuted(loose)
            require(self.up_to, "its ray is not shown to be positive")

    def _instant_costs(self, regulator: Record, side: str) -> list[Record]:
        """With one of the bounds on the cost after the last event."""
        problem, n, width = self.problem, len(self.problem.states), self.problem.dynamics.width
        require(not problem.other_costs, f"the checker cannot evaluate {'; '.join(problem.other_costs)}")
        if not problem.infinite:
            return list(problem.instant_costs)
        check_regulator(problem, regulator)
        rows = balls.Series([], [[[float(i == j) for i in range(n) for j in range(width)]]], width)
        tail = {"name": "the tail", "time": problem.horizon, "linear": problem.running_cost.linear}
        return [*problem.instant_costs, SimpleNamespace(rows=rows, weight=getattr(regulator, side), **tail)]

    def _require_convex(self, costs: list[Record]) -> None:
        spans = [(cost, (cost.time, cost.time)) for cost in costs]
        for each in filter(None, (self.problem.running_cost, *(c.integral for c in self.problem.conditions))):
            spans += [(s, span) for s in each.squares for span in intervals(each.window, s.weight.breaks)]
        for square, (a, b) in spans:
            doubt = f"the weight of {square.name!r} is not shown to be semidefinite near t = {a:g}"
            require(balls.semidefinite(square.weight.dense(a, b)), doubt)

    def _constant_terms(self, costs: list[Record]) -> float:
        """The bound that needs no multipliers, if all other terms are squares and penalties."""
        linear, window = self.problem.running_cost.linear, self.problem.running_cost.window
        rows = [(linear.dense(a, b)[0], arb(b) - a) for a, b in intervals(window, linear.breaks)]
        rows += [(cost.linear.dense(cost.time, cost.time)[0], arb(1)) for cost in costs]
        sloped = any(len(p) for row, _ in rows for p in row[:-1])
        return -math.inf if sloped else 0.0 - up(-balls.total(h * balls.mean(row[-1]) for row, h in rows))

    def _safety(self, flight: Flight) -> None:
        problem, worst = self.problem, [-math.inf, 0.0]
        states = zip(problem.states, flight.dynamics(), strict=True)
        found = [("", f"state {name!r}", "departs from its dynamics", own, True) for name, own in states]
        for c in problem.conditions:
            found.append(("", repr(c.name), "is missed", flight.condition(c), c.sense == "equal"))
        found += [(_ALWAYS, repr(c.name), "is exceeded", flight.limit(c), False) for c in problem.limits]
        for c, planes in zip(problem.keep_outs, flight.planes + [[]] * len(problem.keep_outs), strict=False):
            found.append((_ALWAYS, repr(c.name), "is entered", flight.keep_out(c, planes), False))
        for when, subject, verb, figures, equality in filter(lambda each: each[3], found):
            failing = [each for each in figures if not each[0] <= each[1] < math.inf]
            bound, allowed, time = max(failing or figures)
            worst[equality] = max(worst[equality], max(figures)[0])
            shown = f"{bound + abs(bound) / 100:.2e}"  # raised, so that its rounding is upwards
            if failing:
                where = f"near t = {time:.6g}, where {allowed:.2g} is allowed"
                self.reasons["safety"].append(f"the bound on how far {subject} {verb} is {shown} {where}")
            elif bound <= 0 and not equality:
                self.statements.append(f"{when}{subject} holds, with a slack of at least {shown.lstrip('-')}")
            else:
                self.statements.append(f"{when}{subject} {verb} by at most {shown} (tolerance {allowed:.2g})")
        self.worst = worst

    def proof(self, claims: Record) -> Proof:
        """Hold the claims against what is proved."""
        cost, bound, reasons = claims.cost, claims.lower_bound, self.reasons
        statements, safe = list(self.statements), not reasons["safety"]
        statements += [f"the trajectory costs at most {self.cost!r}"] * (self.cost < math.inf)
        if self.lower_bound > -math.inf and not claims.infeasible:
            statements.append(f"no feasible trajectory costs less than {self.lower_bound!r}")
        within = f" with {self.loose} <= {self.up_to:g}" * (self.up_to < math.inf)
        statements += [f"no trajectory{within} meets the constraints"] * (self.up_to > 0)
        unproved = [f"safety: {reason}" for reason in reasons["safety"] if not claims.infeasible]
        for fails, claim, topic in (
            (cost is not None and self.cost > cost, f"the cost {cost!r}", "cost"),
            (bound is not None and self.lower_bound < bound, f"the lower bound {bound!r}", "bound"),
            (claims.infeasible and self.up_to < (claims.up_to or math.inf), "infeasibility", "ray"),
        ):
            unproved += [f"{claim}: {'; '.join(reasons[topic]) or 'the evidence gives less'}"] * fails
        figures = (min(self.lower_bound, self.cost), self.cost, self.worst[0], self.worst[1])
        return Proof(tuple(unproved), safe, *figures, tuple(statements), self.text, self.hash)


def check(path: str) -> Proof:
    """Prove what a certificate claims, as far as its evidence goes; or raise ``UnreadableError``."""
    try:
        with open(path, "rb") as stream:
            examination = Examination(stream.read(reading.MOST_BYTES + 1))
    except (OSError, reading.UnreadableError) as error:
        raise reading.UnreadableError(f"cannot read {path!r}: {getattr(error, 'strerror', error)}") from None
    return examination.proof(examination.claims)
