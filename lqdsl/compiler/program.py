"""Assembling the conic program, and reading a backend's answer in the user's units."""

import copy
from collections.abc import Sequence

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.compiler.rows import Layout, Rows, dynamics_rows, point_rows
from lqdsl.compiler.workspace import Workspace
from lqdsl.conic import Cones, ConicProgram
from lqdsl.errors import SolverError
from lqdsl.model.standard import PointCost
from lqdsl.numerics.intervals import nearest


@attrs.frozen(eq=False)
class Recipe:
    """What a formulation asks for, beside the dynamics, the waypoints and the cost.

    Attributes:
        layout: The variables.
        groups: Its rows.
        extra_weights: The cost gains ``extra_weights @ extras**2``.
    """

    layout: Layout
    groups: Sequence[Rows]
    extra_weights: Floats | None = None


def _csr(parts: list[tuple[Indices, Floats]], columns: int) -> sparse.csr_array:
    """Stack blocks of (columns, values), each of shape (rows, width), leaving out the zeros."""
    masks = [values != 0 for _, values in parts]
    pointers = np.cumsum(np.concatenate([[0], *(mask.sum(axis=1) for mask in masks)]), dtype=np.int32)
    data = np.concatenate([values[mask] for (_, values), mask in zip(parts, masks, strict=True)])
    places = np.concatenate(
        [places[mask] for (places, _), mask in zip(parts, masks, strict=True)], dtype=np.int32
    )
    matrix = sparse.csr_array((data, places, pointers), shape=(len(pointers) - 1, columns))
    matrix.sum_duplicates()
    return matrix


def _own_rows(workspace: Workspace, recipe: Recipe) -> list[Rows]:
    return [
        point_rows(recipe.layout, workspace.equalities, equal=True),
        point_rows(recipe.layout, workspace.inequalities, equal=False),
        *recipe.groups,
    ]


class Program:
    """A scaled conic program, and the way back from its solution.

    Attributes:
        groups: All rows: the dynamics, the equality waypoints, the other waypoints, then the recipe's.
        core: The program with every inequality hard. Its variables are those of the layout.
        caps: For each row of ``core``, the most that its dual may be: finite for a soft inequality's head.
        conic: What the backend gets: ``core``, with a slack variable for each soft inequality.
    """

    def __init__(self, workspace: Workspace, recipe: Recipe, extra_costs: Sequence[PointCost] = ()) -> None:
        self.workspace, self.recipe, self.extra_costs = workspace, recipe, extra_costs
        self.layout = layout = recipe.layout
        self.groups = [dynamics_rows(layout), *_own_rows(workspace, recipe)]
        used = [group for group in self.groups if len(group.scales)]
        constants = np.concatenate([group(layout.centre) for group in used])
        # A row is divided by its variation, or by its slack if that is more, so that a far bound is of order 1 too.
        self._scales = np.maximum(np.concatenate([group.scales for group in used]), np.abs(constants))
        self._scales[self._scales == 0] = 1.0
        self._ends = np.cumsum([len(group.scales) for group in self.groups]).tolist()
        cones, self._order, caps = self._classify()

        parts, first = [], 0
        for group in used:
            scales = self._scales[first : first + len(group.scales), None]
            parts.append((group.columns, group.values * layout.unit[group.columns] / scales))
            first += len(scales)
        A, b = _csr(parts, layout.one), -constants / self._scales
        P, q = self._objective()
        self.caps = caps * self._scales / layout.scales.cost
        if self._order is not None:
            A, b, self.caps = A[self._order], b[self._order], self.caps[self._order]
        if not np.isfinite(A.data.sum() + b.sum() + P.data.sum() + q.sum()):
            raise SolverError("the problem's numbers overflow: its states grow too large over this horizon")
        self.core = ConicProgram(P, q, A, b, cones)
        self._soft = np.flatnonzero(np.isfinite(self.caps))
        self.conic = self._with_slacks() if len(self._soft) else self.core

    def with_constants(self, workspace: Workspace, recipe: Recipe) -> "Program":
        """This program, for a problem and a recipe that differ from its own in constant terms only."""
        new = copy.copy(self)
        new.workspace, new.recipe = workspace, recipe
        new.groups = [self.groups[0], *_own_rows(workspace, recipe)]
        b = -np.concatenate([group(self.layout.centre) for group in new.groups]) / self._scales
        q = new._objective()[1] if workspace.form.point_costs else self.core.q
        new.core = attrs.evolve(self.core, q=q, b=b if self._order is None else b[self._order])
        new.conic = new._with_slacks() if len(self._soft) else new.core
        return new

    def _classify(self) -> tuple[Cones, Indices | None, Floats]:
        """The cones, the order that sorts the rows into them, and the rows' penalties."""
        kinds, caps, sizes = np.zeros(len(self._scales), np.intp), np.full(len(self._scales), np.inf), []
        for group, end in zip(self.groups, self._ends, strict=True):
            if group.sizes is None or not len(group.sizes):
                continue
            own = slice(end - len(group.scales), end)
            kinds[own] = 1
            heads: Indices | slice = slice(None)
            if len(group.sizes) < len(group.scales):
                heads = starts = np.cumsum(group.sizes) - group.sizes
                kinds[own] += np.repeat(group.sizes > 1, group.sizes)
                self._scales[own] = np.repeat(np.maximum.reduceat(self._scales[own], starts), group.sizes)
                sizes += group.sizes[group.sizes > 1].tolist()
            if group.penalties is not None:
                caps[own][heads] = group.penalties
        zero, nonnegative, _ = np.bincount(kinds, minlength=3).tolist()
        order = np.argsort(kinds, kind="stable") if (kinds[1:] < kinds[:-1]).any() else None
        return Cones(zero, nonnegative, sizes), order, caps

    def _objective(self) -> tuple[sparse.csr_array, Floats]:
        layout, form, n = self.layout, self.workspace.form, self.layout.n
        mesh, scales = layout.mesh, layout.scales
        # The cost at each knot is [x; 1]' values [x; 1]; its constant plays no part.
        values = np.zeros((mesh.cells + 1, n, n + 1))
        values[:-1] = mesh.models.value[mesh.kinds, :n]
        for cost in (*form.point_costs, *self.extra_costs):
            knot = nearest(mesh.knots, np.array(cost.time))
            values[knot] += cost.rows[:, :n].T @ cost.weight @ cost.rows
            values[knot, :, n] += cost.linear[:n] / 2
        if form.tail is not None:
            values[-1, :, :n] += form.tail.value
        spread = scales.spread[:n]
        q = np.zeros(layout.one)
        q[layout.states] = values @ np.append(scales.centre, 1.0) * (2 / scales.cost * spread)

        columns, entries = np.zeros((layout.one, n), np.intp), np.zeros((layout.one, n))
        columns[:, 0], entries[:, 0] = np.arange(layout.one), 2 * scales.deviation**2 / scales.cost
        weights = 0.0 if self.recipe.extra_weights is None else self.recipe.extra_weights
        entries[layout.extras, 0] = 2 * weights * layout.unit[layout.extras] ** 2 / scales.cost
        blocks = values[..., :n] * (spread * spread[:, None] / scales.cost)
        columns[layout.states], entries[layout.states] = layout.states[:, None], blocks + blocks.mT
        return _csr([(columns, entries)], layout.one), q

    def _with_slacks(self) -> ConicProgram:
        """Give each soft inequality a slack s >= 0, at its penalty. Those rows follow the equalities."""
        core, count, zero = self.core, len(self._soft), self.core.cones.zero
        relief = sparse.csr_array((-np.ones(count), (self._soft, np.arange(count))), shape=(core.rows, count))
        A = sparse.hstack([core.A, relief], format="csr")
        signs = -sparse.eye_array(count, core.variables + count, k=core.variables, format="csr")
        return ConicProgram(
            sparse.block_diag([core.P, sparse.csr_array((count, count))], format="csr"),
            np.concatenate([core.q, self.caps[self._soft]]),
            sparse.vstack([A[:zero], signs, A[zero:]], format="csr"),
            np.insert(core.b, zero, np.zeros(count)),
            attrs.evolve(core.cones, nonnegative=core.cones.nonnegative + count),
        )

    def core_duals(self, duals: Floats) -> Floats:
        """The duals of ``core`` among those of ``conic``."""
        zero = self.core.cones.zero
        return np.concatenate([duals[:zero], duals[zero + len(self._soft) :]])

    def unscale(self, x: Floats) -> Floats:
        """The layout's z, from a solution of either program."""
        return np.asarray(self.layout.centre + self.layout.unit * np.append(x[: self.layout.one], 0.0))

    def multipliers(self, duals: Floats) -> list[Floats]:
        """The multipliers of each group in the user's units, from the duals of ``core``."""
        if self._order is not None:
            duals = duals[np.argsort(self._order)]
        whole = duals * (self.layout.scales.cost / self._scales)
        return [whole[start:end] for start, end in zip([0, *self._ends], self._ends, strict=False)]
