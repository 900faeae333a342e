"""Quick and rough solutions of one problem on one coarse mesh, with rows that change from call to call."""

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.certified.start import first_pilot
from lqdsl.check.judge import Judge
from lqdsl.errors import fall_back
from lqdsl.form.standard import TIME_RESOLUTION
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import add_times
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.reach import Deviation, response
from lqdsl.numerics.transition import SAMPLED
from lqdsl.outer.planes import NODES, Retreat
from lqdsl.solve.scaling import guess, measure
from lqdsl.solve.session import Session, Unsolved
from lqdsl.solve.smooth import solve
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout
from lqdsl.transcription.recipes import Recipes
from lqdsl.transcription.rows import Rows

_ABSURD = 1e6  # times the cost of the first two solutions
_PULSES = 24  # that stand for all earlier disturbances, in the estimate of a plane's retreat


class Sketch:
    """The relaxation of a convex problem, to which a ``Detour`` adds planes at the nodes of these knots."""

    def __init__(self, judge: Judge, n: int, knots: Floats, session: Session, most_cells: int) -> None:
        """The planes are on the first n states, which are the declared ones."""
        self._instance, self._session = Instance(judge), session
        self._times, form = knots[:-1, None] + np.diff(knots)[:, None] * NODES, judge.form
        pilot = first_pilot(self._instance, session, most_cells)
        knots = add_times(self._instance.events, knots, 1e3 * TIME_RESOLUTION * form.horizon)
        self._mesh = mesh = self._instance.controls_basis().mesh(knots, most_cells, session.check_time)
        pieces = np.searchsorted(mesh.breaks[1:-1], self._times)
        places = (self._times - mesh.breaks[pieces]) / np.diff(mesh.breaks)[pieces]
        shapes = mesh.models.shapes[:, :, :n][mesh.piece_panels[pieces]]
        # The state at each node from its cell's [x; 1; w], and that cell.
        self._maps = np.einsum("cjd,cjdnv->cjnv", chebyshev.basis(places, shapes.shape[2] - 1), shapes)
        self._cells = mesh.piece_cells[pieces]
        self.curves: dict[float, Piecewise] = {}  # of each solution so far, by its cost
        self._tried = False  # whether the units have been tried with a plane
        self._use(Layout(self._instance, mesh, pilot.scaling))

    def _use(self, layout: Layout) -> None:
        recipes = Recipes(layout)
        self._recipe, self._columns = recipes.relaxation(recipes.general), layout.local[self._cells]

    def _solve(self, planes: Rows) -> Iterate | Unsolved:
        return solve(
            self._session, attrs.evolve(self._recipe, blocks={**self._recipe.blocks, "planes": planes})
        )

    def __call__(self, cells: Indices, rows: Floats) -> tuple[float, Floats] | None:
        """The cost and the states at all nodes, with ``rows @ [x; 1] >= 0`` at the nodes of these cells."""
        values = -np.einsum("cjn,cjnv->cjv", rows[..., :-1], self._maps[cells])
        values[..., self._instance.form.n] -= rows[..., -1]
        # A node at the fixed start cannot move, and would only leave the program without an interior.
        kept = (self._times[cells] > 0) | (not self._instance.start_is_fixed)
        start = np.append(self._instance.known_start[: rows.shape[2] - 1], 1.0)
        if (rows[~kept] @ start < -1e-6 * np.abs(rows[..., -1]).max(initial=0.0)).any():
            return None
        planes = Rows(self._columns[cells][kept], values[kept], np.ones(np.count_nonzero(kept), np.intp))
        found = self._solve(planes)
        if isinstance(found, Unsolved) and not self._tried:
            fall_back("units from the data", "a path that needs no control gives none")
            self._tried = True
            self._use(Layout(self._instance, self._mesh, guess(self._instance, saturated=True)))
            found = self._solve(planes)
        if isinstance(found, Unsolved):
            return None
        # Planes that contradict each other may still leave the relaxation a solution: a huge one, between the nodes.
        if len(self.curves) > 1 and found.cost > _ABSURD * max(map(abs, list(self.curves)[:2])):
            return None
        scaling = self._recipe.layout.scaling
        if not scaling.suits(measured := measure(self._instance, found.metrics, found.cost, scaling)):
            self._use(Layout(self._instance, self._mesh, measured))
        self.curves[found.cost], self._tried = found.curve, self._tried or bool(len(cells))
        return found.cost, (self._maps @ found.z[self._columns][..., None])[..., 0]


def estimated_retreat(deviation: Deviation, n: int, knots: Floats) -> Retreat:
    """From a few pulses that stand for all, at each knot, and straight lines between the knots."""
    nodes, to_series = chebyshev.lobatto(SAMPLED)
    integral = chebyshev.basis(nodes, SAMPLED + 1) @ chebyshev.antiderivative(SAMPLED) @ to_series
    pulses = np.zeros((len(knots), _PULSES, n, deviation.E.shape[1]))
    for index, time in enumerate(knots[1:], 1):
        ends, values = response(deviation, time[None], np.eye(n, len(deviation.C))[None])
        steps = np.einsum("p,aj,pjnc->panc", np.diff(ends), np.diff(integral, axis=0), values).reshape(
            -1, *values.shape[2:]
        )
        # Each pulse takes an equal share of what moves the states, with each state in its own units.
        sizes = np.abs(steps).sum(axis=2)
        shares = (sizes / (sizes.sum(axis=0) + 1e-300)).sum(axis=1).cumsum()
        np.add.at(
            pulses[index], (shares / (shares[-1] + 1e-300) * _PULSES).astype(int).clip(max=_PULSES - 1), steps
        )
    by_state = np.moveaxis(deviation.by_set(pulses), 2, 1)
    flat = by_state.reshape(len(knots), n, -1)

    def retreat(rows: Floats) -> Floats:
        early, late = (
            np.linalg.norm((rows @ side).reshape(*rows.shape[:-1], -1, by_state.shape[-1]), axis=-1).sum(
                axis=-1
            )
            for side in (flat[:-1], flat[1:])
        )
        return np.asarray(early + NODES * (late - early))

    return retreat
