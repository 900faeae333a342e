"""The K-norm and the representer coefficients of z = x - offset, in the coordinates of the cells.

With ν the norm's weight, ‖z‖² = |z_0|² + ν Σ (z_k' W z_k + |w_k|²), and z = Σ K(·, t_k) p_k exactly when there
are costates q with

    ν w_k = L' q_k+1        p_k = q_k - E' q_k+1 + ν W z_k        q_0 = z_0.
"""

import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.kernel.chain import Offset, find_offset
from lqdsl.numerics.intervals import nearest, ragged
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.rows import Rows, equalities

# The costates follow the trajectory in the directions that a cell moves at least this much, relative to the
# strongest, and the solver's duals in the weaker ones, where the trajectory says little about them.
_DAMPING = 1e-4


def _weights(layout: Layout) -> Floats:
    """W at each knot; the last is the tail's, or zero."""
    n, mesh, tail = layout.n, layout.mesh, layout.instance.form.tail
    return np.concatenate(
        [mesh.models.value[mesh.kinds, :n, :n], [np.zeros((n, n)) if tail is None else tail.value]]
    )


def _single(places: Indices, factor: float, constants: Floats, one: int) -> Rows:
    """The rows ``factor * z[places] + constants``."""
    columns = np.column_stack([places, np.full(len(places), one)])
    return equalities(columns, np.column_stack([np.full(len(places), factor), constants]))


def _stacked(parts: list[Rows], one: int) -> Rows:
    """All the rows as one cone."""
    width = max(part.columns.shape[1] for part in parts)
    pads = [((0, 0), (0, width - part.columns.shape[1])) for part in parts]
    columns = [np.pad(part.columns, pad, constant_values=one) for part, pad in zip(parts, pads, strict=True)]
    values = np.vstack([np.pad(part.values, pad) for part, pad in zip(parts, pads, strict=True)])
    return Rows(np.vstack(columns), values, np.array([len(values)]))


def norm_rows(layout: Layout, offset: Offset, norm_weight: float) -> Rows:
    """Rows whose squares add up to ‖z‖²."""
    n, root, used = layout.n, np.sqrt(norm_weight), layout.local[:, layout.n + 1 :] < layout.one
    parts = [
        _single(layout.states[0], 1.0, np.zeros(n), layout.one),
        _single(layout.deviations(), root, -root * offset.coordinates[:, n + 1 :][used], layout.one),
    ]
    weights = _weights(layout)
    if weights.any():
        spread = layout.scaling.sizes[:n]
        curvatures, axes = np.linalg.eigh(weights * spread * spread[:, None])
        knots, which = np.nonzero(curvatures > np.finfo(float).eps * curvatures[:, -1:].clip(0.0))
        factors = root * np.sqrt(curvatures[knots, which])[:, None] * axes[knots, :, which] / spread
        shift = np.einsum("rn,rn->r", factors, offset.coordinates[knots, :n])
        parts.append(equalities(layout.local[knots, : n + 1], np.column_stack([factors, -shift])))
    return _stacked(parts, layout.one)


def cone_rows(layout: Layout, bound: int, squares: list[Rows]) -> Rows:
    """The single cone which says that the variable ``bound`` is at least the norm of all these rows."""
    return _stacked([_single(np.array([bound]), -1.0, np.zeros(1), layout.one), *squares], layout.one)


class Coefficients:
    """Makes the representer coefficients variables: p = α c for each functional c'x(t) of the program.

    The extra variables are the costates q_1 to q_N, then each α. With c of unit length, |p| = |α|.
    """

    def __init__(self, layout: Layout, times: Floats, constraints: Rows, norm_weight: float) -> None:
        """``times`` has the time of each of the constraints' rows."""
        instance, n, knots = layout.instance, layout.n, layout.mesh.knots
        form, functionals = instance.form, [(times, constraints.values[:, :n])]
        functionals += [
            (table.times.ravel(), table.matrices.reshape(-1, n))
            for table in (instance.equalities, instance.inequalities)
        ]
        for cost in form.point_costs[: -1 if form.tail else None]:  # the tail is part of the norm
            rows = np.vstack([cost.rows[np.diag(cost.weight) > 0, :n], cost.linear[:n]])
            functionals.append((np.full(len(rows), cost.time), rows))
        functionals += [(np.full(n, cost.time), np.eye(n)) for cost in form.smooth_costs]
        if not instance.start_is_fixed:  # the cost lacks the norm's |x(0)|², which is a term at time 0
            rows = np.linalg.qr(instance.fixed[0.0].free)[0].T
            functionals.append((np.zeros(len(rows)), rows))
        times, directions = (np.concatenate(part) for part in zip(*functionals, strict=True))
        lengths, sites = np.linalg.norm(directions, axis=1), nearest(knots, times)
        order = np.flatnonzero(lengths > 0)[np.argsort(sites[lengths > 0], kind="stable")]
        self._sites, self._directions = sites[order], directions[order] / lengths[order, None]

        self._weight, self.costates = norm_weight, layout.mesh.cells * n
        unit = norm_weight * layout.scaling.effort(instance.space.input_weights) / instance.space.units[:n]
        self.units = np.append(
            np.tile(unit, layout.mesh.cells), 1.0 / np.linalg.norm(self._directions / unit, axis=1)
        )

    def rows(self, extras: Indices, factor: float) -> Rows:
        """``factor`` times each α."""
        places = extras[self.costates :]
        return equalities(places[:, None], np.full((len(places), 1), factor))

    def relations(self, layout: Layout, extras: Indices, offset: Offset) -> dict[str, Rows]:
        """The two relations that tie the costates and the coefficients to the trajectory."""
        mesh, n, weight = layout.mesh, layout.n, self._weight
        step, costates = mesh.models.step[mesh.kinds], extras[: self.costates].reshape(-1, n)
        cells, which = np.nonzero(layout.local[:-1, n + 1 :] < layout.one)
        deviations = _single(
            layout.deviations(),
            weight,
            -weight * offset.coordinates[cells, n + 1 + which],
            layout.one,
        )
        first = (
            np.hstack([deviations.columns, costates[cells]]),
            np.hstack([deviations.values, -step[cells, :, n + 1 + which]]),
        )

        counts = np.bincount(self._sites, minlength=mesh.cells + 1)
        alphas, directions = (
            np.full((mesh.cells + 1, counts.max()), layout.one),
            np.zeros((mesh.cells + 1, n, counts.max())),
        )
        site, place = ragged(counts)
        alphas[site, place], directions[site, :, place] = extras[self.costates :], -self._directions
        weights = weight * _weights(layout)
        columns = np.hstack(
            [
                np.vstack([layout.states[:1], costates]),
                np.vstack([costates, costates[-1:]]),
                layout.local[:, : n + 1],
                alphas,
            ]
        )
        values = np.concatenate(
            [
                np.broadcast_to(np.eye(n), weights.shape),
                -np.concatenate([step[..., :n].mT, np.zeros((1, n, n))]),
                weights,
                -weights @ offset.coordinates[:, :n, None],
                directions,
            ],
            axis=2,
        )
        second = (np.repeat(columns, n, axis=0), values.reshape(-1, values.shape[2]))
        return {"deviations": equalities(*first), "costates": equalities(*second)}


def representer_coefficients(iterate: Iterate, norm_weight: float, costates: Floats | None) -> Floats:
    """p at each knot, (knots, n). Unless ``costates`` are given, the duals of the dynamics lead to them."""
    layout, instance = iterate.program.layout, iterate.program.instance
    mesh, n = layout.mesh, layout.n
    offset, step = find_offset(mesh), mesh.models.step[mesh.kinds]
    z = np.where(layout.local < layout.one, iterate.z[layout.local], 0.0) - offset.coordinates
    wanted, L = norm_weight * z[:-1, n + 1 :, None], step[..., n + 1 :]
    if costates is None:  # they are the duals' up to one factor, which the cone's multiplier sets
        duals = offset.costates if iterate.y is None else iterate.costates
        costates = offset.costates - duals
        implied = L.mT @ costates[..., None]
        costates = costates * (np.sum(implied * wanted) / (np.sum(implied**2) + 1e-300))
    units = instance.space.units[:n, None]
    left, strengths, right = np.linalg.svd(L / units, full_matrices=False)
    gains = strengths / (strengths**2 + (_DAMPING * strengths[:, :1]) ** 2 + 1e-300)
    q = (
        costates[..., None]
        + left @ (gains[..., None] * (right @ (wanted - L.mT @ costates[..., None]))) / units
    )
    coefficients = np.concatenate([z[:1, :n, None], q]) + norm_weight * _weights(layout) @ z[:, :n, None]
    coefficients[:-1] -= step[..., :n].mT @ q
    return np.asarray(coefficients[..., 0])
