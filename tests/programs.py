"""A problem's programs on an even mesh, and points of them that no solver chose."""

import attrs
import numpy as np

from lqdsl.solve.scaling import guess
from lqdsl.solve.session import Session
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.program import Program
from lqdsl.transcription.recipes import Recipes


def recipes(problem, cells=8, *, representers=False, margins=None):
    """For a problem or a standard form, with polynomial controls or in the representer basis."""
    instance = Instance(problem.standard_form() if hasattr(problem, "standard_form") else problem)
    library = instance.representers(4) if representers else instance.controls_basis()
    knots = np.union1d(np.linspace(0, instance.form.horizon, cells + 1), instance.events)
    return Recipes(Layout(instance, library.mesh(knots), guess(instance)), margins)


def relaxation(problem, cells=8, **options):
    found = recipes(problem, cells, **options)
    return Program(found.relaxation(found.general))


def restriction(problem, cells=8, **options):
    found = recipes(problem, cells, **options)
    return Program(found.restriction(found.candidates))


def solved(program):
    found = Session(None).solve(program)
    assert isinstance(found, Iterate), str(found)
    return found


def priced(point, **multipliers):
    """The point with these multipliers on the named blocks, and zeros on the others."""
    y = np.zeros(point.program.core.rows)
    for name, values in multipliers.items():
        y[point.program.places[name]] = values
    return attrs.evolve(point, y=y)


def anywhere(program, seed=0, size=1.0):
    """A random point, which obeys nothing, with no multipliers. ``size`` is in the program's units."""
    x = size * np.random.default_rng(seed).normal(size=program.core.variables)
    return priced(Iterate.of(program, "", x, None))
