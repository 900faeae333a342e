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
from lqdsl.transcription.posing import with_slacks, with_squares
from lqdsl.transcription.rows import Rows, dynamics_rows, hold_rows, instant_rows, point_rows, step_rows

_OVERFLOW = "the states or the cost are too large for floating point"


@attrs.frozen(eq=False)
class Recipe:
    """What a formulation asks for, beside the cost and the blocks that every program has.

    Those are "dynamics", "hold", "steps", "equalities" and "inequalities" for waypoints and links, "instants"
    and "integrals".

    Attributes:
        blocks: Its rows, by name. A name that every program has replaces that block.
        extra_weights: The cost gains ``extra_weights @ extras**2``.
        integral_margins: How far inside the bounds of each integral to aim.
    """

    layout: Layout
    blocks: Mapping[str, Rows]
    extra_weights: Floats | float = 0.0
    integral_margins: Floats | float = 0.0


@attrs.frozen(eq=False)
class Expansion:
    """A point z with a price for each integral, at which to expand the budgets.

    Their rows then have the tangents of their squares, and the cost has their curvature at those prices. That is
    a step of sequential quadratic programming, and at a solution it has the gradient of the true Lagrangian.
    """

    z: Floats
    prices: Floats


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
        charged: The heads of the soft conditions that an integral pays for.
    """

    def __init__(
        self, recipe: Recipe, extra_costs: Sequence[PointCost] = (), expansion: Expansion | None = None
    ) -> None:
        self.recipe, self.layout, self.instance = recipe, recipe.layout, recipe.layout.instance
        self.extra_costs, self.expansion, self.integrals = extra_costs, expansion, self.layout.integrals
        layout, instance = self.layout, self.instance
        blocks = {
            "dynamics": dynamics_rows(layout),
            "hold": hold_rows(layout),
            "steps": step_rows(layout),
            "equalities": point_rows(layout, instance.equalities, equal=True),
            "inequalities": point_rows(layout, instance.inequalities, equal=False)
            if instance.inequalities.sizes.size
            else None,
            "instants": None if "instants" in recipe.blocks else instant_rows(layout),
            **recipe.blocks,
        }
        self.blocks = {name: rows for name, rows in blocks.items() if rows is not None and len(rows.sizes)}

        self._forms = self._cost_forms(extra_costs)
        sizes, kinds, (penalties, margins, leeway, payers) = self._flatten()
        del self.blocks["dynamics"]  # the largest by far, and its entries are listed
        rows, count, heads = self._rows, self._count, sizes.cumsum() - sizes

        # A row is divided by its variation, or by its slack if that is more, so a far bound is of order 1 too.
        entries, constants = self._entries * layout.unit[self._columns], self.values(layout.centre)
        variation, self.aims, self.caps = np.zeros(count), np.zeros(count), np.full(count, np.inf)
        np.maximum.at(variation, rows, np.abs(entries))
        scales = np.maximum(variation, np.abs(constants))
        if self.integrals is not None:  # many variables move such a row at once
            own, roots = self.places["integrals"], self.integrals.roots
            squares = (roots @ layout.centre) ** 2 + roots**2 @ layout.unit**2 / max(roots.shape[0], 1)
            np.maximum.at(scales, own[self.integrals.owners], squares)
            variation[own] = np.maximum(scales[own], np.bincount(rows, np.abs(entries), count)[own])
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
        self.charged, self._payers = heads[payers >= 0], payers[payers >= 0].astype(np.intp)
        self._shares = penalties[payers >= 0]
        if len(self.charged):
            self.caps[self.charged] *= 0.0 if expansion is None else expansion.prices[self._payers]
        if not np.isfinite(entries.sum() + b.sum() + q.sum() + P.data.sum()):
            raise SolverError(_OVERFLOW)
        zero, nonnegative, _ = np.bincount(kinds, minlength=3).tolist()
        self.core = ConicProgram(P, q, A, b, Cones(zero, nonnegative, sizes[sizes > 1].tolist()))

    def _flatten(self) -> tuple[Indices, Indices, Floats]:
        """List the entries of all blocks, with the equalities first and the cones last.

        Returns:
            The size of each condition; the kind of cone of each row; each condition's penalty, margin, leeway
            and payer, (4, conditions).
        """
        listed = {}
        for name, rows in self.blocks.items():
            used, fields = (
                rows.values != 0,
                (rows.equal, rows.penalties, rows.margins, rows.leeway, rows.payers),
            )
            listed[name] = (
                rows.sizes,
                fields,
                (rows.values[used], rows.columns[used], np.add.reduce(used, axis=1)),
            )
        if (integrals := self.integrals) is not None:
            matrix = integrals.linear if self.expansion is None else integrals.tangents(self.expansion.z)
            aims = np.broadcast_to(self.recipe.integral_margins, len(self.instance.form.integrals))
            fields = (integrals.equal, np.inf, aims[integrals.integrals], 0.0, -1)
            entries = (matrix.data, matrix.indices, np.diff(matrix.indptr))
            listed["integrals"] = np.ones(matrix.shape[0], np.intp), fields, entries
        sizes, first = np.concatenate([own for own, _, _ in listed.values()]), 0
        table, parts, spans = np.empty((5, len(sizes))), [], [0]
        for counts, fields, entries in listed.values():
            own = table[:, first : (first := first + len(counts))]
            own[0], own[1], own[2], own[3], own[4] = fields
            parts.append(entries)
            spans.append(spans[-1] + len(entries[2]))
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
        self.places = {name: places[a:b] for name, a, b in zip(listed, spans, spans[1:], strict=False)}
        return sizes, kinds.repeat(sizes), table[1:]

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
        return gradient + self.budget_gradient(z, magnitudes=magnitudes) if self.expansion else gradient

    def budget_gradient(self, z: Floats, *, magnitudes: bool = False) -> Floats:
        """The part of that which the curvature of the budgets has."""
        if self.expansion is None or self.integrals is None:
            return np.zeros(len(z))
        roots = abs(self.integrals.roots) if magnitudes else self.integrals.roots
        change = roots @ (np.abs(z) if magnitudes else z - self.expansion.z)
        return np.asarray(2 * (self._root_prices() * change) @ roots)

    def budget_curvature(self, unit: float) -> sparse.csr_array:
        """The part of P that they have, in this unit of the cost."""
        roots = self._scaled_roots(np.sqrt(2 * self._root_prices() / unit))
        return (roots.T @ roots).tocsr()

    def _root_prices(self) -> Floats:
        assert self.expansion is not None and self.integrals is not None  # noqa: PT018
        return np.asarray(self.expansion.prices[self.integrals.integrals[self.integrals.owners]])

    def _scaled_roots(self, factors: Floats) -> sparse.csr_array:
        assert self.integrals is not None
        return (
            sparse.diags_array(factors) @ self.integrals.roots @ sparse.diags_array(self.layout.unit)
        ).tocsr()[:, :-1]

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
        P = _csr(entries * (2 / unit), columns, counts, layout.one)
        return P if self.expansion is None else (P + self.budget_curvature(unit)).tocsr(), q / unit, unit

    def values(self, z: Floats) -> Floats:
        """g for each of the program's rows, in the user's units and without the aims."""
        return np.asarray(np.bincount(self._rows, self._entries * z[self._columns], self._count), float)

    def transposed(self, y: Floats, *, magnitudes: bool = False) -> Floats:
        """The gradient in z of y'g, or the sum of the magnitudes of its terms."""
        terms = self._entries * y[self._rows]
        sums = np.bincount(self._columns, np.abs(terms) if magnitudes else terms, self.layout.one + 1)
        return np.asarray(sums, float)

    def prices(self, y: Floats) -> Floats:
        """Of a unit of each integral, under these multipliers."""
        if (rows := self.integrals) is None:
            return np.zeros(0)
        return np.asarray(np.bincount(rows.integrals, rows.signs * y[self.places["integrals"]]), float)

    def penalties(self, y: Floats) -> Floats:
        """``caps`` in the user's units, at the prices that these multipliers give."""
        penalties: Floats = self.caps * (self.cost_unit / self.scales)
        if len(self.charged):
            penalties[self.charged] = self._shares * np.maximum(self.prices(y), 0.0)[self._payers]
        return penalties

    def slack(self, z: Floats) -> Floats:
        """Of the scaled rows without their aims, after each budget has paid for its soft conditions."""
        slack = -self.values(z) / self.scales
        if len(self.charged):
            slack -= self._charges(self.charged) @ (self.core.cones.clip_dual(slack) - slack)[self.charged]
        return slack

    def _charges(self, soft: Indices) -> sparse.csr_array:
        """What a scaled unit of excess in each of these rows adds to each scaled row."""
        rows = self.charged
        if self.integrals is not None:
            rows = self.places["integrals"][self.integrals.integrals.searchsorted(self._payers)]
        values = self._shares * self.scales[self.charged] / self.scales[rows]
        return sparse.csr_array((values, (rows, soft.searchsorted(self.charged))), (self._count, len(soft)))

    @property
    def has_squares(self) -> bool:
        """Whether a budget has any."""
        return self.integrals is not None and len(self.integrals.owners) > 0

    def expanded(self, z: Floats, prices: Floats) -> "Program":
        """The same with its budgets expanded there, if it has any."""
        if not (self.has_squares or len(self.charged)):
            return self
        return Program(self.recipe, self.extra_costs, Expansion(z, np.maximum(prices, 0.0)))

    def conic(self) -> ConicProgram:
        """What the backend gets: ``core``, with its slacks and, unless they are expanded, its budgets' cones."""
        program, (soft,) = self.core, np.nonzero(np.isfinite(self.caps))
        if len(soft):
            prices = np.where(np.isin(soft, self.charged), 0.0, self.caps[soft])
            program = with_slacks(program, soft, prices, self._charges(soft))
        if self.integrals is not None and self.has_squares and self.expansion is None:
            rows = self.places["integrals"][self.integrals.owners]
            factors = self.scales[rows] ** -0.5
            offsets = factors * (self.integrals.roots @ self.layout.centre)
            program = with_squares(program, self._scaled_roots(factors), offsets, rows + len(soft))
        return program
