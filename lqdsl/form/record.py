"""A controller as data: all that its step reads, stage by stage.

A *stage* is one period of the hold. There are N of them, and a last one, N, for the end of the plan. Stage k has
the state s_k, of size n, and the decision u_k, of size m:

    s = [the form's states; the last ``memory`` controls, newest first; a bound for each peak in the cost]
    u = [the control that a step returns; a bound for each convex term of an integral constraint]

A plan is z = [s_0; u_0; ...; s_N; u_N]. The decision u_N is 0 or, with a terminal set, chooses the steady state.
All that differs from step to step is one vector, which ``Places`` lays out:

    θ = [1; the parameters, the start among them; the remembered controls; fade; nudge]

Conditions are linear in y = [z; θ]. The tables of a constant problem repeat, to rounding, from stage to stage.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.numerics.intervals import ragged
from lqdsl.numerics.piecewise import Piecewise


class UnsuitedError(Exception):
    """The problem does not fit a record. The message says why."""


@attrs.frozen(eq=False)
class Places:
    """The entries of θ.

    Attributes:
        declared: θ for the declared values, with no control remembered. Its first entry is always 1.
        parameters: Those of each parameter by name, flat.
        start: Those of the system's state, in its order. A step puts the state, or its estimate, there.
        memory: Those of the remembered controls, in the order of s.
        fade: That of the share of the observer's first error that is left: 1 at first, and then multiplied by
            ``Observer.decay`` at each step.
        nudge: Those of a change of the first control that the cost then prefers. No condition involves them.
    """

    declared: Floats
    parameters: Mapping[str, slice]
    start: Indices
    memory: slice
    fade: int
    nudge: slice


@attrs.frozen(eq=False)
class Stages:
    """The exact motion under the hold. A *piece* is a part of a period on which that motion is one polynomial.

    Attributes:
        times: Of the samples, (N + 1,).
        breaks: The ends of the pieces, (pieces + 1,).
        periods: The stage of each piece.
        shapes: The Chebyshev series of the form's [x(t); u(t)] on each piece, as a matrix on its stage's
            [s; u; 1]; (pieces, terms, states + inputs, n + m + 1).
        flows: s_(k+1) = flows[k] @ [s_k; u_k; 1]; (N, n, n + m + 1).
        states: The number of the form's states.
        controls: The size of a control.
        memory: How many controls s remembers: for rates, a hold of order 1, a delay, or a sensor on the inputs.
    """

    times: Floats
    breaks: Floats
    periods: Indices
    shapes: Floats
    flows: Floats
    states: int
    controls: int
    memory: int

    @property
    def n(self) -> int:
        """The size of s."""
        return int(self.flows.shape[1])

    @property
    def width(self) -> int:
        """The size of [s; u]."""
        return int(self.flows.shape[2]) - 1

    @property
    def size(self) -> int:
        """The size of z."""
        return len(self.times) * self.width

    @property
    def remembered(self) -> slice:
        """Where s has the remembered controls."""
        return slice(self.states, self.states + self.memory * self.controls)

    def columns(self, stages: Indices) -> Indices:
        """The places in z of each of these stages' [s; u]."""
        return self.width * stages[:, None] + np.arange(self.width)

    def curve(self, z: Floats) -> Piecewise:
        """The form's [x(t); u(t)] under a plan."""
        own = z[self.columns(self.periods)]
        return Piecewise(
            self.breaks, np.einsum("ptic,pc->pti", self.shapes[..., :-1], own) + self.shapes[..., -1]
        )


@attrs.frozen(eq=False)
class Conditions:
    """Finitely many conditions that imply every waypoint, and every limit at every instant.

    Each is g[0] + norm(g[1:]) + doubt <= 0, or |g| + doubt <= 0, for some consecutive rows of g = rows @ y. Those
    of a path constraint are its Bernstein coefficients, in the order of time.

    Attributes:
        doubts: Rows on |y|: a bound on the series' terms that were left out, less an allowance for rounding.
        sizes: The number of rows of each condition. The fields below have an entry for each too.
        groups: Its row of ``doubts``.
        stages: The one stage whose [s; u] it involves, or -1 if there are several, as for links and integrals.
        equal: Whether it is an equality.
        penalties: The cost of a unit of its excess for a unit of time; infinite if it is hard.
        shares: The time that it stands for.
        times: When it applies.
        limits: A number that the conditions of one limit share.
        names: That of its constraint or waypoint.
        added: Whether it only bounds a term of a cost or of an integral, and is no limit of the user's.
        lasting: Whether it is a coefficient of a path constraint whose window reaches the end of the horizon.
        exact: Whether it is a value at its time, which the problem itself asks for.
        repeated: Whether another one says the same, to rounding. A solver leaves it out, and a check does not.
        retreats: The tube's margin, and the further one that ``fade`` multiplies; (conditions, 2). The first row
            of the condition includes both.
    """

    rows: sparse.csr_array
    doubts: sparse.csr_array
    sizes: Indices
    groups: Indices
    stages: Indices
    equal: Mask
    penalties: Floats
    shares: Floats
    times: Floats
    limits: Indices
    names: np.ndarray
    added: Mask
    lasting: Mask
    exact: Mask
    repeated: Mask
    retreats: Floats

    @classmethod
    def of(cls, rows: Floats, doubts: Floats, columns: Indices, total: int, **fields: Any) -> "Conditions":
        """Those of one limit.

        Args:
            rows: Shape (groups, conditions, size, entries), on each group's ``columns`` of y.
            doubts: Shape (groups, entries).
            columns: Shape (groups, entries). One may occur twice.
            total: The size of y.
            fields: Each broadcasts to (groups, conditions). ``retreats`` is the tube's margin alone.
        """
        groups, count, size, _ = rows.shape
        plain = {"equal": False, "penalties": np.inf, "limits": 0, "added": False, "repeated": False}
        plain |= {"lasting": False, "retreats": 0.0}
        fixed = {"sizes": size, "groups": np.arange(groups)[:, None], "exact": np.arange(count) == 0}
        each = {
            name: np.broadcast_to(value, (groups, count)).flatten()
            for name, value in (plain | fixed | fields).items()
        }
        each |= {"names": each["names"].astype(object), "retreats": each["retreats"][:, None] * [1.0, 0.0]}
        return cls(spread(rows, columns, total), spread(doubts, columns, total), **each)

    @classmethod
    def joined(cls, parts: Sequence["Conditions"]) -> "Conditions":
        """One after the other."""
        group, limit, numbered = 0, 0, []
        for part in parts:
            numbered.append(attrs.evolve(part, groups=part.groups + group, limits=part.limits + limit))
            group, limit = group + part.doubts.shape[0], limit + part.limits.max(initial=-1) + 1
        rows, doubts, *fields = zip(*(attrs.astuple(part, recurse=False) for part in numbered), strict=True)
        stacked = (sparse.vstack(matrices, format="csr") for matrices in (rows, doubts))
        return cls(*stacked, *map(np.concatenate, fields))

    @property
    def heads(self) -> Indices:
        """The first row of each."""
        return np.cumsum(self.sizes) - self.sizes

    def only(self, chosen: Indices) -> "Conditions":
        """These, in this order."""
        entry, place = ragged(self.sizes[chosen])
        fields = attrs.astuple(self, recurse=False)[2:]
        rows = self.rows[self.heads[chosen][entry] + place]
        return Conditions(rows, self.doubts, *(field[chosen] for field in fields))

    def retreated(self, retreats: Floats, places: Places) -> "Conditions":
        """With these margins in the two columns of y that hold 1 and ``fade``."""
        columns = self.rows.shape[1] - len(places.declared) + np.array([0, places.fade])
        entries = (np.repeat(self.heads, 2), np.tile(columns, len(retreats)))
        margins = sparse.csr_array((retreats.ravel(), entries), shape=self.rows.shape)
        return attrs.evolve(self, rows=self.rows + margins, retreats=retreats)

    def tables(self, stages: Stages) -> tuple[Floats, sparse.csr_array]:
        """Each row on the [s; u] of its own stage, (rows, n + m), and on θ. No condition may involve several."""
        on_plan, normals = self.rows[:, : stages.size].tocoo(), np.zeros((self.rows.shape[0], stages.width))
        normals[on_plan.row, on_plan.col % stages.width] = on_plan.data
        return normals, self.rows[:, stages.size :]

    def excess(self, g: Floats) -> Floats:
        """By how much each is missed, without its doubt. The rows are on the first axis."""
        if len(g) > len(self.sizes):
            heads, squares = self.heads, g * g
            squares[heads] = 0.0
            g = g[heads] + np.sqrt(np.add.reduceat(squares, heads))
        return np.where(self.equal, np.abs(g.T), g.T).T

    def largest(self, values: Floats) -> Floats:
        """For each, the largest of these magnitudes among the conditions of its limit."""
        largest = np.zeros(self.limits.max(initial=0) + 1)
        np.maximum.at(largest, self.limits, values)
        return np.asarray(largest[self.limits])


def spread(values: Floats, columns: Indices, total: int) -> sparse.csr_array:
    """The rows of ``values``, (groups, ..., entries), each on its group's ``columns`` among ``total``."""
    count, entries = int(np.prod(values.shape[:-1])), values.shape[-1]
    places = np.repeat(columns, count // max(len(columns), 1), axis=0).ravel()
    matrix = sparse.csr_array(
        (values.flatten(), places, entries * np.arange(count + 1)), shape=(count, total)
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@attrs.frozen(eq=False)
class Policy:
    """The cost, and plans as departures v from a feedback: u_k = gains[k] @ [s_k; 1] + roots[k] @ v_k.

    The entries of s_0 come from θ, but for the ``free`` ones, which are ``start_gain @ s_0 + start_root @ v``
    with zeros for them in that s_0. Nothing here supports a claim.

    Attributes:
        free: Which entries of s_0 the plan chooses: variables, peaks, and a control that is not known; (n,).
        start_gain: Shape (free, n).
        start_root: Shape (free, free).
        gains: Shape (N + 1, m, n + 1).
        roots: Shape (N + 1, m, m). A column of zeros has no entry of v.
        hessians: The cost is Σ z_k' hessians[k] z_k / 2 + z' slopes θ, up to a constant; (N + 1, n + m, n + m).
        slopes: Shape (z, θ). A price, a setpoint or a forecast changes only ``slopes @ θ``.
        optimal: Whether the gains are Riccati's for that cost. It is then |v|² / 2 + z(v)' pulls θ plus a
            constant, where z(v) is the response to v alone, so one backward sweep gives the optimum without
            limits. Decisions that act only after the horizon cost nothing, and get that |v|² / 2 to settle them.
        pulls: ``slopes``, with what the drift, the start and the nudge add; zero if not ``optimal``.
    """

    free: Mask
    start_gain: Floats
    start_root: Floats
    gains: Floats
    roots: Floats
    hessians: Floats
    slopes: sparse.csr_array
    optimal: bool
    pulls: sparse.csr_array


@attrs.frozen(eq=False)
class TerminalSet:
    """How a plan goes on for ever: towards the steady state [s; u] = steady @ [u_N; 1], under the tube's feedback.

    That is the law u = u_N - feedback @ s. With ξ the distance of s_N from the steady state, period j after the
    horizon has s = steady state + loop^j ξ.

    The record's last ``len(ahead)`` conditions, all of stage N, are the set. Each repeats a condition of one
    period: a limit, or a side of the box |ξ| <= ``box``. Those that are left out follow from the others.

    Attributes:
        steady: Shape (n + m, m + 1).
        loop: The closed loop, (n, n), with zeros for the states that the feedback leaves alone.
        box: Shape (n,); 0 for those states.
        normals: The rows of one period's limits, on [s; u]. The sides of the box follow them as ``sources``:
            first +ξ and then -ξ, for the entries where ``box`` is not 0.
        sources: For each condition of the set, the one of a period that it repeats.
        ahead: Its period j, or -1 for the steady state itself.
    """

    steady: Floats
    loop: Floats
    box: Floats
    normals: Floats
    sources: Indices
    ahead: Indices


@attrs.frozen(eq=False)
class Observer:
    """From measurements to the estimate x that a plan starts from. Without a sensor, y is the state.

    With p = [the prior x; the remembered controls; 1], and the first prior being the declared start:

        surprise = y - rows @ p        x = prior + gain @ surprise        next prior = flows[0] @ [s_0; u_0; 1]

    Attributes:
        rows: Shape (measurements, states + remembered + 1).
        gain: Shape (states, measurements).
        direct: Whether one measurement settles the state. Then x = gain @ surprise for a prior of 0.
        errors: The estimate is within ``errors @ [1, fade]`` of the state; (states, 2).
        surprises: Likewise for the surprise, while the declared bounds hold; (measurements, 2).
        decay: Of ``fade``, at each step.
    """

    rows: Floats
    gain: Floats
    direct: bool
    errors: Floats
    surprises: Floats
    decay: float


@attrs.frozen(eq=False)
class OffsetObserver:
    """A second estimate, q = [x; a constant disturbance], which moves the target. It supports no claim.

    It starts from the first estimate x, with no disturbance. At each later step:

        q = flow @ [q; the last step's remembered controls and control; 1]
        q += gain @ (y - Observer.rows @ [q's x; the remembered controls; 1])
        nudge = target @ [the estimate x; q]
    """

    flow: Floats
    gain: Floats
    target: Floats


@attrs.frozen(eq=False)
class ControllerRecord:
    """Everything that a step reads. ``lqdsl.check.controller`` makes the parts on which a claim rests.

    Attributes:
        policy: For a step that knows the controls before it.
        first_policy: For one that does not, and may choose them; the same object if that makes no difference.
        feedback: The tube's: a deviation e of s changes u by ``-feedback @ e``; (m, n). ``None`` without a tube
            and a terminal set. The last plan, moved on by a period and corrected by this, is the fallback.
        observer: ``None`` if the problem declares neither a disturbance nor a sensor.
        recursively_feasible: Whether that fallback meets every condition, while the declared bounds hold.
    """

    places: Places
    stages: Stages
    conditions: Conditions
    policy: Policy
    first_policy: Policy
    feedback: Floats | None = None
    terminal: TerminalSet | None = None
    observer: Observer | None = None
    offset: OffsetObserver | None = None
    recursively_feasible: bool = False
