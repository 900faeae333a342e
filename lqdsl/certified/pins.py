"""Rows of path constraints that the waypoints fix.

A start or an end on the boundary makes such rows hold with equality, or miss by a rounding error. They
leave a program with no interior, so they are checked against the allowance here and left out of it.
"""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.compiler.functionals import bernstein_rows
from lqdsl.compiler.rows import Layout
from lqdsl.compiler.scales import Scales
from lqdsl.compiler.workspace import Workspace
from lqdsl.numerics.intervals import nearest
from lqdsl.verification.verdict import ALLOWANCE

# A row is fixed if what the waypoints leave free moves it by less than this share of its scale.
_FIXED = 1e-11
_ON_BOUNDARY = 1e-14  # of a limit's scale: a rounding error inside it
_OUTWARD = 1e-6  # of a limit's scale: a fixed coefficient above this heads out through the boundary


@attrs.frozen(eq=False)
class Breach:
    """A limit that the waypoints at one time break whatever the control does.

    Attributes:
        state: A state that meets those waypoints.
        outward: Whether it is on the boundary and bound to cross it, as opposed to outside already.
    """

    limit: int
    time: float
    state: Floats
    outward: bool = False


class Pins:
    """The hard state limits whose value the waypoints fix, at each time that has equality waypoints.

    Attributes:
        excess: Shape (times, limits); -inf where the limit is free, or does not apply.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        outputs, n, slack = workspace.outputs, workspace.form.n, workspace.space.resolution
        watched = outputs.on_state & outputs.hard
        self.times = np.unique(workspace.equalities.times[:, 0]) if watched.any() else np.zeros(0)
        self.states, fixed = np.zeros((len(self.times), n)), np.zeros((len(self.times), outputs.rows), bool)
        units = workspace.space.units[:n]
        coefficients = outputs.coefficients(self.times)[..., :n]
        for index, time in enumerate(self.times):
            rows, offsets = workspace.fixed_at(time)
            entry, state = np.nonzero(rows)
            if np.array_equal(entry, np.arange(len(rows))):  # each fixes one state
                self.states[index, state] = -offsets / rows[entry, state]
                fixed[index] = ~coefficients[index][:, ~rows.any(axis=0)].any(axis=1)
            else:
                free, values = _split(coefficients[index] * units, rows * units, offsets)
                self.states[index] = values * units
                fixed[index] = free <= _FIXED * np.abs(coefficients[index]) @ units
        g = (coefficients @ self.states[..., None])[..., 0] + outputs.offsets(self.times)
        times = self.times[:, None]
        applies = (
            watched & (times >= outputs.windows[:, 0] - slack) & (times <= outputs.windows[:, 1] + slack)
        )
        self.excess = np.where(applies & (outputs.by_limit(1.0 - fixed) == 0), outputs.excess(g), -np.inf)
        self._bounds = np.abs(outputs.offsets.coefficients).sum(axis=1).max(axis=0)

    def sizes(self, scales: Scales) -> Floats:
        """A generous estimate of each limit's scale."""
        outputs, n = self._workspace.outputs, len(scales.centre)
        reach = outputs.magnitudes[:, :n] @ np.abs(scales.centre) + outputs.magnitudes @ scales.spread
        return outputs.by_limit(np.maximum(reach, self._bounds))

    def breach(self, scales: Scales) -> Breach | None:
        """The earliest fixed excess that is above the allowance."""
        for index, limit in zip(*np.nonzero(self.excess > ALLOWANCE * self.sizes(scales)), strict=True):
            return Breach(int(limit), float(self.times[index]), self.states[index])
        return None

    def at_knots(self, knots: Floats) -> Mask:
        """Which (knot, limit) pairs are fixed."""
        fixed = np.zeros((len(knots), self.excess.shape[1]), bool)
        np.logical_or.at(fixed, nearest(knots, self.times), np.isfinite(self.excess))
        return fixed

    def coefficients(self, layout: Layout, inside: Mask) -> tuple[Mask, Breach | None]:
        """The Bernstein coefficients that are fixed and within the allowance; and a forced crossing, if any."""
        workspace, mesh, n = self._workspace, layout.mesh, layout.n
        outputs, sizes = workspace.outputs, self.sizes(layout.scales)
        fixed = np.zeros((len(inside), mesh.models.shapes.shape[1], outputs.count), bool)
        touching = self.excess >= -ALLOWANCE * sizes
        for index in np.flatnonzero(touching.any(axis=1)):
            knot = int(nearest(mesh.knots, self.times[index]))
            for cell, side in ((knot, 1), (knot - 1, -1)):
                if not 0 <= cell < mesh.cells:
                    continue
                piece = np.flatnonzero(mesh.piece_cells == cell)[0 if side > 0 else -1]
                chosen = np.zeros_like(fixed)
                chosen[piece] = touching[index] & inside[piece]
                (limits,) = np.nonzero(chosen[piece, 0])
                if not len(limits):
                    continue
                group = bernstein_rows(layout, outputs, chosen, np.zeros(outputs.count))
                units = layout.unit[layout.local[cell]]
                known = self._equalities(layout, cell)
                free, coordinates = _split(group.rows.values * units, known * units, known[:, n])
                coordinates *= units
                coordinates[n] = 1.0
                g, loose = np.zeros((2, fixed.shape[1], outputs.rows))
                g[group.orders, group.sources] = group.rows.values @ coordinates
                loose[group.orders, group.sources] = free > _FIXED * group.rows.scales
                held, excess = chosen[piece] & (outputs.by_limit(loose) == 0), outputs.excess(g) / sizes
                fixed[piece] |= held & (excess <= ALLOWANCE)
                if workspace.form.dynamics.is_constant and outputs.coefficients.is_constant:
                    for limit in limits:
                        if _heads_out(held[::side, limit], excess[::side, limit]):
                            return fixed, Breach(
                                int(limit), float(self.times[index]), self.states[index], True
                            )
        return fixed, None

    def _equalities(self, layout: Layout, cell: int) -> Floats:
        """The equality waypoints at both ends of a cell, as rows on its [x; 1; w]."""
        mesh, n = layout.mesh, layout.n
        step = mesh.models.step[mesh.kinds[cell]]
        blocks = []
        for time, to_state in ((mesh.knots[cell], np.eye(*step.shape)), (mesh.knots[cell + 1], step)):
            rows, offsets = self._workspace.fixed_at(time)
            blocks.append(rows @ to_state)
            blocks[-1][:, n] += offsets
        return np.vstack(blocks)


def _split(rows: Floats, equalities: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Given ``equalities @ v + offsets = 0``: the norm of each row's free part, and one solution v."""
    norms = np.linalg.norm(equalities, axis=1) + 1e-300
    left, strengths, right = np.linalg.svd(equalities / norms[:, None], full_matrices=False)
    kept = strengths > _FIXED
    span = right[kept]
    solution = -(offsets / norms) @ left[:, kept] / strengths[kept] @ span
    return np.linalg.norm(rows - rows @ span.T @ span, axis=1), solution


def _heads_out(held: Mask, excess: Floats) -> bool:
    """Whether the first coefficient off the boundary is fixed and outside. It is the first derivative that is."""
    for is_held, value in zip(held, excess, strict=True):
        if not is_held or value < -_ON_BOUNDARY:
            return False
        if value > ALLOWANCE:
            return bool(value > _OUTWARD)
    return False
