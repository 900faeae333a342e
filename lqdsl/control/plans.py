"""A controller's plan as a ``Solution``, verified as any other is."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.metrics import Metrics
from lqdsl.check.safety import verify
from lqdsl.form.delay import undelayed
from lqdsl.form.standard import StandardForm
from lqdsl.formulations import Certified
from lqdsl.formulations.base import pack
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.reductions.base import Chain, Outcome
from lqdsl.reductions.fuel import Fuel
from lqdsl.reductions.peaks import Peaks
from lqdsl.reductions.rates import ContinuousRates
from lqdsl.results.findings import Statistics
from lqdsl.results.solution import Solution
from lqdsl.transcription.instance import Instance


def solution_of(
    form: StandardForm, curve: Piecewise, knots: Floats, backend: str, statistics: Statistics, seconds: float
) -> Solution:
    """The plan whose [x; u] is this curve, which took this long. It has no lower bound."""
    ramps = form.hold is not None and form.hold.order
    reductions, series = Chain(Fuel(), *[ContinuousRates()][: bool(ramps)], Peaks()), curve.coefficients
    reduced = attrs.evolve(reductions.apply(undelayed(form)), rates=())
    names = form.states + form.inputs
    padded = np.pad(series, ((0, 0), (0, 0), (0, 1)))
    columns = [names.index(name) if name in names else -1 for name in reduced.states + reduced.inputs]
    instance, curve, n = Instance(reduced), Piecewise(curve.breaks, padded[..., columns]), reduced.n
    controls, held = instance.controls, np.zeros((instance.controls.count, reduced.m))
    if instance.instants is not None:
        own = controls.variables >= 0
        held[controls.variables[own]] = curve(instance.instants.times[controls.imposed[own]])[:, n:]
    report = verify(
        controls.trajectory(curve, n, held),
        Metrics(instance.form, curve),
        knots,
        instance.constraints,
        instance.instants,
        instance.space.fastest,
    )
    outcome = reductions.invert(Outcome(report, knots, backend, statistics))
    return attrs.evolve(pack(form, Certified(), outcome, seconds), formulation="Controller")
