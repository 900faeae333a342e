"""Assembling the conic program."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Indices
from lqdsl.conic import Cones, ConicProgram
from lqdsl.errors import SolverError
from lqdsl.model.standard import PointCost
from lqdsl.numerics.intervals import nearest
from lqdsl.settings import SETTINGS
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.rows import Rows, dynamics_rows, hold_rows, instant_rows, point_rows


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


class Program:
    """A scaled conic program. Its rows are those of the blocks, sorted by their cones.

    Attributes:
        blocks: All rows, by name.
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

        ends = np.cumsum([len(rows.values) for rows in self.blocks.values()]).tolist()
        constants, self.scales, self.aims = np.zeros((3, ends[-1]))
        kinds, penalties = np.zeros(ends[-1], np.intp), np.full(ends[-1], np.inf)
        parts, cones, spans = [], [], list(map(slice, [0, *ends], ends))
        for rows, span in zip(self.blocks.values(), spans, strict=True):
            values, constants[span] = rows.values * layout.unit[rows.columns], rows(layout.centre)
            variation = np.abs(values).max(axis=1)
            # A row is divided by its variation, or by its slack if that is more, so a far bound is of order 1 too.
            scales = np.maximum(variation, np.abs(constants[span]))
            heads: Indices | slice = slice(None)
            if len(rows.sizes) == len(values):
                kinds[span] = np.logical_not(rows.equal)
            else:
                heads, own = rows.heads, rows.conditions[0]
                variation = np.maximum.reduceat(variation, rows.heads)
                scales = np.maximum.reduceat(scales, rows.heads)[own]
                kinds[span] = (np.logical_not(rows.equal) * np.minimum(rows.sizes, 2))[own]
                cones += rows.sizes[rows.sizes > 1].tolist()
            self.scales[span], penalties[span][heads] = np.where(scales > 0, scales, 1.0), rows.penalties
            if rows.equal is not True:
                margins = np.minimum(rows.margins, SETTINGS.widest_margin * variation)
                self.aims[span][heads] = (margins - rows.leeway) * np.logical_not(rows.equal)
            parts.append((rows.columns, values / self.scales[span, None]))

        A, places = _csr(parts, layout.one), np.arange(ends[-1])
        if (kinds[1:] < kinds[:-1]).any():
            order = np.argsort(kinds, kind="stable")
            A, places = A[order], np.argsort(order)
            constants, penalties, self.scales, self.aims = (
                v[order] for v in (constants, penalties, self.scales, self.aims)
            )
        self.places = {name: places[span] for name, span in zip(self.blocks, spans, strict=True)}
        self._forms = self._cost_forms(extra_costs)
        P, q, self.cost_unit = self._objective()
        b, self.caps = -(constants + self.aims) / self.scales, penalties * self.scales / self.cost_unit
        if not np.isfinite(A.data.sum() + b.sum() + P.data.sum() + q.sum()):
            raise SolverError("the states or the cost are too large for floating point")
        zero, nonnegative, _ = np.bincount(kinds, minlength=3).tolist()
        self.core = ConicProgram(P, q, A, b, Cones(zero, nonnegative, cones))

    def _cost_forms(self, extra_costs: Sequence[PointCost]) -> Floats:
        """The cost at each knot, as a quadratic form on its [x; 1; w]. Its constant plays no part."""
        layout, n = self.layout, self.layout.n
        mesh, columns, known = layout.mesh, layout.local.shape[1], layout.mesh.models.value.shape[1]
        forms = np.zeros((mesh.cells + 1, columns, columns))
        forms[:-1, :known, :known] = mesh.models.value[mesh.kinds]
        whitened = np.arange(known, columns)
        forms[:, whitened, whitened] = layout.local[:, known:] < layout.one
        for cost in (*self.instance.form.point_costs, *extra_costs):
            form = forms[nearest(mesh.knots, np.array(cost.time)), : n + 1, : n + 1]
            form += cost.rows.T @ cost.weight @ cost.rows
            form[n] += cost.linear / 2
            form[:, n] += cost.linear / 2
        return forms

    def cost_gradient(self, z: Floats, *, magnitudes: bool = False) -> Floats:
        """The gradient of the cost in z, or the sum of the magnitudes of its terms."""
        layout, forms = self.layout, np.abs(self._forms) if magnitudes else self._forms
        gradient, z = np.zeros(layout.one + 1), np.abs(z) if magnitudes else z
        gradient[layout.local] = 2 * (forms @ z[layout.local][..., None])[..., 0]
        gradient[layout.extras] = 2 * self.recipe.extra_weights * z[layout.extras]
        return gradient

    def _objective(self) -> tuple[sparse.csr_array, Floats, float]:
        layout, units = self.layout, self.layout.unit[self.layout.local]
        q, used = (self.cost_gradient(layout.centre) * layout.unit)[:-1], layout.local < layout.one
        curvatures = (2 * self._forms * units[:, None] * units[..., None])[used]
        unit = layout.scaling.cost or float(np.abs(q).sum() + curvatures.max(axis=1).sum() / 2) or 1.0
        rest = np.arange(len(curvatures), layout.one)[:, None]
        # The control at an instant costs nothing. A slight spring keeps the solver from sending it off.
        weights = np.full(rest.shape, SETTINGS.spring)
        weights[layout.controls.size :, 0] = (
            2 * self.recipe.extra_weights * layout.unit[layout.extras] ** 2 / unit
        )
        P = _csr([(layout.local[np.nonzero(used)[0]], curvatures / unit), (rest, weights)], layout.one)
        return P, q / unit, unit

    def values(self, z: Floats) -> Floats:
        """g for each of the program's rows, in the user's units and without the aims."""
        values = np.empty(len(self.scales))
        for name, rows in self.blocks.items():
            values[self.places[name]] = rows(z)
        return values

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
