"""Assembling the conic program."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.conic import Cones, ConicProgram
from lqdsl.errors import SolverError
from lqdsl.form.standard import PointCost
from lqdsl.kernel.mesh import apply_each
from lqdsl.numerics.intervals import nearest
from lqdsl.settings import SETTINGS
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.rows import Rows, dynamics_rows, hold_rows, instant_rows, point_rows

_OVERFLOW = "the states or the cost are too large for floating point"


@attrs.frozen(eq=False)
class Recipe:
    """What a formulation asks for, beside the cost and the blocks that every program has.

    Those are "dynamics", "hold", "equalities" and "inequalities" for waypoints and links, and "instants".

    Attributes:
        blocks: Its rows, by name. A name that every program has replaces that block.
        extra_weights: The cost gains ``extra_weights @ extras**2``.
    """

    layout: Layout
    blocks: Mapping[str, Rows]
    extra_weights: Floats | float = 0.0


def _csr(entries: Floats, columns: Indices, counts: Indices, width: int) -> sparse.csr_array:
    pointers = np.zeros(len(counts) + 1, np.int32)
    counts.cumsum(out=pointers[1:])
    return sparse.csr_array((entries, columns.astype(np.int32, copy=False), pointers), (len(counts), width))


def _negligible(entries: int) -> float:
    """In a large program, a scaled entry up to this is left out. A sparse plant's cells are then sparse too."""
    return SETTINGS.negligible if entries > SETTINGS.large_program else 0.0


class Program:
    """A scaled conic program. Its rows are those of the blocks, sorted by their cones.

    Attributes:
        blocks: The rows other than the dynamics, by name.
        places: The program's row for each row of each block.
        scales: The unit of each of the program's rows.
        aims: What is added to each, in the user's units, to steer the solver off the bound.
        cost_unit: That of the objective.
        core: The program with every condition hard. Its variables are those of the layout.
        caps: For each row, the most that its dual may be: finite for the head of a soft condition.
    """

    def __init__(self, recipe: Recipe, extra_costs: Sequence[PointCost] = ()) -> None:
        self.recipe, self.layout, self.instance = recipe, recipe.layout, recipe.layout.instance
        layout, instance = self.layout, self.instance
        blocks = {
            "dynamics": dynamics_rows(layout),
            "hold": hold_rows(layout),
            "equalities": point_rows(layout, instance.equalities, equal=True),
            "inequalities": point_rows(layout, instance.inequalities, equal=False)
            if instance.inequalities.sizes.size
            else None,
            "instants": None if "instants" in recipe.blocks else instant_rows(layout),
            **recipe.blocks,
        }
        self.blocks = {name: rows for name, rows in blocks.items() if rows is not None and len(rows.sizes)}

        self._forms = self._cost_forms(extra_costs)
        sizes, kinds, penalties, margins, leeway = self._flatten()
        del self.blocks["dynamics"]  # the largest by far, and its entries are listed
        rows, count, heads = self._rows, self._count, sizes.cumsum() - sizes

        # A row is divided by its variation, or by its slack if that is more, so a far bound is of order 1 too.
        entries, constants = self._entries * layout.unit[self._columns], self.values(layout.centre)
        variation, self.aims, self.caps = np.zeros(count), np.zeros(count), np.full(count, np.inf)
        np.maximum.at(variation, rows, np.abs(entries))
        scales = np.maximum(variation, np.abs(constants))
        if len(sizes) < count:
            variation = np.maximum.reduceat(variation, heads)
            scales = np.maximum.reduceat(scales, heads).repeat(sizes)
        self.scales = np.where(scales > 0, scales, 1.0)
        aims = np.minimum(margins, SETTINGS.widest_margin * variation) - leeway
        self.aims[heads] = aims * (kinds[heads] > 0)
        entries /= self.scales[rows]
        kept = np.abs(entries) > _negligible(len(entries))
        A = _csr(entries[kept], self._columns[kept], np.bincount(rows[kept], minlength=count), layout.one)
        A.sum_duplicates()
        b = -(constants + self.aims) / self.scales

        P, q, self.cost_unit = self._objective()
        self.caps[heads] = penalties * self.scales[heads] / self.cost_unit
        if not np.isfinite(entries.sum() + b.sum() + q.sum() + P.data.sum()):
            raise SolverError(_OVERFLOW)
        zero, nonnegative, _ = np.bincount(kinds, minlength=3).tolist()
        self.core = ConicProgram(P, q, A, b, Cones(zero, nonnegative, sizes[sizes > 1].tolist()))

    def _flatten(self) -> tuple[Indices, Indices, Floats, Floats, Floats]:
        """List the entries of all blocks, with the equalities first and the cones last.

        Returns:
            The size of each condition; the kind of cone of each row; each condition's penalty, margin and leeway.
        """
        sizes, first = np.concatenate([rows.sizes for rows in self.blocks.values()]), 0
        table, parts, spans = np.empty((4, len(sizes))), [], [0]
        for rows in self.blocks.values():
            own, used = table[:, first : (first := first + len(rows.sizes))], rows.values != 0
            own[0], own[1], own[2], own[3] = rows.equal, rows.penalties, rows.margins, rows.leeway
            parts.append((rows.values[used], rows.columns[used], np.add.reduce(used, axis=1)))
            spans.append(spans[-1] + len(used))
        self._entries, self._columns, counts = map(np.concatenate, zip(*parts, strict=True))
        kinds, places = np.minimum(sizes, 2) * (table[0] == 0), np.arange(len(counts))
        self._rows = places.repeat(counts)
        if (kinds[1:] < kinds[:-1]).any():
            order, places = kinds.argsort(kind="stable"), kinds.repeat(sizes).argsort(kind="stable").argsort()
            sizes, kinds, table = sizes[order], kinds[order], table[:, order]
            order = places[self._rows].argsort(kind="stable")
            self._rows, self._columns = places[self._rows][order], self._columns[order]
            self._entries = self._entries[order]
        self._count = len(counts)
        self.places = {name: places[a:b] for name, a, b in zip(self.blocks, spans, spans[1:], strict=False)}
        return sizes, kinds.repeat(sizes), table[1], table[2], table[3]

    def _cost_forms(self, extra_costs: Sequence[PointCost]) -> tuple[Floats, Indices]:
        """The distinct quadratic forms on [x; 1; w], and that of each knot. Their constants play no part."""
        layout, mesh, n = self.layout, self.layout.mesh, self.layout.n
        costs, value, columns = (
            (*self.instance.form.point_costs, *extra_costs),
            mesh.models.value,
            layout.local.shape[1],
        )
        count, known = value.shape[:2]
        forms, kinds = np.zeros((count + 1 + len(costs), columns, columns)), np.append(mesh.kinds, count)
        forms[:count, :known, :known] = value
        if known < columns:
            whitened = np.arange(known, columns)
            forms[:count, whitened, whitened] = whitened - known < mesh.models.rank[:, None]
        for kind, cost in enumerate(costs, count + 1):
            knot = nearest(mesh.knots, np.array(cost.time))
            forms[kind], kinds[knot], form = forms[kinds[knot]], kind, forms[kind, : n + 1, : n + 1]
            form += cost.rows.T @ cost.weight @ cost.rows
            form[n] += cost.linear / 2
            form[:, n] += cost.linear / 2
        return forms, kinds

    def cost_gradient(self, z: Floats, *, magnitudes: bool = False) -> Floats:
        """The gradient of the cost in z, or the sum of the magnitudes of its terms."""
        layout, (forms, kinds), gradient = self.layout, self._forms, np.zeros(len(z))
        forms, z = (np.abs(forms), np.abs(z)) if magnitudes else (forms, z)
        gradient[layout.local] = 2 * apply_each(forms, kinds, z[layout.local])
        if len(layout.extras):
            gradient[layout.extras] = 2 * self.recipe.extra_weights * z[layout.extras]
        return gradient

    def _objective(self) -> tuple[sparse.csr_array, Floats, float]:
        layout, units, (forms, kinds) = self.layout, self.layout.unit[self.layout.local], self._forms
        q, curvatures = (self.cost_gradient(layout.centre) * layout.unit)[:-1], forms[kinds]
        curvatures *= units[:, None] * units[..., None]
        unit = layout.scaling.cost or float(np.abs(q).sum() + curvatures.max(axis=2).sum()) or 1.0
        if not np.isfinite(unit + (largest := curvatures.max())):
            raise SolverError(_OVERFLOW)
        kept = np.abs(curvatures) > _negligible(curvatures.size) * largest
        columns = layout.local.astype(np.int32)[:, None].repeat(kept.shape[1], axis=1)[kept]
        entries, counts = curvatures[kept], np.add.reduce(kept, axis=2)[layout.local < layout.one]
        if len(rest := np.arange(len(counts), layout.one)):
            # The control at an instant costs nothing. A slight spring keeps the solver from sending it off.
            weights = np.full(len(rest), SETTINGS.spring * unit / 2)
            weights[layout.controls.size :] = self.recipe.extra_weights * layout.unit[layout.extras] ** 2
            entries, columns = np.append(entries, weights[weights > 0]), np.append(columns, rest[weights > 0])
            counts = np.append(counts, weights > 0)
        return _csr(entries * (2 / unit), columns, counts, layout.one), q / unit, unit

    def values(self, z: Floats) -> Floats:
        """g for each of the program's rows, in the user's units and without the aims."""
        return np.asarray(np.bincount(self._rows, self._entries * z[self._columns], self._count), float)

    def transposed(self, y: Floats, *, magnitudes: bool = False) -> Floats:
        """The gradient in z of y'g, or the sum of the magnitudes of its terms."""
        terms = self._entries * y[self._rows]
        sums = np.bincount(self._columns, np.abs(terms) if magnitudes else terms, self.layout.one + 1)
        return np.asarray(sums, float)

    def conic(self) -> ConicProgram:
        """What the backend gets: ``core``, with a slack s >= 0 at its penalty for each soft condition.

        The slacks follow the variables, and their rows follow the equalities.
        """
        core, zero, (soft,) = self.core, self.core.cones.zero, np.nonzero(np.isfinite(self.caps))
        if not (count := len(soft)):
            return core
        relief = sparse.csr_array((-np.ones(count), (soft, np.arange(count))), shape=(core.rows, count))
        A = sparse.hstack([core.A, relief], format="csr")
        signs = -sparse.eye_array(count, core.variables + count, k=core.variables, format="csr")
        return ConicProgram(
            sparse.block_diag([core.P, sparse.csr_array((count, count))], format="csr"),
            np.concatenate([core.q, self.caps[soft]]),
            sparse.vstack([A[:zero], signs, A[zero:]], format="csr"),
            np.insert(core.b, zero, np.zeros(count)),
            attrs.evolve(core.cones, nonnegative=core.cones.nonnegative + count),
        )
