"""The flow of the states over each period, from the kernel's cells. The check verifies it."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.check.controller.motion import stages_of
from lqdsl.form.parametric import at_ends
from lqdsl.form.periods import held_inputs
from lqdsl.form.record import Stages
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, StandardForm
from lqdsl.kernel.mesh import CellLibrary
from lqdsl.kernel.polynomials import PolynomialBasis
from lqdsl.kernel.space import Space
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise


def _events(form: StandardForm) -> Floats:
    """The samples, the arrivals of their controls, and every time at which the data change or something is asked."""
    assert form.hold is not None
    times, delay, resolution = form.hold.times, form.hold.delay, TIME_RESOLUTION * form.horizon
    items = [*form.paths, *form.fuels.values(), *form.points, *(peak.excess for peak in form.peaks)]
    items += [part for region in form.regions for part in region.parts]
    items += [integral.limit for integral in form.integrals]
    data = [form.dynamics, form.linear, *(part for term in form.squares for part in (term.rows, term.weight))]
    for integral in form.integrals:
        data += [integral.linear, *(part for term in integral.convex for part in (term.rows, term.weight))]
    found = [part.breaks for part in data] + [np.array([cost.time for cost in form.point_costs])]
    found += [
        np.append(item.rows.breaks.clip(*item.window), item.window)
        if isinstance(item, PathRows)
        else item.times
        for item in items
    ]
    if delay:
        times = add_times(times, (times[:-1] + delay % times[1]).clip(max=form.horizon), resolution)
    return add_times(times, np.concatenate(found).clip(0.0, form.horizon), resolution)


def _couplings(form: StandardForm) -> Floats:
    """Whether a chain of couplings leads from each of [x; 1; u] to each state."""
    used = np.asarray(form.dynamics.coefficients.any(axis=(0, 1)))
    reached = used[:, : form.n] | np.eye(form.n, dtype=bool)
    while (wider := reached @ reached).sum() > reached.sum():
        reached = wider
    return np.hstack([reached, reached @ used[:, -1:], reached @ used[:, form.n : -1]]).astype(float)


def find_stages(form: StandardForm) -> Stages:
    """The stages of a held form. Only its dynamics and the times of its events matter."""
    assert form.hold is not None
    n, order = form.n, form.hold.order
    bare = attrs.evolve(form, squares=(), linear=Piecewise.constant(np.zeros(n + form.m + 1)))
    mesh = CellLibrary(PolynomialBasis(Space(bare), order + 1, 0)).mesh(_events(form))
    # What is zero by the structure of the dynamics becomes exactly so.
    used = _couplings(form)
    shapes = mesh.models.shapes[:, :, :n] * np.hstack([used, *[used[:, n + 1 :]] * order])
    # Each cell's [x; 1; the inputs' Bernstein coefficients], on its stage's [s; u; 1].
    periods, inputs = held_inputs(form, mesh.knots)
    start = np.tile(np.eye(n + 1, inputs.shape[-1]), (mesh.cells, 1, 1))
    start[:, n] = np.eye(inputs.shape[-1])[-1]
    own = np.concatenate([start, *at_ends(inputs)[: order + 1]], axis=1)
    last_panels = mesh.piece_panels[np.append(mesh.first_pieces[1:], len(mesh.piece_panels)) - 1]
    depths, ends = np.arange(mesh.cells) - np.searchsorted(periods, periods), shapes.sum(axis=1)
    for depth in range(1, depths.max() + 1):
        (cells,) = np.nonzero(depths == depth)
        own[cells, :n] = ends[last_panels[cells - 1]] @ own[cells - 1]
    return stages_of(form, mesh.breaks, shapes[mesh.piece_panels] @ own[mesh.piece_cells, None])
