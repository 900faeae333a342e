"""Evidence: the plain arrays that a solve hands to the checks, none of which is taken on trust.

All of it is in the columns of the lifted form (``lqdsl.form.lifting``), and names its constraints as that does.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from lqdsl.arrays import Floats, Indices
from lqdsl.form.standard import StandardForm
from lqdsl.form.trajectory import Trajectory
from lqdsl.form.uncertainty import TubeChoice
from lqdsl.numerics.piecewise import Piecewise


@attrs.frozen(eq=False)
class Measure:
    """The multiplier of a path constraint with k rows: a density and point masses.

    Each lies in the dual cone. The one exception is a row that forms an equality with an opposite one: it may
    carry the multiplier of both, with either sign.

    Attributes:
        first: The certificate's piece on which the density starts. It is zero outside its pieces.
        density: Chebyshev coefficients, (pieces, degree + 1, k).
        times: Of the masses, each at a break of the certificate.
        sides: -1 or 1 for a mass on the limit from the left or the right, and 0 for one on the instant itself.
        masses: Shape (len(times), k).
    """

    first: int
    density: Floats
    times: Floats
    sides: Indices
    masses: Floats


@attrs.frozen(eq=False)
class Certificate:
    """Multipliers, for a lower bound or, with the cost left out, as a Farkas ray.

    The Lagrangian is the cost, plus each multiplier times its g, plus ∫ costate'(Ax + Bu + drift - x') dt. It is
    expanded at ``curve`` and ``states``, which need obey nothing. A bound on a single input needs no multiplier,
    since the Hamiltonian is minimised over the inputs' box.

    Attributes:
        curve: [x; u]. Its breaks include those of the data, and all times of waypoints, costs and samples.
        states: The state at each break, (pieces + 1, n).
        costate: On the same breaks, with values of shape (n,).
        paths: By name. A Farkas ray rests on no constraint but those that are named here or in ``points``.
        points: One number for each row of a waypoint, a link or an integral's limit, by name.
        steps: Under a hold of order 0, those of ``(t[k] - t[k-1]) w[k] - u[k] + u[k-1] = 0`` for each input u
            with a rate w, from k = 1 on; (periods - 1, rates).
        tangents: The states at which the smooth costs give way to their tangents, (smooth costs, n).
        origin: The point from which the states are measured, (n,); ``None`` for the user's zero.
        pivots: For a Farkas ray, the states that ``lqdsl.form.feasibility`` has turned into inputs, in its order.
    """

    curve: Piecewise
    states: Floats
    costate: Piecewise
    paths: Mapping[str, Measure]
    points: Mapping[str, Floats]
    steps: Floats | None = None
    tangents: Floats | None = None
    origin: Floats | None = None
    pivots: tuple[int, ...] = ()


@attrs.frozen(eq=False)
class Choices:
    """What turns a problem with disturbances, keep-outs or limits for all time into a plain one.

    Attributes:
        tube: The feedback, and where its retreats are to be bounded tightly.
        planes: For each keep-out by name, a multiplier of its rows over time, as in ``lqdsl.check.keepout``.
        horizon: Until when the limits for all time are imposed, if that is later than the last event.
    """

    tube: TubeChoice | None = None
    planes: Mapping[str, Piecewise] = attrs.field(factory=dict)
    horizon: float = 0.0


@attrs.frozen(eq=False)
class Evidence:
    """What a solve has found for one form.

    Attributes:
        trajectory: The answer, if there is one.
        knots: The ends of the cells over which its defects are summed; some of its breaks.
        bound: For the lower bound.
        ray: For infeasibility. A waypoint that breaks a limit outright needs none.
        choices: Those of the plain problems that the rest is about, if the declared one is not plain.
    """

    trajectory: Trajectory | None = None
    knots: Floats = attrs.field(factory=lambda: np.zeros(0))
    bound: Certificate | None = None
    ray: Certificate | None = None
    choices: Choices | None = None


@attrs.frozen(eq=False)
class Grounds:
    """A declared form, with the evidence that its claims were made from.

    The form may call the user's functions, so a pickle has ``None`` in place of this.
    """

    form: StandardForm
    evidence: Evidence

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
