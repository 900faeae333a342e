"""The last step back: from the standard form's states and inputs to those of the user's system."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.standard import PathRows, PointRows, StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise


class Declared:
    """A trajectory for which the variables and the rates are known numbers, as parameters and other data are.

    Attributes:
        form: With the system's names, and with limits and waypoints on its states and inputs. Nothing else of it
            is meant for use.
        trajectory: Of those states and inputs.
        chosen: The value of each variable.
        first_rates: Under a hold of order 0, each rate on the first period, which no step of the samples gives.
    """

    def __init__(self, form: StandardForm, trajectory: Trajectory) -> None:
        n, m = form.n - form.variables, form.m - len(form.rates)
        self._curve, self._n = trajectory.curve, n
        self._own, self._rates = np.r_[:n, form.n : form.n + m], np.s_[form.n + m : form.n + form.m]
        self.form, self.trajectory = form, trajectory
        self.chosen: dict[str, float] = {}
        self.first_rates: dict[str, float] = {}
        if not (form.variables or form.rates):
            return
        start = self._curve(np.array(0.0))
        self._values: Floats = start[n : form.n]
        self.chosen = dict(zip(form.states[n:], self._values.tolist(), strict=True))
        if form.hold is not None and not form.hold.order:
            self.first_rates = dict(zip(form.inputs[m:], start[self._rates].tolist(), strict=True))
        paths, points = tuple(map(self._path, form.paths)), tuple(map(self._point, form.points))
        regions = tuple(attrs.evolve(r, parts=tuple(map(self._path, r.parts))) for r in form.regions)
        self.form = attrs.evolve(
            form, states=form.states[:n], inputs=form.inputs[:m], paths=paths, points=points, regions=regions
        )
        self.trajectory = trajectory.narrowed(n, self._own)

    def _path(self, path: PathRows) -> PathRows:
        rows, curve = path.rows, self._curve
        breaks, series = rows.breaks, rows.coefficients.copy()
        if series[..., self._rates].any():
            breaks, degree = curve.breaks, rows.degree + curve.degree
            where, (nodes, to_series) = (breaks[:-1], np.diff(breaks)), chebyshev.lobatto(degree)
            rates = rows.on(*where, nodes)[..., self._rates] @ curve.on(*where, nodes)[..., self._rates, None]
            series = rows.series(*where, degree)
            series[..., -1] += to_series @ rates[..., 0]
        series[..., -1] += series[..., self._n : self._n + len(self._values)] @ self._values
        known = Piecewise(breaks, series[..., [*self._own, -1]])
        return attrs.evolve(path, rows=known, exact=known)

    def _point(self, point: PointRows) -> PointRows:
        offset = point.offset + point.matrices[..., self._n :].sum(axis=0) @ self._values
        if point.controls is not None:
            offset = offset + point.controls @ self._curve(point.times[0])[point.matrices.shape[2] :]
        return attrs.evolve(point, matrices=point.matrices[..., : self._n], offset=offset, controls=None)
