"""Every claim about a free horizon, from the evidence of single horizons.

A ray rules out its own horizon only. It rules out all shorter ones too where arriving early implies arriving
later: if the system can rest where it ends, or where it starts while nothing depends on the clock.
"""

import attrs
import numpy as np

from lqdsl.arrays import ROUNDING, Floats, Mask
from lqdsl.check.judge import Judge, Verdict
from lqdsl.errors import SolverError
from lqdsl.form.evidence import Evidence
from lqdsl.form.horizons import FreeForm, HorizonEvidence, is_time_alone, relaxed, time_weight, unheld
from lqdsl.form.standard import PathRows, StandardForm

NEAR = 1e-2  # of the horizon: a local best has a horizon this near on each side that costs no less
_FAINT = 1e5  # roundings: a ray whose value is below 6e-9 of its terms is as far as solvers can go
_PROJECTIONS = 200


def judge_horizon(free: FreeForm, evidence: HorizonEvidence, tol: float) -> Verdict:
    """The claims about the chosen horizon's trajectory, against all horizons of the range."""
    horizon = evidence.horizon
    if horizon is None or horizon not in evidence.trials or not free.least <= horizon <= free.most:
        raise SolverError("the search gave no horizon in the range")
    verdict = Judge(form := free.at(horizon)).verdict(evidence.trials[horizon], bounded=False)
    verdict = attrs.evolve(verdict, assumptions=verdict.assumptions + free.assumptions)
    if not verdict.guaranteed:
        return verdict
    if is_time_alone(form) and (shorter := _cleared(free, evidence, horizon)) is not None:
        bound = min((time_weight(form) or 0.0) * shorter, verdict.cost)
        verdict = attrs.evolve(verdict, lower_bound=bound, gap=1 - bound / verdict.cost)
        if verdict.meets(tol) or not _is_faint(free, shorter, evidence.relaxed.get(shorter, Evidence())):
            return verdict
        width = verdict.cost - bound
        note = f"rounding keeps the bounds {width:.1e} apart, as the shorter horizons barely miss the end"
        return attrs.evolve(verdict, resolved=True, assumptions=(*verdict.assumptions, note))
    local = all(rises(free, evidence, verdict.cost, side, tol) for side in (-1, 1))
    kind = "a local best" if local else "the best one tried"
    note = f"the horizon is {kind}; another from {free.least:g} to {free.most:g} may cost less"
    return attrs.evolve(verdict, assumptions=(*verdict.assumptions, note))


def rises(free: FreeForm, evidence: HorizonEvidence, cost: float, side: int, tol: float) -> bool:
    """Whether the range ends at the chosen horizon, or one ``NEAR`` it on this side is shown to cost no less.

    If both sides rise, the cost has a local minimum between them. Only a horizon that is not very near may cost
    less by ``tol``, so that a flat cost passes and a steady fall does not.
    """
    horizon = evidence.horizon or 0.0
    if horizon == (free.most if side > 0 else free.least) or (side > 0 and is_time_alone(free.at(horizon))):
        return True
    for other in sorted(evidence.trials, key=lambda other: abs(other - horizon)):
        if 0 < (share := side * (other / horizon - 1)) <= NEAR and free.least <= other <= free.most:
            judge, own = Judge(free.at(other)), evidence.trials[other]
            if own.trajectory is None and judge.refutes(own):
                return True
            dual = None if own.bound is None else judge.bound(own.bound)
            floor = -np.inf if dual is None else dual.value + 4 * dual.rounding
            floor = max(floor, 0.0) if judge.form.never_negative else floor
            if floor >= cost - tol * abs(cost) * min(1.0, 10 * share / NEAR):
                return True
            best = Judge(free.at(horizon)).verdict(evidence.trials[horizon])
            if best.resolved and best.lower_bound is not None and floor >= 2 * best.lower_bound - cost:
                return True  # all that rounding lets one tell
    return False


def _is_faint(free: FreeForm, horizon: float, evidence: Evidence) -> bool:
    proof = None if evidence.ray is None else Judge(unheld(free.at(horizon))).bound(evidence.ray, 0.0)
    return proof is not None and proof.value <= _FAINT * proof.rounding


def _cleared(free: FreeForm, evidence: HorizonEvidence, horizon: float) -> float | None:
    """A horizon below which none is feasible."""
    if horizon == free.least:
        return horizon
    for shorter in sorted(evidence.relaxed, reverse=True):
        if free.least <= shorter < horizon and rules_out_shorter(free, shorter, evidence.relaxed[shorter]):
            return shorter
    return None


def rules_out_shorter(free: FreeForm, horizon: float, evidence: Evidence) -> bool:
    """Whether evidence for the form without its hold shows that no horizon up to this one is feasible."""
    return can_wait(free, horizon) and Judge(unheld(free.at(horizon))).refutes(evidence)


def rules_out_all(free: FreeForm, evidence: HorizonEvidence) -> bool:
    """Whether no horizon of the range is feasible."""
    if evidence.opening is not None and Judge(free.opening()).refutes(evidence.opening):
        return True
    return free.most in evidence.relaxed and rules_out_shorter(free, free.most, evidence.relaxed[free.most])


def can_wait(free: FreeForm, horizon: float) -> bool:
    """Whether inputs without a hold reach this horizon whenever they reach a shorter one. It may miss a case."""
    form = relaxed(free.at(horizon))
    whole, members = (0.0, horizon), (*form.points, *(integral.limit for integral in form.integrals))
    times = np.concatenate([[], *(member.times for member in members)])
    if form.hold is not None or form.disturbances or free.moving_target:
        return False
    if not ((times <= free.least) | (times == horizon)).all():
        return False
    if _can_rest(form, horizon, free.least):
        return True
    data = [part for each in form.integrals for term in each.convex for part in (term.rows, term.weight)]
    data += [form.dynamics, *(integral.linear for integral in form.integrals)]
    timeless = all(part.is_constant for part in data) and np.isin(times, whole).all()
    return bool(timeless and all(_is_steady(path) and path.window == whole for path in form.paths)) and (
        _can_rest(form, 0.0, 0.0)
    )


def _instant_rows(path: PathRows) -> Floats:
    """The user's own rows where they may differ from the series: at the breaks, and at the window's ends."""
    return path.exact(np.append(path.rows.breaks.clip(*path.window), path.window))


def _is_steady(path: PathRows) -> bool:
    return path.rows.is_constant and bool((_instant_rows(path) == path.rows.coefficients[0]).all())


def _can_rest(form: StandardForm, time: float, earliest: float) -> bool:
    """Whether one input keeps every state that matters still, wherever the waypoints at this time leave them.

    It must also add nothing to a budget that runs until the end.
    """
    n, width, state = form.n, form.n + form.m + 1, _pinned(form, time)
    loose, state = np.isnan(state), np.nan_to_num(state)
    running = [integral for integral in form.integrals if integral.window[1] == form.horizon]
    still = [form.dynamics.coefficients[:, :, _mattering(form)], *(i.linear.coefficients for i in running)]
    still += [term.rows.coefficients for integral in running for term in integral.convex]
    still += [
        path.rows.coefficients for path in form.paths if path.penalty and path.window[1] == form.horizon
    ]
    slopes = np.vstack([part.reshape(-1, width) for part in still])
    # A steady limit on states alone held when the rest began, and keeps its value.
    limits = [
        (path.cone, series)
        for path in form.paths
        if path.penalty is None
        and (not _is_steady(path) or path.window[0] > earliest or path.rows.coefficients[..., n:-1].any())
        for series in (path.rows.coefficients, _instant_rows(path)[:, None])
    ]
    if any(rows[..., :n][..., loose].any() for rows in (slopes, *(series for _, series in limits))):
        return False
    B = slopes[:, n:-1]
    inverse, y = np.linalg.pinv(B), np.concatenate([state, np.zeros(form.m), [1.0]])
    for _ in range(_PROJECTIONS):  # alternately on to the inputs that balance, and on to the worst limit
        for _ in range(2):
            y[n:-1] -= inverse @ (slopes @ y)
        y[n:-1] *= np.abs(y[n:-1]) > ROUNDING * np.abs(y[n:-1]).max()
        if (np.abs(slopes @ y) > ROUNDING * (np.abs(slopes) @ np.abs(y))).any():
            return False
        broken = [found for cone, series in limits if (found := _excess(series, y, cone=cone))[0] > 0]
        if not broken:
            return True
        excess, gradient = broken[0][0], broken[0][1][n:-1]
        step = gradient - inverse @ (B @ gradient)
        if step @ step <= ROUNDING * (gradient @ gradient):
            return False
        y[n:-1] -= 1.5 * excess * step / (step @ step)
    return False


def _pinned(form: StandardForm, time: float) -> Floats:
    """The states that the equalities at one time fix one after the other; NaN for the rest."""
    own = [point for point in form.points if point.sense == "equal" and (point.times == time).all()]
    rows = [pair for point in own for pair in zip(point.matrices.sum(axis=0), point.offset, strict=True)]
    state = np.full(form.n, np.nan)
    for row, offset in rows * len(rows):
        if len(open_ := np.flatnonzero(np.isnan(state) & (row != 0))) == 1:
            state[open_] = -(offset + row @ np.nan_to_num(state)) / row[open_]
    return state


def _mattering(form: StandardForm) -> Mask:
    """The states that a limit, a budget or a later waypoint involves, and those that drive them."""
    n, rows = form.n, [path.rows.coefficients for path in form.paths]
    rows += [point.matrices for point in form.points if point.times.any()]
    for integral in form.integrals:
        rows += [integral.limit.matrices, integral.linear.coefficients]
        rows += [term.rows.coefficients for term in integral.convex]
    used = np.vstack([np.zeros(n), *(part[..., :n].reshape(-1, n) for part in rows)]).any(axis=0)
    drives = np.asarray(form.dynamics.coefficients[..., :n].any(axis=(0, 1)))
    for _ in range(n):
        used |= drives[used].any(axis=0)
    return np.asarray(used)


def _excess(series: Floats, y: Floats, *, cone: bool) -> tuple[float, Floats]:
    """A bound on a limit's excess over its rounding at a constant y, at all times; and about its gradient."""
    g = series @ y
    middle, swing = g[:, 0], np.abs(g[:, 1:]).sum(axis=1)  # no Chebyshev polynomial exceeds 1
    rounding = ROUNDING * (np.abs(series[:, 0]) @ np.abs(y))
    if not cone:
        excess = middle + swing - rounding
        piece, row = np.unravel_index(excess.argmax(), excess.shape)
        return float(excess[piece, row]), series[piece, 0, row]
    norms = np.linalg.norm((np.abs(middle) + swing)[:, 1:], axis=1)
    excess = (middle + swing)[:, 0] + norms - rounding.max(axis=1)
    worst = int(excess.argmax())
    direction = np.append(1.0, middle[worst, 1:] / (norms[worst] or 1.0))
    return float(excess[worst]), direction @ series[worst, 0]
