"""The way back from a program's solution to a trajectory and its multipliers."""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.metrics import Metrics
from lqdsl.check.safety import Report
from lqdsl.errors import SolverError
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.transcription.program import Program


@attrs.frozen(eq=False)
class Iterate:
    """A point of a program, in the user's units.

    Attributes:
        backend: The name of the one that found it; empty after a linear solve.
        z: The variables of its layout.
        y: The multiplier of each of its rows, or ``None`` if the backend gave none.
    """

    program: Program
    backend: str
    z: Floats
    y: Floats | None

    @classmethod
    def of(cls, program: Program, backend: str, x: Floats, duals: Floats | None) -> "Iterate":
        """From a solution of ``program.conic()``. Its budgets are expanded at that solution."""
        layout, zero = program.layout, program.core.cones.zero
        z, prices = layout.centre + layout.unit * np.append(x[: layout.one], 0.0), None
        if duals is not None:
            others = duals[zero + np.count_nonzero(np.isfinite(program.caps)) :][: program.core.rows - zero]
            duals = np.concatenate([duals[:zero], others]) * (program.cost_unit / program.scales)
            prices = program.prices(duals)
        known = np.zeros(len(program.instance.form.integrals)) if prices is None else prices
        return cls(program.expanded(z, known), backend, z, duals)

    @functools.cached_property
    def curve(self) -> Piecewise:
        """[x(t); u(t)]."""
        layout = self.program.layout
        return layout.mesh.curve(self.z[layout.local[:-1]])

    @functools.cached_property
    def metrics(self) -> Metrics:
        """The measurements of that curve."""
        return self.program.instance.judge.metrics(self.curve)

    @functools.cached_property
    def penalty(self) -> float:
        """What the program charges for its soft conditions."""
        program, soft = self.program, np.isfinite(self.program.caps)
        soft[program.charged] = False
        if not soft.any():
            return 0.0
        slack = -program.values(self.z) / program.scales
        return (
            float(program.caps[soft] @ (program.core.cones.clip_dual(slack) - slack)[soft])
            * program.cost_unit
        )

    @property
    def cost(self) -> float:
        """The trajectory's cost, with that charge."""
        return self.metrics.cost + self.penalty

    @functools.cached_property
    def trajectory(self) -> Trajectory:
        """The curve, with the controls at single instants."""
        layout = self.program.layout
        return layout.instance.controls.trajectory(self.curve, layout.n, self.z[layout.controls])

    def verify(self) -> Report:
        """What the judge makes of that trajectory."""
        return self.program.instance.judge.report(self.trajectory, self.program.layout.mesh.knots)

    @property
    def duals(self) -> Floats:
        """``y``, for a caller that cannot do without."""
        if self.y is None:
            raise SolverError(
                f"backend {self.backend!r} gives no duals, which this needs. Use backend='clarabel'"
            )
        return self.y

    def multipliers(self, block: str) -> Floats:
        """Those of the rows of one block; none if the program lacks it."""
        return self.duals[self.program.places.get(block, [])]

    @property
    def costates(self) -> Floats:
        """The multipliers of the dynamics: the costate at the end of each cell, (cells, n)."""
        return self.multipliers("dynamics").reshape(-1, self.program.layout.n)

    def spread(self, block: str, orders: int) -> Floats:
        """A path block's multipliers by cell, order and row of the constraints; (cells, orders, rows)."""
        constraints, rows = self.program.instance.constraints, self.program.blocks.get(block)
        table = np.zeros((self.program.layout.mesh.cells, orders, constraints.rows))
        if rows is not None and rows.sources is not None:
            places, entry = constraints.expand(rows.sources.limits)
            np.add.at(
                table,
                (rows.sources.cells[entry], rows.sources.orders[entry], places),
                self.multipliers(block),
            )
        return table

    @functools.cached_property
    def moments(self) -> Floats:
        """The multipliers of all moments, as weights of Bernstein densities of one degree; (cells, count, rows)."""
        basis = self.program.layout.mesh.basis
        weights = self.spread("moments", max(basis.moments, 1))
        if "mixed" not in self.program.blocks:
            return weights
        raised = chebyshev.raised(basis.moments - 1, basis.terms - 1) * (basis.moments / basis.terms)
        return np.asarray(raised @ weights + self.spread("mixed", basis.terms))

    @functools.cached_property
    def masses(self) -> Floats:
        """The total of each limit's multipliers, and then the size of each integral's."""
        masses = np.zeros(self.program.instance.constraints.count)
        for name, rows in self.program.blocks.items():
            if rows.sources is not None:
                masses += np.bincount(
                    rows.sources.limits, np.abs(self.multipliers(name)[rows.heads]), len(masses)
                )
        return np.append(masses, np.abs(self.program.prices(self.duals)))
