"""Which cells carry rows in the relaxation. Leaving rows out keeps it a relaxation, and makes it small."""

import numpy as np

from lqdsl.arrays import Floats, Mask
from lqdsl.certified.programs import ranges
from lqdsl.compiler.rows import Layout
from lqdsl.kernel.outputs import Outputs
from lqdsl.numerics.piecewise import Piecewise

NEAR = 0.03  # a cell gets rows if the last solution came within this share of a limit's range of its bound
_SAMPLES = np.linspace(0.0, 1.0, 5)
_FEW_LIMITS = 12  # up to this many, a first round has every row; with more, it has none


class Selection:
    """Picks (cell, limit) pairs from the last solution, and keeps for good those where one slipped through."""

    def __init__(self, outputs: Outputs, knots: Floats) -> None:
        self._outputs, self._knots, self._everywhere = outputs, knots, False
        self._kept: Mask = np.zeros((len(knots) - 1, outputs.count), bool)
        self._suspect: Mask = np.zeros(outputs.count, bool)

    def use_every_row(self) -> bool:
        """Stop leaving rows out. Returns whether that changes anything."""
        changed, self._everywhere = not self._everywhere, True
        return changed

    def keep(self, pairs: Mask) -> None:
        """Give rows to these pairs of the last mesh, and to their descendants."""
        self._kept |= pairs

    def distrust(self, chosen: Mask, broken: Mask) -> None:
        """Take note that the solution ran far past the limits on some pairs without rows.

        Where control is cheap it would then run past them in the next cells, round after round. So the second
        time that a limit is broken like this, it gets rows everywhere.
        """
        limits = broken.any(axis=0)
        self._kept |= (chosen & limits) | (limits & self._suspect)
        self._suspect |= limits

    def choose(self, layout: Layout, last: Piecewise | None) -> Mask:
        """The pairs of this mesh that get rows."""
        mesh, outputs = layout.mesh, self._outputs
        parents = np.searchsorted(self._knots[1:-1], (mesh.knots[:-1] + mesh.knots[1:]) / 2)
        self._kept, self._knots = self._kept[parents], mesh.knots
        inside = outputs.inside(mesh.knots)
        if self._everywhere or last is None:
            return inside & (self._everywhere or outputs.count <= _FEW_LIMITS)
        times = mesh.breaks[:-1, None] + (mesh.breaks[1:] - mesh.breaks[:-1])[:, None] * _SAMPLES
        excess = mesh.worst_by_cell(outputs.excess(outputs.at(times, last(times))).max(axis=1))
        return np.asarray(inside & (self._kept | (excess > -NEAR * ranges(outputs, layout))))
