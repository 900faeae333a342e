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
from lqdsl.certificates.drafts import Draft, gathered
from lqdsl.certificates.dual import DualPoint, certify, estimated_losses
from lqdsl.certificates.stationarity import polished
from lqdsl.conic import Cones, ConicProgram
from lqdsl.errors import fall_back
from lqdsl.form.evidence import Certificate
from lqdsl.form.feasibility import Elimination, free_input, hard_part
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

    proof: DualPoint | None = None
    nearest: Iterate | None = None
    doubt: str | None = None


def energy_form(form: StandardForm, weights: Floats) -> StandardForm:
    """The same hard constraints, with the control's energy as the only cost. A weight of 0 counts as 1."""
    size = form.n + form.m + 1
    rows, weight = np.eye(size)[form.n : -1], np.diag(np.where(weights > 0, weights, 1.0))
    effort = Squares(Piecewise.constant(rows), Piecewise.constant(weight))
    return attrs.evolve(hard_part(form), squares=(effort,), singular_times=())


def without_free_inputs(form: StandardForm, units: Floats) -> tuple[StandardForm, tuple[int, ...]]:
    """A hard part after every elimination, and the pivots. Each is the state that is driven most, in these units."""
    pivots: list[int] = []
    while (free := free_input(form)) is not None:
        pivots.append(int(np.abs(form.dynamics.coefficients[0, 0, :, form.n + free] / units).argmax()))
        form, units = Elimination(form, pivots[-1]).form(), np.delete(units, pivots[-1])
    return form, tuple(pivots)


def search(
    instance: Instance, session: Session, knots: Floats, scaling: Scaling | None, steps: int = 7
) -> Search:
    """Look for a certificate, from this mesh and these units on."""
    energy = Instance(energy_form(instance.form, instance.space.input_weights), instance)
    reduced, pivots = without_free_inputs(hard_part(energy.form), energy.space.balance)
    if not pivots:
        return _search(energy, session, knots, scaling, steps)
    found = _search(Instance(energy_form(reduced, np.ones(reduced.m))), session, knots, None, steps)
    if found.proof is not None:
        ray = attrs.evolve(found.proof.certificate, pivots=pivots)
        return Search(attrs.evolve(found.proof, certificate=ray))
    fall_back("a certificate against the free inputs themselves", found.doubt or "there is none without them")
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
        if not boxed and (bound := certify(attrs.evolve(nearest, y=nearest.duals / SETTINGS.spring), 0.0)):
            necessary = max(necessary, bound.value)
        scaling = units.measure(energy, nearest.metrics, nearest.metrics.cost, scaling)
        knots = mesh.knots
        if (
            scaling.effort(energy.space.input_weights) <= SETTINGS.grading * effort
        ):  # the units are not to blame
            if nearest.program.core.variables > _MOST_VARIABLES:
                break
            lost = estimated_losses(nearest, scaling.inputs, 0.0)
            knots = subdivide(knots, 1 + (lost >= lost.mean() / 2) + 2 * (lost > 4 * lost.mean()))
    doubt = "no certificate of infeasibility could be confirmed"
    if necessary > 0:
        doubt += f"; any feasible control has an energy ∫u'Ru of at least {necessary:.3g}"
    return Search(None, nearest, doubt)


def least_miss(session: Session, program: Program) -> tuple[Iterate, float] | Unsolved:
    """The point that obeys the dynamics and misses the other scaled rows least, and that miss."""
    core, exact = program.conic(), len(program.places["dynamics"])
    zero, cones = core.cones.zero, core.cones
    heads = np.ones(core.rows - exact)
    heads[zero + cones.nonnegative - exact :] = 0.0
    heads[zero - exact :][: np.count_nonzero(np.isfinite(program.caps))] = 0.0  # the signs of the slacks
    own = len(program.core.cones.second_order)  # the later cones only define the squares in the budgets
    heads[[block.start - exact for block in cones.blocks()][:own]] = 1.0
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


def _certificate(candidate: Iterate) -> DualPoint | None:
    """Its multipliers, or others near them, if they prove infeasibility."""
    if (crossing := _crossing(candidate)) is not None:
        return crossing
    for y in _trials(candidate):
        found = certify(attrs.evolve(candidate, y=y), np.finfo(float).tiny, weight=0.0)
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
    except np.linalg.LinAlgError as error:
        fall_back("a certificate with costates", error)
        return None
    for _ in range(4):
        duals = duals + system.solve(0 * duals, -(loads @ duals))[0]
    balanced = np.zeros(len(y))
    balanced[rows] = np.where(np.abs(duals) <= ROUNDING * np.abs(first), 0.0, duals) * unit
    return balanced if balanced.any() else None


def _crossing(candidate: Iterate) -> DualPoint | None:
    """Two masses, where an input's lower bound lies furthest above its upper one, beyond the error of their fits."""
    instance, mesh = candidate.program.instance, candidate.program.layout.mesh
    constraints, box, knots, m = instance.constraints, instance.box, mesh.knots, instance.form.m
    offsets, inside = constraints.offsets, constraints.inside(knots)
    values = offsets.on(knots[:-1], np.diff(knots), np.array([0.0, 1.0])).swapaxes(0, 1) @ box.combinations
    sizes = np.abs(offsets.coefficients).sum(axis=1)[offsets.locate((knots[:-1] + knots[1:]) / 2)]
    room = box.tightest(values := _FITTED * sizes @ np.abs(box.combinations) - values, inside)
    if not (widths := room[..., :m] + room[..., m:]).min() < 0:
        return None
    end, cell, index = np.unravel_index(widths.argmin(), widths.shape)
    applying = np.where(inside[cell, box.limits], values[end, cell], np.inf)
    pair = [np.where(box.sides == side, applying, np.inf).argmin() for side in (index, index + m)]
    (rows,) = np.nonzero(y := box.combinations[:, pair].sum(axis=1))
    paths = constraints.owners[constraints.intervals(knots)[cell], constraints.limit_of[rows]]
    where = (np.full(len(rows), knots[cell + end]), np.full(len(rows), 1 - 2 * end))
    masses = gathered(
        instance, paths, *where, rows - constraints.heads[constraints.first_limits[paths]], y[rows]
    )
    curve, costate = (
        Piecewise(knots, np.zeros((mesh.cells, 2, size))) for size in (instance.form.n + m, instance.form.n)
    )
    rest = Certificate(curve, np.zeros((len(knots), instance.form.n)), costate, {}, {})
    ray = (
        Draft(instance, rest, np.zeros((mesh.cells, 1, constraints.rows)), masses, 0.0)
        .lagrangian()
        .certificate
    )
    if (bound := instance.judge.bound(ray, 0.0)) is None or not bound.value > 0:
        return None
    # The conflict is told from the candidate's own multipliers, so the value is scaled to those.
    value = bound.value * candidate.masses[box.limits].sum() / 2
    return DualPoint(ray, attrs.evolve(bound, value=float(value)), candidate, np.zeros(mesh.cells))
