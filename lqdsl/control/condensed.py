"""A plan for a model, weights or normals that serve one step, for which a whole record would not pay.

It condenses along the open loop, and solves for the few rows that matter. It only proposes: the judge verifies
the plan, and where it declines or is wrong, the step builds a record after all.
"""

from time import perf_counter

import numpy as np
from scipy import linalg, sparse

from lqdsl.arrays import ROUNDING, Floats, Mask
from lqdsl.check.controller.conditions import NEGLIGIBLE, hull_degree
from lqdsl.conic import Backend, Cones, ConicProgram, Status
from lqdsl.conic.prepared import prepare
from lqdsl.control.programs import FIXED, MARGIN
from lqdsl.form.discrete import at_last_sample
from lqdsl.form.periods import balance_of
from lqdsl.form.record import spread
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, StandardForm
from lqdsl.numerics import bernstein, chebyshev
from lqdsl.numerics.intervals import nearest
from lqdsl.numerics.piecewise import Piecewise, sample

_MOST_TERMS = 24  # of the flow's Taylor series, which allows a period of about two time constants
_MOST_CONTROLS = 300  # beyond these, dense algebra loses to a record's sweeps
_CONDITION = 1e10  # of the condensed cost on a unit diagonal, beyond which the optimum has too few digits
_ACTIVE = 1e-10  # of the departure from the free optimum: a row with less slack starts the next plan's search


def suits(form: StandardForm) -> bool:
    """Whether it has held inputs, hard linear limits, no waypoint but the start, and data that break at samples."""
    hold, paths = form.hold, form.paths
    if hold is None or hold.order or hold.delay or len(form.points) != 1 or form.dynamics.degree:
        return False
    if form.rates or form.variables or form.fuels or form.peaks or form.integrals or form.smooth_costs:
        return False
    if form.regions or any(path.cone or path.penalty for path in paths):
        return False
    events = [part.breaks for part in (*form.running_data, *(path.rows for path in paths))]
    events += [np.array(path.window) for path in paths if form.jumps is None]
    times = np.concatenate([*events, [cost.time for cost in form.point_costs]]).clip(0.0, form.horizon)
    aligned = np.abs(hold.times[nearest(hold.times, times)] - times).max() <= TIME_RESOLUTION * form.horizon
    return bool(aligned and (len(hold.times) - 1) * form.m <= _MOST_CONTROLS)


class Condensed:
    """Proposes plans for forms that it ``suits``. It remembers which rows were near their bounds."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.variables, self.rows, self.seconds = backend, 0, 0, 0.0
        self._near: Mask = np.zeros((0, 0), bool)

    def plan(self, form: StandardForm, x: Floats) -> Piecewise | None:
        """The curve [x; u] from this state, if one is found."""
        assert form.hold is not None
        times, self.seconds = form.hold.times, 0.0
        if (powers := _taylor(form, times)) is None:
            return None
        middles, picks = (times[:-1] + times[1:]) / 2, np.eye(1 + (len(times) - 1) * form.m)
        flows = powers.sum(axis=1)[:, : form.n] if form.jumps is None else form.jumps(middles)
        stages = _rolled_out(flows, np.outer(x, picks[0]), picks[1:].reshape(len(middles), form.m, -1))
        cost = _cost(form, times, powers, stages)
        units = np.sqrt(cost.diagonal()[1:])
        try:
            root = linalg.cholesky(cost[1:, 1:] / units / units[:, None])
        except (linalg.LinAlgError, ValueError):
            return None
        if linalg.lapack.dtrcon(root)[0] ** 2 * _CONDITION < 1:
            return None
        # From [1; v] to [1; the controls], where the cost is |v|² plus a constant.
        white = linalg.lapack.dtrtri(root)[0] / units[:, None]
        lift = np.block([[np.eye(1, len(cost))], [-white @ (white.T @ cost[1:, :1]), white]])
        if (z := self._solved(_rows(form, times, powers), stages, lift)) is None:
            return None
        z = _rolled_out(flows, x[:, None], z[:-1, form.n : -1, None])[
            ..., 0
        ]  # each right to its own rounding
        nodes, to_series = chebyshev.lobatto(max(powers.shape[1] - 1, 1))
        terms = (powers[..., :-1, :] @ z[:-1, None, :, None])[..., 0]
        series = (to_series @ nodes[:, None] ** np.arange(1, powers.shape[1])) @ terms[:, 1:]
        series[:, 0] += terms[:, 0]
        return Piecewise(times, series)

    def _solved(self, rows: Floats, stages: Floats, lift: Floats) -> Floats | None:
        """Each stage's [x; u; 1] for the shortest v that keeps the rows, (stages, rows, n + m + 1)."""
        count, v = len(lift) - 1, np.eye(1, len(lift))[0]
        moves = stages @ (lift[:, 1:] @ np.random.default_rng(0).normal(size=(count, 4)))
        reaches = np.sqrt(np.mean((rows @ moves) ** 2, axis=2))
        movable = reaches > FIXED * reaches.max(axis=0)
        ramp = MARGIN * (1 + np.arange(len(rows))[:, None] / len(rows))
        taken = self._near & movable if self._near.shape == movable.shape else np.zeros_like(movable)
        free = stages @ lift[:, 0]
        aims = ramp * (np.abs(rows) @ np.abs(free)[..., None])[..., 0]
        while True:
            if taken.any():
                own = np.concatenate([rows[k, taken[k]] @ stages[k] for k in range(len(rows))]) @ lift
                own[:, 0] += aims[taken]
                if (found := self._shortest(own / reaches[taken][:, None])) is None:
                    return None
                v = np.append(1.0, found)
            z: Floats = stages @ (lift @ v)
            excess = np.where(movable, ((rows @ z[..., None])[..., 0] + aims) / reaches, -np.inf)
            if not (excess[~taken] > 0).any():
                near = taken & (excess > -_ACTIVE * np.linalg.norm(v))
                self._near = near | np.roll(near, -1, axis=0)
                return z
            taken |= excess > 0

    def _shortest(self, rows: Floats) -> Floats | None:
        count, scale = rows.shape[1] - 1, rows[:, 0].max()
        if scale <= 0:
            return np.zeros(count)
        matrix = spread(rows[None, :, 1:], np.arange(count)[None], count)
        program = ConicProgram(
            sparse.eye_array(count, format="csr"),
            np.zeros(count),
            matrix,
            -rows[:, 0] / scale,
            Cones(0, len(rows)),
        )
        began = perf_counter()
        try:
            result = prepare(self.backend, program).solve(None, program.b - MARGIN)
        except Exception:  # if the record's solver raises too, the step says so
            return None
        self.variables, self.rows, self.seconds = count, len(rows), self.seconds + perf_counter() - began
        return scale * result.x if result.status is Status.OPTIMAL and result.x is not None else None


def _taylor(form: StandardForm, times: Floats) -> Floats | None:
    """The terms of the flow of [x; u; 1] in the share of the period; (periods or 1, terms, n + m + 1, n + m + 1)."""
    lengths = np.diff(times)
    even = form.dynamics.is_constant and np.ptp(lengths) <= ROUNDING * form.horizon
    lengths, width = lengths[:1] if even else lengths, form.n + form.m + 1
    step = np.zeros((len(lengths), width, width))
    step[:, : form.n] = form.dynamics(times[: len(lengths)] + lengths / 2) * lengths[:, None, None]
    terms = [np.broadcast_to(np.eye(width), step.shape)]
    sizes = terms[0].copy()
    while len(terms) < _MOST_TERMS:
        sizes += (size := np.abs(term := terms[-1] @ step / len(terms)))
        if (size <= ROUNDING / 64 * sizes).all():
            return np.stack(terms, axis=1)
        terms.append(term)
    return None


def _rolled_out(flows: Floats, start: Floats, controls: Floats) -> Floats:
    """Each stage's [x; u; 1], (periods + 1, n + m + 1, columns). The first column is the constant's."""
    n, (count, m, columns) = len(start), controls.shape
    stages = np.zeros((count + 1, n + m + 1, columns))
    stages[0, :n], stages[:-1, n:-1], stages[:, -1, 0] = start, controls, 1.0
    for k in range(count):
        stages[k + 1, :n] = flows[k % len(flows)] @ stages[k]
    return stages


def _flows_at(powers: Floats, nodes: Floats) -> Floats:
    flat = nodes[:, None] ** np.arange(powers.shape[1]) @ powers.reshape(*powers.shape[:2], -1)
    return flat.reshape(len(powers), len(nodes), *powers.shape[2:])


def _cost(form: StandardForm, times: Floats, powers: Floats, stages: Floats) -> Floats:
    """The cost as a symmetric form on [1; the controls]."""
    nodes, quadrature = chebyshev.gauss(powers.shape[1] + max(part.degree for part in form.running_data) * 2)
    where, flows, width = (times[:-1], np.diff(times), nodes), _flows_at(powers, nodes), powers.shape[2]
    running = np.eye(width)[-1][:, None] * sample(form.linear, *where)[:, :, None]
    for term in form.squares:
        rows = sample(term.rows, *where)
        running = running + rows.mT @ sample(term.weight, *where) @ rows
    weights = np.zeros((len(times), width, width))
    weights[:-1] = where[1][:, None, None] * np.einsum("q,pqij->pij", quadrature, flows.mT @ running @ flows)
    picks = np.eye(width)[[*range(form.n), -1]]
    for cost in form.point_costs:
        own = cost.rows.T @ cost.weight @ cost.rows + np.outer(np.eye(form.n + 1)[-1], cost.linear)
        weights[nearest(times, np.array(cost.time))] += picks.T @ own @ picks
    flat = stages.reshape(-1, stages.shape[2])
    return flat.T @ ((weights + weights.mT) / 2 @ stages).reshape(flat.shape)


def _rows(form: StandardForm, times: Floats, powers: Floats) -> Floats:
    """The Bernstein coefficients of all limits on each stage's [x; u; 1], with zeros outside their windows."""
    blocks: list[Floats] = [np.zeros((len(times), 0, powers.shape[2]))]
    responses, units = np.abs(powers).sum(axis=1), balance_of(form)[:, None]
    responses[:, : form.n] = (responses[:, : form.n] / units).max(axis=1, keepdims=True) * units
    for path in form.paths:
        hulls = _hulls(path, times, powers, responses)
        first, last = np.searchsorted(times, np.array(path.window) - TIME_RESOLUTION * form.horizon)
        blocks.append(block := np.zeros((len(times), *hulls.shape[1:])))
        block[first:last] = hulls[first:last]
        if form.jumps is not None:
            rows, binding = at_last_sample(path, form)
            block[-1, : len(binding)] = rows[binding]
    return np.concatenate(blocks, axis=1)


def _hulls(path: PathRows, times: Floats, powers: Floats, responses: Floats) -> Floats:
    """Each row has the degree that a record gives it, so that a plan does not depend on which of the two made it."""
    nodes, to_series = chebyshev.lobatto(max(powers.shape[1] - 1 + path.rows.degree, 1))
    own = times[:2] if path.rows.is_constant else times
    data = sample(path.rows, own[:-1], np.diff(own), nodes)
    series = np.einsum("kq,pqij->pkij", to_series, data @ _flows_at(powers, nodes))
    tails, scales = np.abs(series)[:, ::-1].cumsum(axis=1), np.abs(data).max(axis=1) @ responses
    terms = (tails > NEGLIGIBLE * scales[:, None]).any(axis=(0, 3)).sum(axis=0).clip(1)
    hulls = [
        bernstein.coefficients(series[:, :count, terms == count], hull_degree(count))
        for count in np.unique(terms).tolist()
    ]
    rows = np.concatenate([hull.reshape(len(hull), -1, powers.shape[2]) for hull in hulls], axis=1)
    return np.broadcast_to(rows, (len(times) - 1, *rows.shape[1:]))
