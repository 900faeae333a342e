"""The variables of a mesh, and their units."""

import functools

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices, Mask
from lqdsl.kernel.mesh import Mesh
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.settings import SETTINGS
from lqdsl.transcription.frames import Frames
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.integrals import IntegralRows, integral_rows


@attrs.frozen(eq=False)
class Scaling:
    """Where a solution is expected, and how far from there it may be.

    Attributes:
        centre: Of [x; u]: the middle of its range, or 0 if that is near 0.
        times: The ends of the intervals on which the states have one spread.
        spread: Of the states on each of them, (len(times) - 1, n).
        inputs: Of the inputs, (m,).
        proportions: Sizes of the inputs that are alike in what they cost or may do, (m,).
        duration: For about how long the inputs are that large.
        cost: The unit of the objective; 0 leaves it to the program.
        reference: A trajectory near the solution, on which the states are centred.
        prices: |B'λ| over time, against the cost, if a limit leaves next to no room; shape (m,).
    """

    centre: Floats
    times: Floats
    spread: Floats
    inputs: Floats
    proportions: Floats
    duration: float
    cost: float
    reference: Piecewise | None = None
    prices: Piecewise | None = None

    @functools.cached_property
    def sizes(self) -> Floats:
        """The largest spread of each state and input, (n + m,)."""
        return np.concatenate([self.spread.max(axis=0), self.inputs])

    @property
    def largest_inputs(self) -> Floats:
        """How far each input gets from 0."""
        return self.inputs + np.abs(self.centre[-len(self.inputs) :])

    def effort(self, weights: Floats) -> float:
        """The root of the inputs' energy under these weights."""
        return float(np.sqrt(self.duration * weights @ self.largest_inputs**2))

    def ranges(self, instance: Instance) -> Floats:
        """About how far each limit's value moves."""
        return instance.constraints.by_limit(instance.constraints.magnitudes @ self.sizes) + 1e-150

    def integral_ranges(self, instance: Instance) -> Floats:
        """About how large each integral is."""
        sizes, n = self.sizes, instance.form.n
        return np.array(
            [
                each.budget + np.abs(each.limit.matrices[1]).max(axis=0) @ sizes[:n]
                or np.ptp(each.window) * np.abs(each.linear.coefficients).sum(axis=1).max(axis=0)[:-1] @ sizes
                or 1e-150
                for each in instance.form.integrals
            ]
        )

    def suits(self, measured: "Scaling") -> bool:
        """Whether a solution that was found in these units was found accurately."""
        costs = [np.sqrt(self.cost / measured.cost)] if self.cost and measured.cost else []
        ratios = np.append(self.sizes / measured.sizes, costs)
        return bool(ratios.max() <= SETTINGS.suitable and ratios.min() >= SETTINGS.suitable**-2)


class Layout:
    """Where each x_k and w_k lies in the vector z = [x_0, w_0, x_1, ..., x_N, controls, extras, 1].

    The last entry is not a variable. It carries the constant terms, so that every functional is linear in z.

    Attributes:
        local: The places of [x_k; 1; w_k] for each knot, (cells + 1, columns). Padding points at the 1.
        states: Its part for x.
        controls: The places of the controls at single instants, (instants, m).
        extras: The places of the formulation's own variables.
        one: The place of the 1, which is also the number of variables.
        centre: With ``unit``, the map z = centre + unit * (the program's variables).
        touching: Whether the waypoints hold each limit near its bound; as ``Presolve.excess``.
    """

    def __init__(
        self, instance: Instance, mesh: Mesh, scaling: Scaling, extra_units: Floats | None = None
    ) -> None:
        self.instance, self.mesh, self.scaling = instance, mesh, scaling
        (n, columns), m = mesh.models.step.shape[1:], instance.form.m
        widths = np.append(n + mesh.models.rank[mesh.kinds], n)
        ends = np.cumsum(widths)
        extra_units = np.zeros(0) if extra_units is None else extra_units
        self.controls = ends[-1] + np.arange(instance.controls.count * m).reshape(-1, m)
        self.n, self.one = n, int(ends[-1]) + self.controls.size + len(extra_units)
        self.extras = np.arange(self.one - len(extra_units), self.one)
        place = np.arange(columns)
        place[n + 1 :] -= 1
        self.local: Indices = np.where(place < widths[:, None], (ends - widths)[:, None] + place, self.one)
        self.local[:, n] = self.one
        self.states = self.local[:, :n]

        knots, reference = mesh.knots, scaling.reference
        centres = scaling.centre[:n] if reference is None else reference(knots)[:, :n]
        spread = scaling.spread[np.searchsorted(scaling.times[1:-1], knots)]
        deviations, inputs = self._deviation_units(spread), self.local[:-1, n + 1 :]
        self.touching: Mask = instance.presolve.excess > -SETTINGS.touching * scaling.ranges(instance)
        input_centres = np.tile(scaling.centre[n:], mesh.basis.terms)
        if forced := scaling.prices is not None and mesh.basis.terms > 1:
            input_centres, deviations = self._forced(input_centres, deviations)
        if reference is not None and (forced or self.touching.any()):
            spread = self._narrowed(
                spread, deviations, centres, np.asarray(self.touching.any(axis=(1, 2)) | forced)
            )
        self.centre, self.unit = np.zeros(self.one + 1), np.zeros(self.one + 1)
        self.centre[self.states], self.unit[self.states], self.unit[inputs] = centres, spread, deviations
        self.centre[self.controls], self.unit[self.controls] = scaling.centre[n:], scaling.inputs
        if mesh.basis.terms:
            self.centre[inputs] = input_centres
        self.centre[-1], self.unit[-1], self.unit[self.extras] = 1.0, 0.0, extra_units

    def _deviation_units(self, spread: Floats) -> Floats:
        """The unit of each w, (cells, any). On a long cell, it is what the cost and the states can bear."""
        mesh, scaling = self.mesh, self.scaling
        gains = np.abs(mesh.models.step[:, :, self.n + 1 :])
        if not mesh.basis.terms:
            return np.full((mesh.cells, gains.shape[2]), scaling.effort(self.instance.space.input_weights))
        lengths = (mesh.knots[1:] - mesh.knots[:-1])[:, None]
        units = np.tile(scaling.inputs, mesh.basis.terms) * np.sqrt(
            np.minimum(1.0, scaling.duration / lengths)
        )
        if (long := lengths[:, 0] > scaling.duration).any():
            bearable = SETTINGS.suitable / (
                (gains[mesh.kinds[long]] / spread[1:][long, :, None]).max(axis=1) + 1e-300
            )
            units[long] = np.minimum(units[long], bearable)
        return np.asarray(units)

    def _forced(self, centres: Floats, units: Floats) -> tuple[Floats, Floats]:
        """An input that a limit forces on to its bound is measured from there, by what the cost could pay for."""
        scaling, knots, terms = self.scaling, self.mesh.knots, self.mesh.basis.terms
        assert scaling.prices is not None
        assert scaling.reference is not None
        lengths = np.diff(knots)
        prices = np.tile(scaling.prices(knots[:-1] + lengths / 2), terms) * lengths[:, None]
        affordable = np.maximum(SETTINGS.touching / (prices + 1e-300), SETTINGS.narrowest * units)
        values = scaling.reference(knots[:-1, None] + lengths[:, None] * chebyshev.gauss(terms)[0])
        own = chebyshev.to_bernstein(terms - 1) @ chebyshev.from_gauss(terms) @ values[..., self.n :]
        return np.where(affordable < units, own.reshape(units.shape), centres), np.minimum(units, affordable)

    def _narrowed(self, spread: Floats, deviations: Floats, centres: Floats, tight: Mask) -> Floats:
        """Next to each ``tight`` waypoint, a state's unit is what the inputs can do to it by then.

        The rows there then show to the solver how little room there is.
        """
        mesh, n, presolve = self.mesh, self.n, self.instance.presolve
        flows = np.maximum(np.abs(mesh.models.step[:, :, :n]), np.eye(n))
        gains, least, narrow = (
            np.abs(mesh.models.step[:, :, n + 1 :]),
            SETTINGS.narrowest * spread,
            spread.copy(),
        )
        for index in np.flatnonzero(tight):
            known, first = presolve.fixed[index], int(nearest(mesh.knots, presolve.times[index]))
            own = np.where(
                known.free.any(axis=1), spread[first], np.abs(known.state - centres[first]) + least[first]
            )
            narrow[first] = np.minimum(narrow[first], own)
            for cells, side in ((range(first, mesh.cells), 1), (range(first - 1, -1, -1), 0)):
                reach = own
                for cell in cells:
                    kind, knot = mesh.kinds[cell], cell + side
                    reach = np.maximum(flows[kind] @ reach + gains[kind] @ deviations[cell], least[knot])
                    if (reach >= spread[knot])[self.instance.space.steerable].all():
                        break
                    narrow[knot] = reach = np.minimum(reach, narrow[knot])
        return np.asarray(narrow)

    @functools.cached_property
    def frames(self) -> Frames | None:
        """Those of the norm limits. The representer basis holds the moments of the rows as they are, so has none."""
        constraints, reference = self.instance.constraints, self.scaling.reference
        if not (constraints.has_cones and self.mesh.basis.terms) or reference is None:
            return None
        return Frames(constraints, reference, self.mesh.breaks)

    @functools.cached_property
    def integrals(self) -> IntegralRows | None:
        """The rows of the integral constraints, if there are any."""
        integrals = self.instance.form.integrals
        return integral_rows(integrals, self.mesh, self.local, self.centre, self.unit) if integrals else None

    def samples(self, periods: Indices) -> Indices:
        """The places of the inputs on these periods of a hold of order 0; (periods, m)."""
        form, n = self.instance.form, self.n
        assert form.hold is not None
        return np.asarray(
            self.local[nearest(self.mesh.knots, form.hold.times[periods]), n + 1 : n + 1 + form.m]
        )

    def deviations(self) -> Indices:
        """The places of every w."""
        places = self.local[:, self.n + 1 :]
        return np.asarray(places[places < self.one])
