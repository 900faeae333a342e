"""A controller's plan as a ``Solution``, verified as any other is."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.metrics import Metrics
from lqdsl.check.safety import verify
from lqdsl.control.planner import Planner
from lqdsl.formulations import Certified
from lqdsl.formulations.base import pack
from lqdsl.problem import _reductions
from lqdsl.reductions.base import Outcome
from lqdsl.results.findings import Statistics
from lqdsl.results.solution import Solution
from lqdsl.transcription.instance import Instance


def solution_of(planner: Planner, y: Floats, seconds: float) -> Solution:
    """The plan y = [z; θ], which took this long. It has no lower bound."""
    stages, program, reductions = planner.stages, planner.program, _reductions()
    form = planner.family.form(y[stages.size :])
    instance, curve = Instance(reductions.apply(form), stages.instance), stages.curve(y[: stages.size])
    controls, held = instance.controls, np.zeros((instance.controls.count, stages.m))
    if instance.instants is not None:
        own = controls.variables >= 0
        held[controls.variables[own]] = curve(instance.instants.times[controls.imposed[own]])[:, stages.n :]
    report = verify(
        controls.trajectory(curve, stages.n, held),
        Metrics(instance.form, curve),
        stages.mesh.knots,
        instance.constraints,
        instance.instants,
        instance.space.fastest,
    )
    statistics = Statistics(program.conic.variables, program.conic.rows, 0.0, min(program.seconds, seconds))
    outcome = reductions.invert(Outcome(report, stages.mesh.knots, program.backend.name, statistics))
    return attrs.evolve(pack(form, Certified(), outcome, seconds), formulation="Controller")
