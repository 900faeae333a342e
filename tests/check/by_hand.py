"""Trajectories written down by hand, and the verifier's report on them."""

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from lqdsl.check.judge import Judge
from lqdsl.form.trajectory import Trajectory
from lqdsl.numerics.piecewise import Piecewise

ROUNDING = 256 * np.finfo(float).eps


def drawn(breaks, values, degree=8):
    """The curve through ``values(t)``, a list of states and inputs. It may jump at a break."""
    breaks, nodes = np.array(breaks, float), chebyshev.chebpts1(degree + 1)
    series = []
    for start, end in itertools.pairwise(breaks):
        samples = np.array([values(t) for t in start + (end - start) * (nodes + 1) / 2], float)
        series.append(chebyshev.chebfit(nodes, samples - samples[0], degree))
        series[-1][0] += samples[0]
    return Piecewise(breaks, np.array(series))


def said(report):
    """Its faults, in words."""
    return tuple(map(str, report.faults))


def checked(problem, curve, knots=None, controls=None):
    """The report. The knots are by default the curve's breaks; ``controls`` maps instants to inputs of their own."""
    form = problem.standard_form() if hasattr(problem, "standard_form") else problem
    own = (
        ()
        if controls is None
        else (np.array(list(controls), float), np.array(list(controls.values()), float))
    )
    trajectory = Trajectory(Piecewise(curve.breaks, curve.coefficients.copy()), form.n, None, *own)
    return Judge(form).report(trajectory, curve.breaks if knots is None else np.array(knots, float))
