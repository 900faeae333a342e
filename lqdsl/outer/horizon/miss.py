"""Two problems that measure how far a horizon is from the edge of the feasible ones: from outside, and inside."""

from collections.abc import Mapping

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.form.evidence import Certificate
from lqdsl.form.horizons import is_final
from lqdsl.form.rewriting import Widening, shifted
from lqdsl.form.standard import PointCost, PointRows, StandardForm
from lqdsl.numerics.piecewise import Piecewise
from lqdsl.solve.scaling import guess
from lqdsl.transcription.instance import Instance

_OWN = "\0the miss"  # no user's name starts so
_BEYOND = 1e-2  # of the horizon: a slack or an excess that is worth this much is not slight


class Miss:
    """Loosens each final condition of a hard part by s >= 0 times ``unit`` of its size, and minimises 1 + s.

    The 1 makes the relative gap an absolute one on s, which may be zero.

    Attributes:
        form: With s as a last, constant state.
    """

    def __init__(self, hard: StandardForm, unit: float) -> None:
        self._hard, n = hard, hard.n
        wide = Widening(hard, ["the miss"]).form()
        sizes = unit * np.insert(guess(Instance(hard), saturated=True).sizes, n, 0.0)

        def loosened(point: PointRows, own: float = 0.0) -> PointRows:
            if not is_final(point, hard.horizon):
                return point
            scales = np.abs(point.matrices).sum(axis=0) @ sizes[: n + 1] + own
            return _loosened(
                point, scales + (0 if point.controls is None else np.abs(point.controls) @ sizes[n + 1 :])
            )

        row, zero = np.eye(1, n + 1, n), np.zeros(1)
        positive = PointRows(_OWN, "Waypoint", zero, -row[None], zero, "below", ("",), zero + 1, added=True)
        self.form = attrs.evolve(
            wide,
            points=(*map(loosened, wide.points), positive),
            integrals=tuple(
                attrs.evolve(each, limit=loosened(each.limit, unit * (each.budget or 1.0)))
                for each in wide.integrals
            ),
            point_costs=(_one_plus(1.0, n),),
        )

    def ray(self, bound: Certificate) -> Certificate:
        """If a bound shows that s > 0, its multipliers are a Farkas ray for the conditions as they were."""
        hard, n, points = self._hard, self._hard.n, {}
        for point in (*hard.points, *(integral.limit for integral in hard.integrals)):
            if (y := bound.points.get(point.name)) is not None:
                points[point.name] = y if len(y) == len(point.offset) else np.subtract(*y.reshape(2, -1))
        return attrs.evolve(
            bound,
            curve=Piecewise(bound.curve.breaks, np.delete(bound.curve.coefficients, n, axis=2)),
            states=bound.states[:, :n],
            costate=Piecewise(bound.costate.breaks, bound.costate.coefficients[..., :n]),
            points=points,
            origin=None if bound.origin is None else bound.origin[:n],
        )


def widest_slack(hard: StandardForm, prices: Mapping[str, float]) -> StandardForm | None:
    """Tightens the dearest limit on inputs by s over its price, and minimises 1 - s; ``None`` if none is dear.

    On a horizon that is only just feasible, the feasible set is a sliver in which solvers stumble. This problem has
    a wide one, and its optimum is safe if s >= 0. A limit on states would not do, as a waypoint may sit on it.
    """
    sizes, n = guess(Instance(hard), saturated=True).inputs, hard.n
    worth = {
        path.name: prices.get(path.name, 0.0) * (np.abs(path.rows.coefficients[..., n:-1]) @ sizes).max()
        for path in hard.paths
        if path.penalty is None
    }
    if not worth or worth[name := max(worth, key=worth.__getitem__)] < _BEYOND:
        return None
    # Where the target is only grazed, the price has no limit, and the slack would get a unit below rounding.
    wide, unit = Widening(hard, ["the slack"]).form(), max(1.0, worth[name]) / prices[name]
    paths = [shifted(path, n, unit) if path.name == name else path for path in wide.paths]
    # A copy of the limit, a little beyond it, keeps the inputs in a box.
    paths += [
        attrs.evolve(shifted(path, -1, -_BEYOND * unit), name=_OWN, added=True)
        for path in wide.paths
        if path.name == name
    ]
    return attrs.evolve(wide, paths=tuple(paths), point_costs=(_one_plus(-1.0, n),))


def _one_plus(sign: float, n: int) -> PointCost:
    """The cost 1 ± s, where s follows n states."""
    return PointCost(0.0, np.zeros((0, n + 2)), np.zeros((0, 0)), np.append(np.zeros(n), [sign, 1.0]))


def _loosened(point: PointRows, scales: Floats) -> PointRows:
    """With the last state, times these scales, as the slack of each row. An equality becomes a band."""
    sides = np.array([1.0, -1.0] if point.sense == "equal" else [1.0])
    matrices = np.concatenate([side * point.matrices for side in sides], axis=1)
    if point.sense == "cone":
        matrices[-1, 0, -1] = -scales.max()
    else:
        matrices[-1, :, -1] = -np.tile(scales, len(sides))
    return attrs.evolve(
        point,
        matrices=matrices,
        offset=np.outer(sides, point.offset).ravel(),
        sense="cone" if point.sense == "cone" else "below",
        labels=point.labels * len(sides),
        signs=np.outer(sides, point.signs).ravel(),
        controls=None if point.controls is None else np.vstack([side * point.controls for side in sides]),
    )
