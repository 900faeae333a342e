"""The variables of a mesh, and linear functionals of them."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.compiler.scales import Scales
from lqdsl.compiler.workspace import PointTable
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics.intervals import nearest


class Layout:
    """Where each x_k and w_k lies in the vector z = [x_0, w_0, x_1, ..., x_N, extras, 1].

    The last entry is not a variable. It carries the constant terms, so that every functional is linear in z.

    Attributes:
        local: The places of [x_k; 1; w_k] for each knot, (cells + 1, columns). Padding points at the 1.
        states: Its part for x.
        extras: The places of the formulation's own variables.
        one: The place of the 1, which is also the number of variables.
        centre: With ``unit``, the map z = centre + unit * (the program's variables).
    """

    def __init__(self, mesh: Mesh, scales: Scales, extra_units: Floats | None = None) -> None:
        self.mesh, self.scales = mesh, scales
        n, columns = mesh.models.step.shape[1:]
        widths = np.append(n + mesh.models.rank[mesh.kinds], n)
        ends = np.cumsum(widths)
        extra_units = np.zeros(0) if extra_units is None else extra_units
        self.n, self.one = n, int(ends[-1]) + len(extra_units)
        self.extras = np.arange(ends[-1], self.one)
        place = np.arange(columns)
        place[n + 1 :] -= 1
        self.local: Indices = np.where(place < widths[:, None], (ends - widths)[:, None] + place, self.one)
        self.local[:, n] = self.one
        self.states = self.local[:, :n]

        self.centre, self.unit = np.zeros(self.one + 1), np.full(self.one + 1, scales.deviation)
        self.centre[self.states], self.unit[self.states] = scales.centre, scales.spread[:n]
        self.centre[-1], self.unit[-1], self.unit[self.extras] = 1.0, 0.0, extra_units

    def deviations(self) -> Indices:
        """The places of every w."""
        places = self.local[:, self.n + 1 :]
        return np.asarray(places[places < self.one])


@attrs.frozen(eq=False)
class Rows:
    """Functionals ``g = sum(values * z[columns])``, and the inequalities that they form.

    Attributes:
        columns: Shape (rows, width).
        values: Shape (rows, width), in the user's units.
        scales: The size of each row's variation.
        sizes: The number of consecutive rows in each inequality ``g[0] + norm(g[1:]) <= 0``.
            ``None`` makes the rows equalities.
        penalties: For each inequality, the cost of a unit of excess; infinite or ``None`` if it is hard.
    """

    columns: Indices
    values: Floats
    scales: Floats
    sizes: Indices | None = None
    penalties: Floats | None = None

    def __call__(self, z: Floats) -> Floats:
        """The value of each row."""
        return np.asarray(np.einsum("rw,rw->r", self.values, z[self.columns]))

    def extended(self, columns: Indices | int, values: Floats) -> "Rows":
        """The same rows with one more term each."""
        places = np.broadcast_to(columns, values.shape)
        return attrs.evolve(
            self,
            columns=np.column_stack([self.columns, places]),
            values=np.column_stack([self.values, values]),
        )


def dynamics_rows(layout: Layout) -> Rows:
    """E x_k + e + L w_k - x_k+1 = 0, cell after cell."""
    mesh, n, width = layout.mesh, layout.n, layout.local.shape[1]
    columns, values = np.empty((mesh.cells, n, width + 1), np.intp), np.empty((mesh.cells, n, width + 1))
    columns[..., :-1], columns[..., -1] = layout.local[:-1, None], layout.states[1:]
    values[..., :-1], values[..., -1] = mesh.models.step[mesh.kinds], -1.0
    scales = layout.unit[layout.states[1:]].ravel()
    return Rows(columns.reshape(-1, width + 1), values.reshape(-1, width + 1), scales)


def point_rows(layout: Layout, table: PointTable, *, equal: bool) -> Rows:
    """The rows of waypoints and links."""
    count, times, n = table.matrices.shape
    columns, values = np.empty((count, times * n + 1), np.intp), np.empty((count, times * n + 1))
    columns[:, :-1] = layout.states[nearest(layout.mesh.knots, table.times)].reshape(count, times * n)
    values[:, :-1] = table.matrices.reshape(count, times * n)
    columns[:, -1], values[:, -1] = layout.one, table.offsets
    scales = np.abs(table.matrices).max(axis=1) @ layout.scales.spread[:n]
    return Rows(columns, values, scales, None if equal else table.sizes)
