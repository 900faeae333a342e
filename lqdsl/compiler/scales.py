"""The units in which a program is of order 1."""

import attrs
import numpy as np

from lqdsl.arrays import Floats
from lqdsl.compiler.workspace import Workspace
from lqdsl.verification.survey import Survey

# Floors on a state's spread, so that one which hardly moves does not get an absurd unit. The first two are
# shares of what the control could have moved it by: for any state, and for one whose motion may be noise.
_SHARE_OF_REACH, _IDLE_SHARE = 1e-6, 1e-3
_IDLE = 1e-4  # of its last unit
_SHARE_OF_SIZE = 1e-5  # of its size, so that the rounding of its centre stays below the solver's tolerance
_SHARE_OF_TERMS = 1e-3  # the cost's unit against its terms, where they cancel
# A solver resolves about ten digits. Whatever it returns below this share of the last units may be noise.
_FASTEST_SHRINK = 1e-6
# Units within this factor of the solution's own leave the solver enough digits.
_CLOSE = 30.0


@attrs.frozen(eq=False)
class Scales:
    """Units for a program's variables, rows and objective.

    Attributes:
        centre: The middle of each state's range, or 0 if that holds 0; (n,).
        spread: Half the range of each state, then the size of each input, (n + m,).
        deviation: The unit of the whitened deviations w.
        cost: The unit of the objective.
    """

    centre: Floats
    spread: Floats
    deviation: float
    cost: float

    def enlarged(self, factor: float) -> "Scales":
        """The units of a trajectory that is larger by this factor."""
        return Scales(self.centre, self.spread * factor, self.deviation * factor, self.cost * factor**2)

    def widened(self, other: "Scales") -> "Scales":
        """These units, raised wherever the others are larger."""
        spread = np.maximum(self.spread, other.spread)
        return Scales(other.centre, spread, max(self.deviation, other.deviation), max(self.cost, other.cost))

    def suit(self, measured: "Scales") -> bool:
        """Whether a solution found in these units was found accurately."""
        ratios = np.append(self.spread / measured.spread, np.sqrt(self.cost / measured.cost))
        return bool(ratios.max() <= _CLOSE and ratios.min() >= 1 / _CLOSE**2)


def guess_scales(workspace: Workspace) -> Scales:
    """Units from the data alone: the effort that the most demanding target, bound or cost would take."""
    form, space, outputs, n = workspace.form, workspace.space, workspace.outputs, workspace.form.n
    units = space.units
    moved = units * np.append(space.steerable, np.ones(form.m))
    own = np.zeros(n)  # the sizes that waypoints give the states that no input moves
    demands = [0.0]
    for table, equal in ((workspace.equalities, True), (workspace.inequalities, False)):
        if len(table.offsets):
            rows = np.abs(table.matrices).sum(axis=1)
            targets = np.abs(table.offsets) if equal else np.maximum(table.offsets, 0.0)
            reach = rows @ moved[:n]
            demands.append((targets[reach > 0] / reach[reach > 0]).max(initial=0.0))
            alone = (rows > 0) & (reach == 0)[:, None]
            own = np.maximum(own, (targets[:, None] * alone / np.where(alone, rows, 1.0)).max(axis=0))
    if outputs.rows:
        series, reach = outputs.offsets.coefficients, outputs.magnitudes @ moved
        worst = (series[:, 0] + np.abs(series[:, 1:]).sum(axis=1)).max(axis=0)
        demands.append((worst[reach > 0] / reach[reach > 0]).max(initial=0.0))

    pushes = space.largest_dynamics @ np.concatenate([own, np.zeros(form.m), [1.0]])
    demands.append((pushes * space.memory / units[:n])[space.steerable].max(initial=0.0))
    own = np.maximum(own, pushes * form.horizon * ~space.steerable)
    slopes = np.abs(space.sampled_weights[:, -1, :-1]).max(axis=0) @ moved
    demands.append(slopes * np.sqrt(space.memory * form.horizon))
    for cost in form.point_costs:
        demands.append(float(np.abs(cost.linear[:-1]) @ moved[:n]))
        reach = np.abs(cost.rows[:, :-1]) @ moved[:n]
        pull = np.abs(cost.weight).sum(axis=1) * reach
        demands.append((pull * np.abs(cost.rows[:, -1]) / (1 + pull * reach)).max(initial=0.0))
    effort = float(max(demands)) or 1.0
    spread = units * effort
    spread[:n] = np.where(own > 0, own, spread[:n])
    cost_unit = effort**2
    if not outputs.hard.all():  # a start outside a soft limit pays for a while
        excess = outputs.excess(
            outputs.at(np.zeros(1), np.append(workspace.known_start, np.zeros(form.m))[None])
        )[0]
        cost_unit += (
            float(outputs.penalties[~outputs.hard] @ np.maximum(excess[~outputs.hard], 0.0))
            * space.memory
            / 10
        )
    return Scales(np.zeros(n), spread, effort, cost_unit)


def measure_scales(survey: Survey, cost: float, deviation: float, previous: Scales) -> Scales:
    """Units from a solution that was found in the units ``previous``; ``deviation`` is its |w|."""
    n, units = survey.form.n, survey.space.units
    spread = np.concatenate([(survey.highest - survey.lowest)[:n] / 2, survey.sizes[n:]])
    share = np.where(spread < _IDLE * previous.spread, _IDLE_SHARE, _SHARE_OF_REACH)
    effort = np.maximum(
        share * survey.push, _FASTEST_SHRINK * max(survey.displacement, np.sqrt(survey.terms))
    )
    floors = np.maximum(
        effort * units * np.append(survey.space.steerable, np.ones(survey.form.m)),
        np.maximum(_SHARE_OF_SIZE * survey.sizes, _FASTEST_SHRINK * previous.spread),
    )
    # A state that stays at zero whatever the controls do has nothing to measure.
    floors[:n] = np.where(
        survey.space.steerable | (survey.sizes[:n] > floors[:n]), floors[:n], previous.spread[:n]
    )
    unit = max(
        abs(cost),
        _SHARE_OF_TERMS * survey.terms,
        _FASTEST_SHRINK**2 * previous.cost,
        (_FASTEST_SHRINK * survey.displacement) ** 2,
    )
    deviation = max(deviation, min(survey.effort, np.sqrt(unit)), _FASTEST_SHRINK * np.sqrt(unit))
    spread, centre = np.maximum(spread, floors), (survey.highest + survey.lowest)[:n] / 2
    return Scales(np.where(np.abs(centre) > spread[:n], centre, 0.0), spread, float(deviation), unit)
