"""Infeasibility in the user's terms: what conflicts, when, and what change would be enough."""

import math

import attrs
import numpy as np

from lqdsl.certificates.dual import DualPoint
from lqdsl.certificates.infeasibility import energy_form, search
from lqdsl.certified.loop import refine
from lqdsl.certified.state import Goal, Refutation, Run
from lqdsl.check.presolve import Contradiction
from lqdsl.conic import Backend
from lqdsl.errors import Conflict, InfeasibleError, LqdslError, SolverError, or_else
from lqdsl.form.dates import during, when
from lqdsl.form.discrete import sample_time
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, PointRows, StandardForm
from lqdsl.numerics.intervals import union
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.settings import SETTINGS
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance

_SIGNIFICANT = 1e-3  # of a member's largest multiplier, for a time to be named
_NEGLIGIBLE = 1e-6  # of the largest term of a certificate, for a member to be dropped with the others like it
_HEADROOM, _MOST_TRIALS = 1.03, 10  # of the search for a remedy
_AT_ONCE = 0.35  # of the time for an explanation: a remedy that takes longer is searched for when it is read
_LATER = 5.0  # seconds for that search
_MOST_TIMES = 4  # intervals named in a message
_TRIAL = Goal(None, cells=400, rounds=8)

Member = PathRows | PointRows


def loosened(member: Member, amount: float) -> Member:
    """The constraint or waypoint with each bound moved outwards; an equality becomes a band."""
    if isinstance(member, PointRows):
        if member.sense == "equal":
            member = attrs.evolve(
                member,
                matrices=np.concatenate([member.matrices, -member.matrices], axis=1),
                offset=np.concatenate([member.offset, -member.offset]),
                sense="below",
                signs=np.append(member.signs, -member.signs),
                controls=None if member.controls is None else np.vstack([member.controls, -member.controls]),
            )
        moved = np.eye(len(member.offset))[0] if member.sense == "cone" else 1.0
        return attrs.evolve(member, offset=member.offset - amount * moved)
    shift = np.zeros(member.rows.shape)
    shift[: 1 if member.cone else None, -1] = amount
    coefficients, exact = member.rows.coefficients.copy(), member.exact
    coefficients[:, 0] -= shift
    return attrs.evolve(
        member, rows=Piecewise(member.rows.breaks, coefficients), exact=lambda times: exact(times) - shift
    )


def with_members(form: StandardForm, members: list[Member]) -> StandardForm:
    """The form with these as its only hard constraints. An integral goes by its limit, and brings what it pays for."""
    integrals = {integral.limit.name: integral for integral in form.integrals}
    points = [member for member in members if isinstance(member, PointRows)]
    limits = {point.name: point for point in points if point.name in integrals}
    paths = [member for member in members if isinstance(member, PathRows)]
    return attrs.evolve(
        form,
        points=tuple(point for point in points if point.name not in limits),
        paths=(*paths, *(path for path in form.paths if path.budget in limits)),
        integrals=tuple(attrs.evolve(integrals[name], limit=limit) for name, limit in limits.items()),
    )


def members_of(form: StandardForm) -> list[Member]:
    """Those of a hard part: its constraints, its waypoints and links, and the limits of its integrals."""
    return [member for member in form.members if isinstance(member, PointRows) or member.budget is None]


def _kind(member: Member) -> str:
    return "PathConstraint" if isinstance(member, PathRows) else member.kind


@attrs.frozen(eq=False)
class _Part:
    """A member's part in a certificate: its term, the least relaxation that voids it, and its times."""

    weight: float
    least: float
    times: tuple[tuple[float, float], ...]


def _certificate_parts(certificate: DualPoint) -> dict[str, _Part]:
    point, program = certificate.point, certificate.point.program
    instance, knots, form = program.instance, program.layout.mesh.knots, program.instance.form
    # For each row: its member, its multiplier, its term, and when it applies.
    columns: list[tuple[np.ndarray, ...]] = []
    for name, rows in program.blocks.items():
        masses, scales = (
            np.abs(point.multipliers(name))[rows.heads],
            program.scales[program.places[name]][rows.heads],
        )
        if name in ("equalities", "inequalities"):
            owners = len(form.paths) + getattr(instance, name).owners[rows.heads]
            columns.append((owners, masses, masses * scales, 0 * masses, 0 * masses))
        elif (sources := rows.sources) is not None:
            constraints, intervals = (
                instance.constraints,
                instance.constraints.intervals(knots)[sources.cells],
            )
            owners = constraints.owners[intervals, sources.limits]
            starts, ends = knots[sources.cells], knots[sources.cells + 1]
            if name in ("knots", "instants"):
                starts = ends = knots[sources.cells + sources.orders]
            if name == "instants" and instance.instants is not None:
                owners = instance.instants.paths[instance.controls.imposed]
            elif (
                rows.equal is not False
            ):  # an equality stands for two limits, and its sign tells which one binds
                opposite = constraints.owners[intervals, constraints.equalities[intervals, sources.limits]]
                owners = np.where(rows.equal & (point.multipliers(name)[rows.heads] < 0), opposite, owners)
            columns.append((owners, masses, masses * scales, starts, ends))
    if program.integrals is not None:
        masses, scales = np.abs(point.multipliers("integrals")), program.scales[program.places["integrals"]]
        owners = len(form.paths) + len(form.points) + program.integrals.integrals
        columns.append((owners, masses, masses * scales, 0 * masses, 0 * masses))
    owners, masses, terms, starts, ends = map(np.concatenate, zip(*columns, strict=True))
    members, parts = form.members, {}
    for owner in np.unique(owners[masses > 0]):
        own, member = owners == owner, members[owner]
        named = own & (masses > _SIGNIFICANT * masses[own].max())
        if isinstance(member, PathRows):
            times = union(starts[named], ends[named])
        elif member.kind == "IntegralConstraint":
            times = union(member.times[:1], member.times[1:])
        else:
            times = union(member.times, member.times)
        parts[member.name] = _Part(float(terms[own].sum()), certificate.value / masses[own].sum(), times)
    return parts


def _contradiction_parts(instance: Instance, found: Contradiction) -> dict[str, _Part]:
    form, when, n = instance.form, ((found.time, found.time),), instance.form.n
    g = found.rows[:, :n] @ found.state + found.rows[:, -1]
    least = max(
        g[0] + np.linalg.norm(g[1:]), found.outward * max(1e-3 * np.abs(found.rows[:, -1]).max(), 1e-6)
    )
    parts = {form.paths[found.path].name: _Part(1.0, float(least), when)}
    for point in form.points:
        if point.sense == "equal" and np.abs(point.times - found.time).max() <= instance.space.resolution:
            steepness = np.abs(found.rows[:, :n]).sum() / np.abs(point.matrices).sum(axis=2).min()
            parts[point.name] = _Part(1.0, float(least / (steepness or np.inf)), when)
    return parts


def _parts(instance: Instance, proof: Refutation) -> dict[str, _Part]:
    """The members that have a part in a proof, by name."""
    return (
        _contradiction_parts(instance, proof)
        if isinstance(proof, Contradiction)
        else _certificate_parts(proof)
    )


class _Timed(Session):
    """A session without grace, since an explanation can do without the trial in hand."""

    def check_time(self) -> None:
        if self.elapsed > self.seconds:
            raise SolverError("the time for the explanation is over")


def _smallest(energy: Instance, session: Session, certificate: DualPoint) -> dict[str, _Part]:
    """Drop members, the least involved first, for as long as there is time and the rest are proven infeasible."""
    parts, knots = _certificate_parts(certificate), certificate.point.program.layout.mesh.knots
    heaviest, kept = max(part.weight for part in parts.values()), {m.name for m in members_of(energy.form)}
    involved = sorted(
        (n for n in parts if parts[n].weight > _NEGLIGIBLE * heaviest), key=lambda n: parts[n].weight
    )
    for dropped in (kept - set(involved), *({name} for name in involved)):
        if dropped & kept and session.elapsed < session.seconds:
            rest = with_members(energy.form, [m for m in members_of(energy.form) if m.name in kept - dropped])
            with or_else(
                "the larger conflict", LqdslError
            ):  # a trial that fails must not hide what is proven
                if proof := search(Instance(rest, energy), session, knots, None, steps=2).proof:
                    parts, kept = _certificate_parts(proof), kept - dropped
    return parts


def _blames_hold(energy: Instance, session: Session) -> bool:
    """Whether the problem has a safe trajectory once its inputs are not held. Without a hold, no step is a rate."""
    if energy.form.hold is None or energy.form.rates or session.elapsed >= session.seconds:
        return False
    unheld = Instance(attrs.evolve(energy.form, hold=None), energy)
    return refine(unheld, session, _TRIAL).bracket.safe is not None


@attrs.define(eq=False)
class _Remedy:
    """The search for a small amount by which loosening one member gives a safe trajectory. It can be resumed.

    Attributes:
        energy: The problem with the control's energy as its cost, whose cells every trial shares.
        least: What it takes at least. Each trial that is proven infeasible also shows how much more.
        trials: How many are left.
    """

    energy: Instance
    backend: Backend | None
    member: Member
    least: float
    trials: int = _MOST_TRIALS
    enough: float | None = None

    @property
    def pending(self) -> bool:
        """Whether more trials may find an amount."""
        sought = (
            self.enough is None and self.member.squared != np.inf
        )  # which has no amount in the user's units
        return sought and self.trials > 0 and 0 < self.least < np.inf

    def advance(self, session: Session) -> None:
        """Try larger and larger amounts, of three digits, for as long as the session lasts."""
        form = self.energy.form
        others = [other for other in members_of(form) if other is not self.member]
        while self.pending and session.elapsed < session.seconds:
            amount = _rounded_up(self.least * _HEADROOM)
            trial = Instance(with_members(form, [*others, loosened(self.member, amount)]), self.energy)
            run = refine(trial, session, _TRIAL)
            if run.bracket.safe is not None:
                level = self.member.squared
                self.enough = amount if level is None else _rounded_up(amount + amount**2 / (4 * level))
            elif run.proof is not None:
                part = _parts(trial, run.proof).get(self.member.name)
                self.least = np.inf if part is None else amount + part.least
            elif session.elapsed < session.seconds:
                self.least = 2 * amount
            self.trials -= 1

    def __call__(self) -> float | None:
        """The amount, after the rest of the search."""
        with np.errstate(all="ignore"), or_else("no remedy", LqdslError):
            self.advance(Session(self.backend, _LATER))
        self.trials = 0
        return self.enough

    def __str__(self) -> str:
        return "" if self.enough is None else f"; relaxing it by {self.enough:g} is enough"


def _rounded_up(amount: float) -> float:
    digit = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return float(f"{math.ceil(amount / digit) * digit:.3g}")


def _samples(form: StandardForm, times: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    """The samples of a discrete form that these times of its tank stand for."""
    ends = [
        [sample_time(form, t) for t in (a, max(a, b - 2 * TIME_RESOLUTION * form.horizon))] for a, b in times
    ]
    return union(*np.reshape(ends, (-1, 2)).T)


def _when(times: tuple[tuple[float, float], ...]) -> str:
    if len(times) > _MOST_TIMES:
        times = ((times[0][0], times[-1][1]),)
    return ", ".join(f"at {when(a)}" if a == b else f"for t in {during(a, b)}" for a, b in times)


def _contradiction_text(form: StandardForm, found: Contradiction) -> str:
    path, rows = form.paths[found.path], found.rows
    g = rows[:, : form.n] @ found.state + rows[:, -1]
    subject = "the initial state" if found.time == 0 else f"the waypoint at {when(found.time)}"
    if path.squared is not None:
        how = (
            "is on its bound, with a motion across it that no control can stop"
            if found.outward
            else "breaks it"
        )
        return f"PathConstraint {path.name!r}: {subject} {how}"
    if path.cone:
        value, bound, side = float(np.linalg.norm(g[1:])), -g[0], "above"
    else:
        sign, shift = path.signs[found.place], float(np.sum(rows[0, : form.n] * form.origin))
        value, bound = sign * (g[0] - rows[0, -1] + shift), sign * (shift - rows[0, -1])
        side = "above" if sign > 0 else "below"
    digits = next((d for d in range(6, 17) if f"{value:.{d}g}" != f"{bound:.{d}g}"), 6)
    opening = f"PathConstraint {path.name!r}: {subject} has {path.labels[found.place]} = "
    if found.outward:
        return f"{opening}{value + 0:.6g}, on its bound, with a motion across it that no control can stop"
    return f"{opening}{value + 0:.{digits}g}, {side} its bound {bound + 0:.{digits}g}"


def explain(run: Run, *, thorough: bool, relaxed: bool = False) -> InfeasibleError:
    """The error for a run that ended in a proof. Unless ``thorough``, it solves nothing more for its message.

    What would make a ``relaxed`` problem feasible need not do so for the user's, so it then has no remedies.
    """
    assert run.proof is not None
    instance, backend = run.instance, run.session.backend
    energy = Instance(energy_form(instance.form, instance.space.input_weights), instance)
    seconds = (
        thorough * SETTINGS.explanation * (1 if backend is None else 10)
    )  # a named one may be far slower
    session = _Timed(backend, min(seconds, run.session.seconds - run.session.elapsed))
    declared = instance.judge.declared
    held = isinstance(run.proof, DualPoint) and declared.jumps is None and _blames_hold(energy, session)
    parts = (
        _smallest(energy, session, run.proof)
        if isinstance(run.proof, DualPoint)
        else _parts(instance, run.proof)
    )
    if declared.jumps is not None:
        parts = {
            name: attrs.evolve(part, times=_samples(declared, part.times)) for name, part in parts.items()
        }
    remedies = [
        _Remedy(energy, backend, member, parts[member.name].least)
        for member in members_of(energy.form)
        if member.name in parts and not member.added
    ]
    conflicts = [
        Conflict(r.member.name, _kind(r.member), parts[r.member.name].times, None if relaxed else r)
        for r in remedies
    ]
    if isinstance(run.proof, Contradiction):
        return InfeasibleError(_contradiction_text(instance.form, run.proof), conflicts)

    session.seconds = min(session.seconds, _AT_ONCE * seconds)
    for remedy in remedies:
        remedy.advance(session)
    opening = "these cannot hold together" if len(conflicts) > 1 else "this cannot hold"
    lines = [f"the problem is infeasible; under the dynamics, {opening}:"]
    lines += [f"  {c.kind} {c.name!r}, {_when(c.times)}{r}" for c, r in zip(conflicts, remedies, strict=True)]
    if held:
        lines.append(
            "It is the hold that makes it so: inputs that are not held can meet them. Try a shorter period."
        )
    if not relaxed and any(remedy.pending for remedy in remedies):
        lines.append("For how far each must give, read the .relaxation of this error's .conflicts.")
    return InfeasibleError("\n".join(lines), conflicts)
