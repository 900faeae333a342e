"""Infeasibility in the user's terms: what conflicts, when, and what change would be enough."""

import math
import time

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.certified.bracket import Safe
from lqdsl.certified.feasibility import Certificate, search
from lqdsl.certified.pins import Breach
from lqdsl.compiler.workspace import Workspace
from lqdsl.errors import Conflict, InfeasibleError, LqdslError
from lqdsl.model.standard import PathRows, PointRows, StandardForm
from lqdsl.numerics.intervals import union
from lqdsl.numerics.piecewise import Piecewise

_SECONDS = 15.0  # for the whole explanation; what is not found by then is left out of it
_SIGNIFICANT = 1e-3  # of a member's largest multiplier, for a time to be named
_NEGLIGIBLE = 1e-6  # of the largest term of a certificate, for a member to be dropped untested
_GROWTH, _MOST_GROWTH_STEPS, _PRECISION = 4.0, 12, 1.03  # of the search for a relaxation
_MOST_TIMES = 4  # intervals named in a message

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
    """The form with these as its only constraints and waypoints."""
    points = tuple(member for member in members if isinstance(member, PointRows))
    return attrs.evolve(
        form, points=points, paths=tuple(member for member in members if isinstance(member, PathRows))
    )


def _kind(member: Member) -> str:
    return "PathConstraint" if isinstance(member, PathRows) else member.kind


@attrs.frozen(eq=False)
class _Part:
    """A member's part in a certificate: its term, the least relaxation that voids it, and its times."""

    weight: float
    least: float
    times: tuple[tuple[float, float], ...]


def _parts(certificate: Certificate) -> dict[Member, _Part]:
    program, relaxation = certificate.program, certificate.relaxation
    workspace, knots = program.workspace, program.layout.mesh.knots
    form, outputs, multipliers = (
        workspace.form,
        workspace.outputs,
        program.multipliers(certificate.farkas.duals),
    )
    missed = sum(
        y @ group(program.layout.centre) for y, group in zip(multipliers, program.groups, strict=True)
    )
    parts: dict[Member, _Part] = {}
    for index, table in ((1, workspace.equalities), (2, workspace.inequalities)):
        for owner in set(table.owners.tolist()):
            own, point = table.owners == owner, form.points[owner]
            masses = np.abs(multipliers[index][own])
            weight = float(masses @ program.groups[index].scales[own])
            parts[point] = _Part(weight, missed / (masses.sum() + 1e-300), union(point.times, point.times))
    ends, moments = relaxation.ends, relaxation.moments
    masses, scales = (
        np.abs(np.concatenate(multipliers[-2:])),
        np.concatenate([ends.rows.scales, moments.rows.scales]),
    )
    owners = outputs.owners[outputs.limit_of[np.concatenate([ends.sources, moments.sources])]]
    starts, stops = (
        knots[np.concatenate([ends.sites, moments.sites])],
        knots[np.concatenate([ends.sites, moments.sites + 1])],
    )
    for owner, path in enumerate(form.paths):
        own = masses * (owners == owner)
        named = own > _SIGNIFICANT * own.max(initial=0.0)
        parts[path] = _Part(
            float(own @ scales), missed / (own.sum() + 1e-300), union(starts[named], stops[named])
        )
    return parts


class _Explainer:
    """Works on the energy form, whose cells every trial shares."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.form = workspace, workspace.form
        self.members: list[Member] = [*self.form.paths, *self.form.points]
        self.deadline = time.perf_counter() + _SECONDS

    def attempt(self, members: list[Member], knots: Floats | None = None) -> object:
        """What a search finds with just these members; ``None`` once time is up."""
        left = self.deadline - time.perf_counter()
        if left <= 0:
            return None
        try:
            return search(
                Workspace(with_members(self.form, members), self.workspace.backend, self.workspace),
                left / 4,
                knots,
                strict=False,
            )
        except LqdslError:  # a trial that fails must not hide the infeasibility, which is proven
            return None

    def smallest(self, certificate: Certificate) -> dict[Member, _Part]:
        """Drop members, the least involved first, for as long as the rest are still proven infeasible."""
        parts, knots = _parts(certificate), certificate.program.layout.mesh.knots
        heaviest = max(part.weight for part in parts.values())
        idle = [member for member, part in parts.items() if part.weight <= _NEGLIGIBLE * heaviest]
        trials = [idle] * (len(idle) > 1) + [
            [member] for member in sorted(parts, key=lambda m: parts[m].weight)
        ]
        for dropped in trials:
            rest = [member for member in parts if member not in dropped]
            if len(rest) < len(parts) and isinstance(found := self.attempt(rest, knots), Certificate):
                parts = _parts(found)
        return {member: parts[member] for member in self.members if member in parts}

    def relaxation(self, member: Member, least: float) -> float | None:
        """A small amount by which loosening this member gives a safe trajectory, to three digits."""
        others = [other for other in self.members if other is not member]

        def enough(amount: float) -> bool:
            return isinstance(self.attempt([*others, loosened(member, amount)]), Safe)

        if not 0 < least < np.inf or not isinstance(self.attempt(others), Safe):
            return None
        low, high = least, _rounded_up(least * _PRECISION)
        for _ in range(_MOST_GROWTH_STEPS):
            if enough(high):
                break
            low, high = high, _rounded_up(high * _GROWTH)
        else:
            return None
        while high > _PRECISION * low and (middle := _rounded_up(math.sqrt(low * high))) < high:
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high


def _rounded_up(amount: float) -> float:
    digit = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return float(f"{math.ceil(amount / digit) * digit:.3g}")


def _when(times: tuple[tuple[float, float], ...]) -> str:
    if len(times) > _MOST_TIMES:
        times = ((times[0][0], times[-1][1]),)
    return ", ".join(f"at t = {a:.6g}" if a == b else f"for t in [{a:.6g}, {b:.6g}]" for a, b in times)


def _remedy(conflict: Conflict) -> str:
    return "" if conflict.relaxation is None else f"; relaxing it by {conflict.relaxation:g} is enough"


def _breach_text(workspace: Workspace, breach: Breach) -> str:
    outputs, n = workspace.outputs, workspace.form.n
    owner = outputs.owners[breach.limit]
    path, place = workspace.form.paths[owner], breach.limit - int(np.argmax(outputs.owners == owner))
    rows = path.rows(np.array(breach.time))
    g = rows[:, :n] @ breach.state + rows[:, -1]
    if path.cone:
        value, bound, side = float(np.linalg.norm(g[1:])), -g[0], "above"
    else:
        sign = path.signs[place]
        value, bound, side = (
            sign * (g[place] - rows[place, -1]),
            -sign * rows[place, -1],
            "above" if sign > 0 else "below",
        )
    digits = next((d for d in range(6, 17) if f"{value:.{d}g}" != f"{bound:.{d}g}"), 6)
    subject = "the initial state" if breach.time == 0 else f"the waypoint at t = {breach.time:g}"
    opening = f"PathConstraint {path.name!r}: {subject} has {path.labels[place]} = "
    if breach.outward:
        return f"{opening}{value + 0:.6g}, on its bound, with a motion across it that no control can stop"
    return f"{opening}{value + 0:.{digits}g}, {side} its bound {bound + 0:.{digits}g}"


def explain(workspace: Workspace, proof: Certificate | Breach, *, thorough: bool = True) -> InfeasibleError:
    """The error for an infeasible energy form. Unless ``thorough``, it solves nothing more."""
    explainer = _Explainer(workspace)
    if not thorough:
        explainer.deadline = -np.inf
    if isinstance(proof, Breach):
        form, when = workspace.form, ((proof.time, proof.time),)
        path = form.paths[workspace.outputs.owners[proof.limit]]
        rows = path.rows(np.array(proof.time))
        g = rows[:, : form.n] @ proof.state + rows[:, -1]
        excess = g[0] + np.linalg.norm(g[1:]) if path.cone else g.max()
        least = max(excess, 1e-3 * np.abs(rows[:, -1]).max() * proof.outward, 1e-6 * proof.outward)
        conflicts = [Conflict(path.name, "PathConstraint", when, explainer.relaxation(path, least))]
        for point in form.points:
            if (
                point.sense == "equal"
                and np.abs(point.times - proof.time).max() <= workspace.space.resolution
            ):
                steepness = np.abs(rows[:, : form.n]).sum() / np.abs(point.matrices).sum(axis=2).min()
                conflicts.append(
                    Conflict(
                        point.name,
                        point.kind,
                        when,
                        explainer.relaxation(point, least / (steepness or np.inf)),
                    )
                )
        return InfeasibleError(_breach_text(workspace, proof), conflicts)

    parts = explainer.smallest(proof)
    heaviest = max(part.weight for part in parts.values())
    conflicts = [
        Conflict(member.name, _kind(member), part.times, explainer.relaxation(member, part.least))
        for member, part in parts.items()
        if thorough or part.weight > _NEGLIGIBLE * heaviest
    ]
    lines = [f"  {c.kind} {c.name!r}, {_when(c.times)}{_remedy(c)}" for c in conflicts]
    opening = "these cannot hold together" if len(lines) > 1 else "this cannot hold"
    return InfeasibleError(
        "\n".join([f"the problem is infeasible; under the dynamics, {opening}:", *lines]), conflicts
    )
