"""What the model does not know: bounded disturbances, and what a sensor tells of the state."""

import attrs

from lqdsl.arrays import Floats, Sealed
from lqdsl.numerics.piecewise import Piecewise


@attrs.frozen(eq=False)
class DisturbanceSet:
    """The term ``matrix(t) @ v(t)`` of the dynamics, for any v in the unit box or the unit ball.

    Attributes:
        name: Unique among the disturbances.
        matrix: The user's E with each column multiplied by its bound, shape (n, k).
        bound: Shape (k,). The user's w is ``bound * v``.
        ball: If false, each ``|v_i| <= 1``. If true, ``norm(v) <= 1``.
    """

    name: str
    matrix: Piecewise
    bound: Piecewise
    ball: bool


@attrs.frozen(eq=False)
class SensorRows(Sealed):
    """The measurement ``rows @ [x; u; 1]``, of which each entry is off by at most its noise.

    Attributes:
        rows: Constant, shape (p, n + m + 1).
        noise: Shape (p,).
        start_error: How far each entry of the true start may be from the declared one, shape (n,).
        gain: The user's observer gain, shape (n, p); or ``None``.
        labels: What each row measures, as the user would write it.
    """

    rows: Floats
    noise: Floats
    start_error: Floats
    gain: Floats | None
    labels: tuple[str, ...]


@attrs.frozen(eq=False)
class TubeChoice(Sealed):
    """What a robust solve has chosen. Any choice gives true claims, and a poor one a wide gap.

    Attributes:
        feedback: K, shape (m, n).
        accuracy: The width to aim at between the two bounds on each retreat, as a share of it.
        focus: Where that matters: a path constraint's name, one of its rows, and the ends of an interval.
            ``None`` stands for all of them at all times. A convolution has few kinks, and is always in focus.
    """

    feedback: Floats
    accuracy: float
    focus: tuple[tuple[str, int, float, float], ...] | None = None
