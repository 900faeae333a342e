"""The transition matrix of ``z' = F(t) z`` as polynomials on short panels, accurate to rounding."""

import numpy as np
from scipy import linalg

from lqdsl.arrays import Floats, Indices
from lqdsl.numerics import chebyshev
from lqdsl.numerics.intervals import subdivide
from lqdsl.numerics.piecewise import Piecewise

# On a panel of two time constants, the series of an exponential is below rounding from degree 14 on. Functions
# are sampled at the Lobatto points of a higher degree, so that the coefficients which are dropped can be summed.
DEGREE, SAMPLED = 14, 24
_TIME_CONSTANTS, _DATA_DEGREE, _RESOLVED = 2.0, 10, 1e-12


def growth_rate(F: Piecewise) -> float:
    """The least bound on ‖F(t)‖ that any units of z give: the Perron root of the largest magnitudes."""
    return float(np.abs(np.linalg.eigvals(np.abs(F.coefficients).sum(axis=1).max(axis=0))).max())


def panels(breaks: Floats, rate: float, data: list[Piecewise]) -> Floats:
    """Knots that hold the breaks, between which both the flow and the data have short series."""
    knots = subdivide(breaks, np.ceil(np.diff(breaks) * rate / _TIME_CONSTANTS).astype(np.intp))
    for part in data:
        size = np.abs(part.coefficients).sum(axis=1).max(axis=0)
        for _ in range(6 if part.degree > _DATA_DEGREE else 0):
            tail = np.abs(part.series(knots[:-1], np.diff(knots), part.degree)[:, _DATA_DEGREE + 1 :]).sum(
                axis=1
            )
            knots = subdivide(knots, 1 + (tail > _RESOLVED * size).reshape(len(tail), -1).any(axis=1))
    return knots


def transitions(F: Piecewise, knots: Floats) -> tuple[Floats, Indices]:
    """Φ from a panel's start to its Lobatto points, (kinds, points, z, z), and the kind of each panel."""
    starts, lengths, kinds = knots[:-1], np.diff(knots), np.arange(len(knots) - 1)
    if F.is_constant:
        _, first, kinds = np.unique(lengths, return_index=True, return_inverse=True)
        starts, lengths = starts[first], lengths[first]
    nodes, to_series = chebyshev.lobatto(SAMPLED)
    integrate = chebyshev.basis(nodes, SAMPLED + 1) @ chebyshev.antiderivative(SAMPLED) @ to_series
    integrate[0] = 0.0
    slopes, identity = F.on(starts, lengths, nodes) * lengths[:, None, None, None], np.eye(F.shape[0])
    flows = np.broadcast_to(identity, slopes.shape)
    for _ in range(SAMPLED + 4):  # Picard's iteration, whose error after j steps is at most 2^j / j!
        flows = identity + (integrate @ (slopes @ flows).reshape(len(slopes), len(nodes), -1)).reshape(
            slopes.shape
        )
    return flows, kinds


def impulse_response(
    rows: Floats, F: Floats, E: Floats, end: float, rate: float, most: int
) -> tuple[Floats, Floats]:
    """Knots from 0 to ``end``, and ``rows exp(F t) E`` at the Lobatto points between them.

    Panels double in length as fast modes die out. After ``most`` of them the knots stop short of the end.
    """
    nodes, to_series = chebyshev.lobatto(SAMPLED)
    flows: dict[int, tuple[Floats, Floats]] = {}
    F, units = linalg.matrix_balance(F, permute=False, separate=True)
    rows, E, count = (
        rows * units[0],
        E / units[0][:, None],
        2 ** int(np.log2(end * rate / _TIME_CONSTANTS) + 1),
    )
    found: list[Floats] = []
    places, size, level = [0], np.zeros(len(rows)), 0
    while places[-1] < count and len(found) < most:
        level += places[-1] % 2 ** (level + 1) == 0 and places[-1] > 0
        while True:
            if level not in flows:
                flow = linalg.expm(F * (end * 2**level / count * nodes[:, None, None]))
                flows[level] = flow @ E, flow[-1]
            values = rows @ flows[level][0]
            series = np.abs(np.tensordot(to_series, values, 1)).sum(axis=2) * 2.0**level
            if (
                not level
                or (series[DEGREE + 1 :].sum(axis=0) <= _RESOLVED * (size + series.sum(axis=0))).all()
            ):
                break
            level -= 1
        rows, size = rows @ flows[level][1], size + series.sum(axis=0)
        places.append(places[-1] + 2**level)
        found.append(values)
    return end * (np.array(places) / count), np.array(found)


def truncated(values: Floats, axis: int, degree: int = DEGREE) -> tuple[Floats, Floats]:
    """From values at the Lobatto points on one axis: Bernstein coefficients there, and a bound on what they miss."""
    series = np.tensordot(chebyshev.lobatto(SAMPLED)[1], values, (1, axis))
    # The change of basis would magnify coefficients that are only rounding, so those are dropped too.
    kept = np.abs(series) > 4e-16 * np.abs(series).sum(axis=0)
    kept[degree + 1 :] = False
    bernstein = np.tensordot(chebyshev.to_bernstein(degree), (series * kept)[: degree + 1], 1)
    return np.moveaxis(bernstein, 0, axis), np.abs(series * ~kept).sum(axis=0)
