"""The paper's inward-pointing condition (H2), at sampled points of the boundary.

With the rows g = C(t) x + d(t) <= 0, it asks at each boundary point for one control under which every active
row falls: C'x + d' + C (A x + B u + drift) < 0.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import optimize

from lqdsl.arrays import Floats, Mask
from lqdsl.form.standard import TIME_RESOLUTION, PathRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise

_ZERO = 1e-9  # of its terms: below this a row's value or rate is zero to rounding
_NO_EFFECT = 1e-12  # of its terms: the same for the control's effect on that rate
_MOST_GROWTH = 1e4  # of the ball over its first factor; farther out, rounding hides which rows are active
_TIMES = 9  # sampled in each stretch between the ends of windows


@attrs.frozen(eq=False)
class BoundaryPoint:
    """A point on the boundary of the state constraints.

    Attributes:
        time: Its time.
        state: Shape (n,).
        constraints: The names of the constraints that are active there.
        uncontrolled: Whether the control has no effect at all on the rate of the one that fails.
    """

    time: float
    state: Floats
    constraints: tuple[str, ...]
    uncontrolled: bool


@attrs.frozen(eq=False)
class Sampling:
    """What the samples showed.

    Attributes:
        radius: They lie within this distance of the origin.
        corners: How many had several active rows.
        failures: Those without an inward control, the simplest and then the nearest to the origin first.
    """

    radius: float
    points: int
    corners: int
    failures: list[BoundaryPoint]


def sample_boundary(
    form: StandardForm, paths: Sequence[PathRows], first_state: Floats, samples: int, seed: int
) -> Sampling:
    """Try the condition on every face, and on pairs of faces, at about ``samples`` points in all.

    The points stay within (1 + |x(0)|) exp(T sup |A|). The paper's ball holds that one whatever its bound M_u
    on the control, so a failure here is a failure of (H2).
    """
    random, n = np.random.default_rng(seed), form.n
    speed = np.linalg.norm(form.dynamics(np.linspace(0.0, form.horizon, 65))[..., :n], 2, axis=(1, 2)).max()
    inner = 1.0 + float(np.linalg.norm(first_state))
    radius = inner * math.exp(min(form.horizon * speed, math.log(_MOST_GROWTH)))
    slopes = [_derivative(path.rows) for path in paths]
    instants = [_Instant(form, paths, slopes, time) for time in _times(paths, form.horizon, random)]
    instants = [instant for instant in instants if instant.names]
    points, corners, failures = 0, 0, []
    for instant in instants:
        for face in _faces(len(instant.names), math.ceil(samples / len(instants)), random):
            direction = random.standard_normal(n)
            reach = inner * (radius / inner) ** random.random()
            state = instant.on_face(face, reach * direction / np.linalg.norm(direction), radius)
            if state is None:
                continue
            active = instant.active(state)
            points, corners = points + 1, corners + int(active.sum() > 1)
            if (failure := instant.failure(state, active)) is not None:
                failures.append(failure)
    failures.sort(key=lambda point: (len(point.constraints), float(np.linalg.norm(point.state))))
    return Sampling(radius, points, corners, failures)


def _derivative(rows: Piecewise) -> Piecewise:
    if not rows.degree:
        return Piecewise.constant(np.zeros(rows.shape))
    series = np.polynomial.chebyshev.chebder(rows.coefficients, axis=1)
    return Piecewise(rows.breaks, series * (2 / np.diff(rows.breaks))[:, None, None, None])


def _times(paths: Sequence[PathRows], horizon: float, random: np.random.Generator) -> Iterator[float]:
    """The ends of the windows, and between each two a random time in each of some equal parts."""
    ends = np.unique([path.window for path in paths])
    yield from ends.tolist()
    for start, end in itertools.pairwise(ends):
        count = math.ceil(_TIMES * (1 + (end - start) / horizon))
        yield from (start + (end - start) * (np.arange(count) + random.random(count)) / count).tolist()


def _faces(rows: int, count: int, random: np.random.Generator) -> list[list[int]]:
    """Sets of rows to make active: each row alone, and as many pairs as there is room for."""
    singles = max(rows, count if rows == 1 else count // 2)
    pairs = [random.choice(rows, 2, replace=False).tolist() for _ in range(count // 2 if rows > 1 else 0)]
    return [[index % rows] for index in range(singles)] + pairs


class _Instant:
    """The rows that apply at one time, each scaled to a normal of length 1."""

    def __init__(
        self, form: StandardForm, paths: Sequence[PathRows], slopes: Sequence[Piecewise], time: float
    ) -> None:
        n, hair = form.n, TIME_RESOLUTION * form.horizon
        names, rows, rates = [], [np.zeros((0, n + form.m + 1))], [np.zeros((0, n + form.m + 1))]
        for path, slope in zip(paths, slopes, strict=True):
            if path.window[0] <= time <= path.window[1]:
                inside = np.array(min(time, path.window[1] - hair))
                names += [path.name] * path.rows.shape[0]
                rows.append(path.rows(inside))
                rates.append(slope(inside))
        g, dg = np.vstack(rows), np.vstack(rates)
        lengths = np.linalg.norm(g[:, :n], axis=1, keepdims=True)
        kept = lengths[:, 0] > 0  # a row without a normal bounds no state
        g, dg, dynamics = g[kept] / lengths[kept], dg[kept] / lengths[kept], form.dynamics(np.array(time))
        self.time, self.names = time, list(itertools.compress(names, kept))
        self._C, self._d = g[:, :n], g[:, -1]
        # The rows' rates act on [x; u; 1].
        self._rates, self._terms = dg + self._C @ dynamics, np.abs(dg) + np.abs(self._C) @ np.abs(dynamics)
        self._steering = self._rates[:, n:-1] * (np.abs(self._rates) > _NO_EFFECT * self._terms)[:, n:-1]

    def _tolerance(self, state: Floats) -> Floats:
        return np.asarray(_ZERO * (np.linalg.norm(state) + np.abs(self._d)))

    def active(self, state: Floats) -> Mask:
        """The rows that are on their bound."""
        return np.asarray(self._C @ state + self._d >= -self._tolerance(state))

    def _project(self, face: list[int], target: Floats) -> Floats | None:
        """The nearest allowed state on which these rows are active: least distance, by way of NNLS."""
        C, d = np.vstack([self._C, -self._C[face]]), np.append(self._d, -self._d[face])
        beyond = C @ target + d
        size = np.abs(beyond[face]).max() + max(beyond.max(), 0.0) or 1.0
        # A face is two opposite rows, which rounding could leave with nothing between them.
        system = np.vstack([-C.T, beyond / size - 1e-13])
        try:
            weights = optimize.nnls(system, np.eye(len(system))[-1], maxiter=30 * len(C))[0]
        except RuntimeError:
            return None
        residual = system @ weights - np.eye(len(system))[-1]
        if residual[-1] > -_NO_EFFECT:
            return None
        state: Floats = target - size * residual[:-1] / residual[-1]
        # Put it exactly on the rows that it is on to rounding.
        near = np.abs(g := self._C @ state + self._d) <= _ZERO * size
        near[face] = True
        state = state - np.linalg.lstsq(self._C[near], g[near])[0]
        state[np.abs(state) < 1e-14 * size] = 0.0
        allowed = (self._C @ state + self._d <= self._tolerance(state)).all()
        return state if allowed and self.active(state)[face].all() else None

    def on_face(self, face: list[int], target: Floats, radius: float) -> Floats | None:
        """A state of this face near the target and inside the ball, if there is one."""
        state = self._project(face, target)
        if state is None or (far := np.linalg.norm(state)) <= radius:
            return state
        nearest = self._project(face, np.zeros_like(target))
        if nearest is None or (near := np.linalg.norm(nearest)) > radius:
            return None
        return np.asarray(nearest + (state - nearest) * (radius - near) / (far - near))

    def failure(self, state: Floats, active: Mask) -> BoundaryPoint | None:
        """The point, unless some control makes every active row fall."""
        y = np.concatenate([state, np.zeros(self._steering.shape[1]), [1.0]])
        # Each rate without control, moved up by its rounding so that zero counts as not falling.
        drifts = (self._rates @ y + _ZERO * self._terms @ np.abs(y))[active]
        steering = self._steering[active]
        steered = steering.any(axis=1)
        stuck = bool((drifts[~steered] >= 0).any())
        if not stuck and not _opposed(steering[steered], drifts[steered]):
            return None
        names = tuple(dict.fromkeys(itertools.compress(self.names, active)))
        return BoundaryPoint(self.time, state, names, stuck)


def _opposed(steering: Floats, drifts: Floats) -> bool:
    """Whether no u gives drifts + steering @ u < 0.

    By Motzkin's theorem, that is so if weights >= 0 of sum 1 cancel the steering and leave a drift >= 0.
    """
    if len(drifts) < 2:
        return False
    steering = steering[:, steering.any(axis=0)]
    steering = steering / np.abs(steering).max(axis=0)
    lengths = np.linalg.norm(steering, axis=1)
    steering, drifts = steering / lengths[:, None], drifts / lengths
    if np.linalg.matrix_rank(steering) == len(drifts):
        return False
    balance = np.vstack([steering.T, np.ones(len(drifts))])
    best = optimize.linprog(
        -drifts / (np.abs(drifts).max() or 1.0), A_eq=balance, b_eq=np.eye(len(balance))[-1]
    )
    return bool(best.status == 0 and best.x @ drifts >= 0)
