"""When a refinement should give up, or look for a proof of infeasibility."""

import numpy as np

from lqdsl.certified.state import Run, State
from lqdsl.settings import SETTINGS


class Watch:
    """Follows a run's progress."""

    def __init__(self, run: Run, first: State) -> None:
        self._run, self._inputs = run, first.scaling.largest_inputs
        self._least, self._idle, self._useful_cells = np.full(3, np.inf), 0, 0

    def suspects_infeasibility(self, state: State) -> bool:
        """The relaxation of an infeasible problem may have solutions: huge ones, which the moments do not see."""
        grown = (state.scaling.largest_inputs / self._inputs).max() > SETTINGS.suitable
        return not self._run.searched and bool(grown or len(self._run.history) >= SETTINGS.patience)

    def reason_to_stop(self, state: State) -> str | None:
        """Why the next round should not start, if it should not."""
        run, last = self._run, self._run.history[-1]
        cells = last.cells
        width = None if last.cost is None or last.lower_bound is None else last.cost - last.lower_bound
        wrong = np.array([*state.wrong, np.inf] if width is None else [np.inf, np.inf, width])
        better = wrong < SETTINGS.progress * self._least
        self._least[better] = wrong[better]
        self._idle, self._useful_cells = (0, cells) if better.any() else (self._idle + 1, self._useful_cells)
        if len(run.history) >= run.goal.rounds:
            return f"it reached the limit of {run.goal.rounds} rounds"
        if run.session.elapsed >= run.session.seconds:
            return f"it reached the limit of {run.session.seconds:g} seconds"
        if len(state.knots) - 1 > run.goal.cells:
            return f"the next mesh would pass the limit of {run.goal.cells} cells"
        swollen = self._idle > 1 and cells > 4 * max(self._useful_cells, SETTINGS.small_mesh)
        return (
            f"{self._idle} rounds of refinement brought no progress"
            if swollen or self._idle >= SETTINGS.patience
            else None
        )
