"""Riccati's recursion over a controller's stages. A new model or new weights cost one such sweep."""

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats, Mask
from lqdsl.control.costs import StageCosts
from lqdsl.control.feedback import Feedback
from lqdsl.form.record import Places, Policy, Stages
from lqdsl.form.standard import TIME_RESOLUTION, StandardForm

_SINGULAR = 1e-10  # an eigenvalue of a curvature whose diagonal is 1
_MOST_GROWTH = 1e3  # of a plan's response to v, beyond what it reaches in its first half
_STATE_WEIGHT = 1e-2  # of a feedback that only has to stabilise, against the inputs' weight
_TIE = 1e-3  # of the first control's weight: on its distance from the one before, where that one is free


def policy_of(form: StandardForm, stages: Stages, places: Places, costs: StageCosts, free: Mask) -> Policy:
    """The optimal policy if the cost is strictly convex and sees every unstable mode; else one that stabilises."""
    hessians, acting = costs.hessians, acting_stages(form)
    if form.hold is not None and not form.hold.order and free[stages.remembered].any():
        # Only a rate involves that control. The optimum sets it to the first, so this changes no plan's cost.
        hessians, picks = hessians.copy(), np.eye(stages.width)
        steps = (picks[stages.remembered] - picks[stages.n :][: stages.controls])[free[stages.remembered]]
        hessians[0] += _TIE * steps.T @ ((np.abs(steps) @ hessians[0].diagonal())[:, None] * steps)
    none = sparse.csr_array(costs.slopes.shape)
    if (found := _sweep(stages, hessians, free, acting, strict=True)) is not None:
        *tables, drifts = found
        first = np.arange(places.nudge.stop - places.nudge.start)
        root = tables[-1][0, first]  # the curvature in the first control is the inverse of root @ root.T
        nudged = (stages.n + np.repeat(first, len(first)), places.nudge.start + np.tile(first, len(first)))
        pulls = sparse.csr_array((-np.linalg.inv(root @ root.T).ravel(), nudged), shape=none.shape)
        pulls += sparse.csr_array(
            (drifts, (np.arange(stages.size), np.zeros(stages.size, int))), shape=none.shape
        )
        policy = Policy(free, *tables, hessians, costs.slopes, True, costs.slopes + pulls)  # type: ignore[call-arg, arg-type]
        if not _grows(Feedback(stages, places, policy)):
            return policy
    found = _sweep(stages, _stabilising(stages, input_units(form, stages)), free, acting, strict=False)
    assert found is not None
    return Policy(free, *found[:-1], costs.hessians, costs.slopes, False, none)


def acting_stages(form: StandardForm) -> int:
    """How many stages have a control that arrives within the horizon."""
    assert form.hold is not None
    return int(np.count_nonzero(form.hold.times + form.hold.delay < (1 - TIME_RESOLUTION) * form.horizon))


def _sweep(
    stages: Stages, hessians: Floats, free: Mask, acting: int, *, strict: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats] | None:
    """The start's gain and root, those of the stages, and the slope on z that stands for the drift.

    With ``strict``, a flat direction gives ``None``.
    """
    (N, n, _), width = stages.flows.shape, stages.width
    gains, roots = np.zeros((N + 1, width - n, n + 1)), np.zeros((N + 1, width - n, width - n))
    value, drifts = hessians[N, :n, :n], np.zeros((N + 1, width))
    for k in range(N - 1, -1, -1):
        ahead = value @ stages.flows[k]
        drifts[k + 1, :n], whole = ahead[:, -1], hessians[k] + stages.flows[k, :, :-1].T @ ahead[:, :-1]
        value = whole[:n, :n]
        if k < acting:
            if (root := inverse_root(whole[n:, n:], strict=strict)) is None:
                return None
            white = root.T @ whole[n:, :n]
            gains[k, :, :n], roots[k], value = -root @ white, root, value - white.T @ white
        value = (value + value.T) / 2
    if (root := inverse_root(value[np.ix_(free, free)], strict=strict)) is None:
        return None
    return -root @ root.T @ (value[free] * ~free), root, gains, roots, drifts.ravel()


def inverse_root(curvature: Floats, *, strict: bool) -> Floats | None:
    """L with L'(curvature)L = I. A flat direction gives ``None`` if ``strict``, and else gets a unit of 1."""
    diagonal = curvature.diagonal()
    if strict and not (np.isfinite(curvature).all() and (diagonal > 0).all()):
        return None
    units = 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(curvature * units * units[:, None])
    if strict and values.min(initial=1.0) <= _SINGULAR:
        return None
    return np.asarray(units[:, None] * vectors / np.sqrt(np.where(values > _SINGULAR, values, 1.0)))


def _grows(feedback: Feedback) -> bool:
    """Whether the feedback leaves an unstable mode alone, as it does if the cost cannot see it."""
    sizes = np.abs(feedback.draws).max(axis=1).reshape(len(feedback.stages.times), -1)
    early = sizes[: len(sizes) // 2 + 1].max(axis=0)
    return not (sizes.max(axis=0) <= _MOST_GROWTH * early)[early != 0].all()


def _stabilising(stages: Stages, units: Floats) -> Floats:
    """Weights on the decisions in their units, and on the states in what those can do to them in n periods."""
    n = stages.n
    covariance = np.zeros((n, n))
    for flow in stages.flows[: max(n, 4)]:
        gains = flow[:, n:-1] * units
        covariance = flow[:, :n] @ covariance @ flow[:, :n].T + gains @ gains.T
    reach = covariance.diagonal()
    weights = np.divide(_STATE_WEIGHT, reach, out=np.zeros(n), where=reach > 0)
    return np.tile(np.diag(np.append(weights, units**-2.0)), (len(stages.times), 1, 1))


def input_units(form: StandardForm, stages: Stages) -> Floats:
    """How large each decision may be by the hard limits on the inputs alone, or 1 if they do not say."""
    units, constant = np.full(stages.controls, np.inf), form.n + form.m
    for path in form.paths:
        rows = np.abs(path.rows.coefficients[..., : constant + 1]).max(axis=(0, 1))
        if path.penalty is None and not rows[:, : form.n].any():
            gains = rows[:, form.n : form.n + stages.controls].max(axis=0)
            sizes = rows[:, -1].max() / gains
            units = np.where((gains > 0) & (sizes > 0), np.minimum(units, sizes), units)
    units, bounds = np.where(np.isfinite(units), units, 1.0), list[float]()
    for integral in form.integrals:
        length = integral.window[1] - integral.window[0]
        bounds += [integral.budget / length or 1.0] * len(integral.convex)
    return np.append(units, bounds)


def with_ending(policy: Policy, first: int, gains: Floats, roots: Floats) -> Policy:
    """The policy with these tables for the decisions from stage ``first`` on, which cost nothing."""
    return attrs.evolve(
        policy,
        gains=np.concatenate([policy.gains[:first], gains]),
        roots=np.concatenate([policy.roots[:first], roots]),
    )
