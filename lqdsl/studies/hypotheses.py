"""A report, in plain words, on the hypotheses of the paper's convergence theorem."""

import decimal
import math

import attrs

from lqdsl.conic import Backend, get_backend
from lqdsl.control.start import require_problem
from lqdsl.errors import ModelError
from lqdsl.formulations.base import checked_count, checked_number
from lqdsl.model.data.checks import brief, naming, show
from lqdsl.model.lowering.unweighted import require_plain
from lqdsl.problem import Problem
from lqdsl.results.display import paragraph
from lqdsl.results.text import for_html
from lqdsl.studies.curvature import flat_direction, least_control_weight
from lqdsl.studies.interior import Coverage, MarginSearch, split_scope
from lqdsl.studies.inward import BoundaryPoint, Sampling, sample_boundary
from lqdsl.transcription.instance import Instance

_ANSWERS = {True: "yes", False: "no", None: "not settled"}


@attrs.frozen
class _Finding:
    holds: bool | None
    evidence: str


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Hypotheses:
    """What was found about each hypothesis. ``None`` for a yes or no means that it was not settled.

    The margin, the start and the boundary concern the paper's constraints: hard, affine, on the state alone.

    Attributes:
        start_interior: Whether the initial state is, or can be chosen, strictly inside them.
        feasible: Whether any trajectory meets all the hard constraints and waypoints.
        margin: A margin, the same number in each constraint's own units, that a verified trajectory keeps at
            every instant. It is 0 if only trajectories without one were found, ``None`` if none was found at
            all, and infinite if there is no such constraint.
        margin_bound: No trajectory keeps a larger margin. ``None`` if no bound was found.
        strongly_convex: (H-L), among the trajectories that meet the equality waypoints. It is ``None``
            with a ``Cost.smooth``, since that function's convexity cannot be checked.
        inward_pointing: (H2). True means only that it held at every sampled point.
        inward_failure: A ``BoundaryPoint`` at which no control points inwards, if one was found.
        out_of_scope: Why the paper does not cover a constraint, by name.
    """

    start_interior: bool | None
    feasible: bool | None
    margin: float | None
    margin_bound: float | None
    strongly_convex: bool | None
    inward_pointing: bool | None
    inward_failure: BoundaryPoint | None
    out_of_scope: dict[str, str]
    _sections: tuple[tuple[str, str], ...]

    def __repr__(self) -> str:
        return "\n".join(
            f"{paragraph(heading)}\n{paragraph(f'  {text}')}" for heading, text in self._sections
        )

    def _repr_html_(self) -> str:
        entries = (
            f"<dt>{for_html(heading)}</dt><dd>{for_html(text)}</dd>" for heading, text in self._sections
        )
        return f"<dl>{''.join(entries)}</dl>"


def check_hypotheses(
    problem: Problem,
    *,
    tol: float = 0.01,
    samples: int = 400,
    seed: int = 0,
    time_limit: float = 60.0,
    backend: str | Backend | None = None,
) -> Hypotheses:
    """Check the hypotheses under which ``SOC`` converges to the optimum. ``Certified`` needs fewer.

    Args:
        problem: Its parameters have their declared values.
        tol: The search for the margin stops once ``margin >= (1 - tol) * margin_bound``.
        samples: About how many boundary points to try for (H2). Every face is tried, however many there are.
        seed: Of those points.
        time_limit: Seconds after which the search for the margin reports what it has.
        backend: As for ``Problem.solve``.

    Examples:
        >>> report = lq.check_hypotheses(problem)
        >>> report.start_interior, round(report.margin, 1)
        (True, 0.2)
    """
    with naming("check_hypotheses"):
        require_problem(problem)
        tol, time_limit = checked_number(tol, "tol"), checked_number(time_limit, "time_limit")
        samples = checked_count(samples, "samples")
        if tol >= 1:
            raise ModelError(f"tol must be below 1, but is {tol:g}")
        if isinstance(seed, bool) or not hasattr(seed, "__index__") or seed < 0:
            raise ModelError(f"seed must be a whole number >= 0, not {brief(seed)}")
    form = problem.standard_form()
    require_plain(form, "check_hypotheses")
    scope = split_scope(form)
    margins = MarginSearch(form, scope, None if backend is None else get_backend(backend), time_limit)
    margins.run(tol)
    sampling = sample_boundary(form, scope.covered, margins.first_state, samples, seed)

    start, margin = _start(margins), _margin(margins, scope)
    convexity, inward = _convexity(Instance(form)), _inward(sampling, scope)
    sampled = " (sampled)" * bool(inward.holds and scope.covered)
    sections = [
        (f"The start is interior: {_ANSWERS[start.holds]}", start.evidence),
        (f"(H-sol) Some trajectory keeps a uniform margin: {_ANSWERS[margin.holds]}", margin.evidence),
        (f"(H-L) The cost is strongly convex: {_ANSWERS[convexity.holds]}", convexity.evidence),
        (
            f"(H2) Some control points inwards on the boundary: {_ANSWERS[inward.holds]}{sampled}",
            inward.evidence,
        ),
    ]
    if scope.reasons:
        listed = "; ".join(f"{name!r}, as {reason}" for name, reason in scope.reasons.items())
        treatment = "The margin's trajectory keeps the hard ones as they stand, and (H2) leaves them all out."
        sections.append(("Constraints outside the paper's scope", f"{listed}. {treatment}"))
    if form.sampled:
        listed = ", ".join(form.sampled)
        sections.append(
            ("Sampled data", f"All this rests on the approximation of the functions in {listed}.")
        )
    return Hypotheses(
        start_interior=start.holds,
        feasible=margins.feasible,
        margin=margins.kept if margins.feasible else None,
        margin_bound=margins.bound if math.isfinite(margins.bound) else None,
        strongly_convex=convexity.holds,
        inward_pointing=inward.holds,
        inward_failure=sampling.failures[0] if sampling.failures else None,
        out_of_scope=scope.reasons,
        sections=tuple(sections),
    )


def _rounded(value: float, rounding: str) -> str:
    """Four digits, rounded so that the claim stays true."""
    return f"{float(decimal.Context(prec=4, rounding=rounding).create_decimal(repr(value))):.4g}"


def _start(margins: MarginSearch) -> _Finding:
    pin = margins.start
    if pin is not None and pin.slack <= 0:
        place = "on the boundary of" if pin.slack == 0 else f"{-pin.slack:.4g} outside"
        remark = " SOC has no room to tighten it; Certified needs none." * (pin.slack == 0)
        return _Finding(False, f"It is {place} {pin.name!r}.{remark}")
    if margins.start_is_pinned:
        if pin is None:
            return _Finding(True, "No constraint on the state alone applies at t = 0.")
        return _Finding(True, f"Its least slack is {pin.slack:.4g}, to {pin.name!r}.")
    if margins.kept > 0:
        return _Finding(True, "It is partly free, and the trajectory that keeps the margin starts inside.")
    return _Finding(None, "It is partly free, and no trajectory that keeps a margin was found.")


def _margin(margins: MarginSearch, scope: Coverage) -> _Finding:
    pin, trouble = margins.pinned, f" The search ended early: {margins.trouble}." * bool(margins.trouble)
    if margins.feasible is False:
        return _Finding(False, "The problem is infeasible even without one; problem.solve() says why.")
    if pin is not None and pin.slack <= 0:
        return _Finding(False, f"The waypoints at t = {pin.time:g} leave {pin.name!r} no slack.")
    if margins.feasible is None:
        return _Finding(None, f"Neither a safe trajectory nor a proof that there is none was found.{trouble}")
    if not scope.covered:
        return _Finding(True, "A verified trajectory exists, and no constraint on the state alone limits it.")
    if math.isinf(margins.bound):
        above = "No upper bound was found: the margin may be unbounded."
    else:
        pinned = pin is not None and pin.slack == margins.bound
        proof = (
            f"the waypoints at t = {pin.time:g} leave {pin.name!r} just that"
            if pin is not None and pinned
            else "the problem tightened by that much was proven infeasible"
        )
        above = f"None keeps more than {_rounded(margins.bound, decimal.ROUND_CEILING)}: {proof}."
    if margins.kept == 0:
        return _Finding(None, f"A safe trajectory exists, but none with a margin was found. {above}{trouble}")
    kept = _rounded(margins.kept, decimal.ROUND_FLOOR)
    return _Finding(True, f"A verified trajectory keeps {kept}, in each constraint's units. {above}{trouble}")


def _convexity(instance: Instance) -> _Finding:
    form = instance.form
    least = f"{least_control_weight(instance):.4g}{'' if instance.space.constant else ' at sampled times'}"
    basis = f"R is definite, with a least eigenvalue of {least}, and the quadratic terms are convex."
    direction = None if instance.start_is_fixed else flat_direction(instance)
    if instance.start_is_fixed:
        basis += " The start is fixed."
    elif direction is None:
        basis += " The start is partly free, but each change of it meets a quadratic cost or an equality."
    else:
        named = ", ".join(
            f"{name}: {value:+.4g}" for name, value in zip(form.states, direction, strict=True) if value
        )
        basis += (
            f" But the start is free to move along ({named}), which to rounding no quadratic cost feels, "
            "so the optimum may not exist or not be unique. Fix that part, or give it a quadratic cost."
        )
    if form.smooth_costs:
        needed = "convex" if direction is None else "convex, and strongly so along that direction"
        return _Finding(None, f"{basis} It holds if each Cost.smooth is {needed}, which cannot be checked.")
    return _Finding(direction is None, basis)


def _inward(sampling: Sampling, scope: Coverage) -> _Finding:
    if not scope.covered:
        return _Finding(True, "No constraint on the state alone makes a boundary.")
    ball = f"within |x| <= {sampling.radius:.4g}"
    if not sampling.points:
        return _Finding(None, f"No boundary point was found {ball}.")
    tried = f"{sampling.points} sampled boundary points {ball}, {sampling.corners} of them corners"
    if not sampling.failures:
        return _Finding(
            True, f"It holds at all {tried}. Other points, and one bound on those controls, are not checked."
        )
    point = sampling.failures[0]
    names = " and ".join(map(repr, point.constraints))
    why = (
        "the state is not heading inside, and no control changes that at once: the order is above 1"
        if point.uncontrolled
        else "no one control moves inside all the active sides at once"
    )
    return _Finding(
        False,
        f"It fails at {len(sampling.failures)} of {tried}. At t = {point.time:.4g}, "
        f"x = {show(point.state)}, on {names}, {why}. "
        "(H2) is only one way to ensure (H-sol), which may hold without it.",
    )
