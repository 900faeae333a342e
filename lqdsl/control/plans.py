"""A controller's plan as a ``Solution``, judged as any other is."""

import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.judge import Judge
from lqdsl.form.delay import undelayed
from lqdsl.form.evidence import Evidence
from lqdsl.form.standard import StandardForm
from lqdsl.formulations.base import Answer
from lqdsl.formulations.conclusion import pack
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.results.findings import Statistics
from lqdsl.results.solution import Solution
from lqdsl.transcription.controls import trajectory_of


def solution_of(
    form: StandardForm, curve: Piecewise, knots: Floats, backend: str, statistics: Statistics, seconds: float
) -> Solution:
    """The plan whose declared [x; u] is this curve, which took this long. It has no lower bound."""
    judge = Judge(undelayed(form))
    answer = Answer(Evidence(trajectory_of(judge, curve), knots), backend, statistics)
    with np.errstate(all="ignore"):
        return pack(judge, judge.verdict(answer.evidence, bounded=False), answer, "Controller", seconds)
