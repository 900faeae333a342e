"""The last step back: from the standard form's states and inputs to those of the user's system."""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.errors import InfeasibleError, UnboundedError
from lqdsl.form.standard import PathRows, PointRows, StandardForm
from lqdsl.numerics import chebyshev
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Outcome
from lqdsl.reductions.widening import narrowed


class Declared:
    """An outcome in which the variables and the rates are known numbers, as parameters and other data are.

    Attributes:
        form: With the system's names, and with limits and waypoints on its states and inputs. Nothing else of it
            is meant for use.
        outcome: For those states and inputs.
        chosen: The value of each variable.
        first_rates: Under a hold of order 0, each rate on the first period, which no step of the samples gives.
    """

    def __init__(self, form: StandardForm, outcome: Outcome) -> None:
        n, m = form.n - form.variables, form.m - len(form.rates)
        self._curve, self._n = outcome.report.trajectory.curve, n
        self._own, self._rates = np.r_[:n, form.n : form.n + m], np.s_[form.n + m : form.n + form.m]
        self.form, self.outcome = form, outcome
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
        self.form = attrs.evolve(
            form, states=form.states[:n], inputs=form.inputs[:m], paths=paths, points=points
        )
        self.outcome = narrowed(outcome, n, self._own)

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


@contextlib.contextmanager
def declared_errors(form: StandardForm) -> Iterator[None]:
    """Reword the errors of a block that solves a reduction of this form, where they would speak of what it added."""
    try:
        yield
    except UnboundedError as error:
        n = form.n - form.variables
        if set(error.direction) <= set(form.states[:n]):
            raise
        names = (*form.states, *form.inputs)
        direction = {name: share for name, share in error.direction.items() if name in names}
        listed = ", ".join(f"{name}: {share:+.4g}" for name, share in direction.items())
        raise UnboundedError(
            f"the cost falls without limit as the start or a Variable moves along ({listed}). Fix that with a "
            "Waypoint, bound it with a constraint, or give it a quadratic cost",
            direction,
        ) from None
    except InfeasibleError as error:
        if form.rates and form.hold is not None and not form.hold.order:
            # Without their hold, the links between the samples no longer say what a rate is.
            lines = [line for line in str(error).splitlines() if not line.startswith("It is the hold")]
            error.args = ("\n".join(lines),)
        raise
