"""The search for a proof that no trajectory meets the constraints.

It solves the relaxation with every condition loosened by one amount, which it minimises. If that amount stays
above zero, the multipliers are a candidate for Farkas' certificate, and the dual function judges them. If not,
the solution shows how large a feasible trajectory is.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import ROUNDING, Floats
from lqdsl.certificates.dual import DualBound, dual_bound, losses
from lqdsl.certificates.free_inputs import without_free_inputs
from lqdsl.certificates.stationarity import polished
from lqdsl.conic import Cones, ConicProgram
from lqdsl.form.standard import Squares, StandardForm
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.numerics.saddle import SaddleSystem
from lqdsl.settings import SETTINGS
from lqdsl.solve import scaling as units
from lqdsl.solve.session import Session, Unsolved
from lqdsl.transcription.instance import Instance
from lqdsl.transcription.iterate import Iterate
from lqdsl.transcription.layout import Layout, Scaling
from lqdsl.transcription.program import Program
from lqdsl.transcription.recipes import Recipes

_MOST_VARIABLES = 20_000
_FITTED = 1e-11  # of a bound's size: the error of its fit
_NO_MISS = 1e-9  # in the scaled rows
_HAZE = 1e-7  # of the largest multiplier: what an interior-point method leaves of zero


@attrs.frozen(eq=False)
class Search:
    """What a search found.

    Attributes:
        proof: A checked certificate of infeasibility.
        nearest: Otherwise, the trajectory that came nearest to meeting the relaxation, if any was found.
        doubt: Why the matter is open, unless that trajectory meets it.
    """

    proof: DualBound | None = None
    nearest: Iterate | None = None
    doubt: str | None = None


def energy_form(form: StandardForm, weights: Floats) -> StandardForm:
    """The same hard constraints, with the control's energy as the only cost. A weight of 0 counts as 1."""
    size = form.n + form.m + 1
    rows, weight = np.eye(size)[form.n : -1], np.diag(np.where(weights > 0, weights, 1.0))
    return attrs.evolve(
        form,
        squares=(Squares(Piecewise.constant(rows), Piecewise.constant(weight)),),
        linear=Piecewise.constant(np.zeros(size)),
        point_costs=(),
        smooth_costs=(),
        paths=tuple(path for path in form.paths if path.penalty is None),
        tail=None,
        singular_times=(),
    )


def search(
    instance: Instance, session: Session, knots: Floats, scaling: Scaling | None, steps: int = 7
) -> Search:
    """Look for a certificate, from this mesh and these units on."""
    energy = Instance(energy_form(instance.form, instance.space.input_weights), instance)
    if (reduced := without_free_inputs(energy.form, energy.space.balance)) is energy.form:
        return _search(energy, session, knots, scaling, steps)
    reduced_energy = Instance(energy_form(reduced, np.ones(reduced.m)))
    if (found := _search(reduced_energy, session, knots, None, steps)).proof is not None:
        return found
    # What that leaves open, a huge control may settle. If it has decided, steering alone is never to blame.
    return _search(energy, session, knots, scaling, steps, steerable=found.doubt is None)


def _search(
    energy: Instance,
    session: Session,
    knots: Floats,
    scaling: Scaling | None,
    steps: int,
    *,
    steerable: bool = False,
) -> Search:
    boxed = np.isfinite(energy.box.extent).all()
    plain = boxed or steerable or energy.form.hold is not None
    library = (
        energy.controls_basis()
        if plain
        else energy.polynomials(SETTINGS.search_terms, SETTINGS.search_moments)
    )
    scaling, nearest, necessary = scaling or units.guess(energy, saturated=True), None, 0.0
    for step in range(steps):
        effort = scaling.effort(energy.space.input_weights)
        mesh = library.mesh(knots, pause=session.check_time)
        recipes = Recipes(Layout(energy, mesh, attrs.evolve(scaling, cost=effort**2)))
        if not plain and step % 2:
            # Against an open side, a slope must have its sign at every instant. Moments have multipliers that do.
            recipes.general, recipes.bounds = recipes.general | recipes.bounds, recipes.bounds & False
        outcome = least_miss(session, Program(recipes.relaxation(recipes.general)))
        if isinstance(outcome, Unsolved):
            return Search(None, nearest, str(outcome))
        nearest, miss = outcome
        if miss <= _NO_MISS:
            return Search(nearest=nearest)
        if (proof := _certificate(nearest)) is not None and not (steerable and _blames_steering(proof.point)):
            return Search(proof)
        if not boxed and (bound := dual_bound(attrs.evolve(nearest, y=nearest.duals / SETTINGS.spring), 0.0)):
            necessary = max(necessary, bound.value)
        scaling = units.measure(energy, nearest.metrics, nearest.metrics.cost, scaling)
        knots = mesh.knots
        if (
            scaling.effort(energy.space.input_weights) <= SETTINGS.grading * effort
        ):  # the units are not to blame
            if nearest.program.core.variables > _MOST_VARIABLES:
                break
            lost = losses(nearest, 0.0, scaling.inputs)
            knots = subdivide(knots, 1 + (lost >= lost.mean() / 2) + 2 * (lost > 4 * lost.mean()))
    doubt = "no certificate of infeasibility could be confirmed"
    if necessary > 0:
        doubt += f"; any feasible control has an energy ∫u'Ru of at least {necessary:.3g}"
    return Search(None, nearest, doubt)


def least_miss(session: Session, program: Program) -> tuple[Iterate, float] | Unsolved:
    """The point that obeys the dynamics and misses the other scaled rows least, and that miss."""
    core, exact = program.core, len(program.places["dynamics"])
    zero, cones = core.cones.zero, core.cones
    heads = np.ones(core.rows - exact)
    heads[zero + cones.nonnegative - exact :] = 0.0
    heads[[block.start - exact for block in cones.blocks()]] = 1.0
    # After the dynamics: miss >= 0, the other equalities from below, then all the other rows from above.
    A = sparse.vstack(
        [core.A[:exact], sparse.csr_array((1, core.variables)), -core.A[exact:zero], core.A[exact:]]
    )
    relief = -np.concatenate([np.zeros(exact), np.ones(1 + zero - exact), heads])
    elastic = ConicProgram(
        sparse.block_diag([SETTINGS.spring * core.P, sparse.csr_array((1, 1))], format="csr"),
        np.append(SETTINGS.spring * core.q, 1.0),
        sparse.hstack([A, sparse.csr_array(relief[:, None])], format="csr"),
        np.concatenate([core.b[:exact], [0.0], -core.b[exact:zero], core.b[exact:]]),
        Cones(exact, 1 + 2 * (zero - exact) + cones.nonnegative, cones.second_order),
    )
    backend, result = session.run(elastic)
    if not result.solved or result.x is None or result.z is None:
        return Unsolved(program, backend, result)
    duals = np.concatenate([result.z[:exact], result.z[zero + 1 :]])
    duals[exact:zero] -= result.z[exact + 1 : zero + 1]
    return Iterate.of(program, backend, result.x, duals), float(result.x[-1])


def _blames_steering(point: Iterate) -> bool:
    """Whether a certificate says no more than that the dynamics cannot get from one waypoint to another."""
    program = point.program
    sizes = {
        name: np.abs(point.duals * program.scales)[places].max() for name, places in program.places.items()
    }
    limits = max(
        (sizes[name] for name, rows in program.blocks.items() if rows.sources is not None), default=0.0
    )
    return bool(limits < SETTINGS.noise * sizes["dynamics"])


def _certificate(candidate: Iterate) -> DualBound | None:
    """Its multipliers, or others near them, if they prove infeasibility."""
    program = candidate.program
    if (crossing := _crossing(program)) > 0:  # the pointwise minimum is then over no inputs at all
        value = crossing * candidate.masses[program.instance.box.limits].sum() / 2
        return DualBound(float(value), 0.0, np.zeros(program.layout.mesh.cells), candidate)
    for y in _trials(candidate):
        found = dual_bound(attrs.evolve(candidate, y=y), np.finfo(float).tiny, weight=0.0)
        if found is not None and found.value > 0:
            return found
    return None


def _trials(candidate: Iterate) -> Iterator[Floats]:
    """Multipliers that may be a certificate. Each is tried first without the solver's haze."""
    program, given = candidate.program, candidate.duals
    sizes = np.abs(given) * program.scales
    sizes[program.places["dynamics"]] = np.nan
    clear = np.where(sizes <= _HAZE * np.nanmax(sizes), 0.0, given)
    if (static := _without_dynamics(program, clear)) is not None:
        yield static
    moments, bounds = program.blocks.get("moments"), np.zeros(len(given), bool)
    if moments is not None:
        bounds[program.places["moments"][moments.heads]] = program.instance.box.exact[moments.origin.limits]
    for y in clear, given:
        # Half the density of an input's bound becomes a slope towards that bound, which outweighs the residual.
        yield polished(attrs.evolve(candidate, y=y), 0.0).duals / (1 + bounds) if bounds.any() else y


def _without_dynamics(program: Program, y: Floats) -> Floats | None:
    """The multipliers of the conditions at single times, corrected until their loads cancel by themselves.

    Conditions that contradict each other outright need no costates, so no input, limited or not, has a slope.
    """
    names = ("equalities", "inequalities", "knots", "instants")
    rows = np.concatenate([program.places.get(name, np.zeros(0, np.intp)) for name in names])
    loads = program.core.A[rows := rows[y[rows] != 0]].T.tocsr()
    if not (loads := loads[np.diff(loads.indptr) > 0]).nnz:
        return None
    unit = np.abs(y * program.scales)[rows].max() / program.scales[rows]
    first = duals = y[rows] / unit
    try:
        system = SaddleSystem(None, 1 / np.abs(first), loads, loads.shape[0])
    except np.linalg.LinAlgError:
        return None
    for _ in range(4):
        duals = duals + system.solve(0 * duals, -(loads @ duals))[0]
    balanced = np.zeros(len(y))
    balanced[rows] = np.where(np.abs(duals) <= ROUNDING * np.abs(first), 0.0, duals) * unit
    return balanced if balanced.any() else None


def _crossing(program: Program) -> float:
    """The most by which an input's lower bound lies above its upper one at a knot, beyond the error of their fits."""
    constraints, box, knots = program.instance.constraints, program.instance.box, program.layout.mesh.knots
    offsets, m = constraints.offsets, program.instance.form.m
    values = offsets.on(knots[:-1], np.diff(knots), np.array([0.0, 1.0])).swapaxes(0, 1) @ box.combinations
    sizes = np.abs(offsets.coefficients).sum(axis=1)[offsets.locate((knots[:-1] + knots[1:]) / 2)]
    room = box.tightest(_FITTED * sizes @ np.abs(box.combinations) - values, constraints.inside(knots))
    return float(-(room[..., :m] + room[..., m:]).min())
