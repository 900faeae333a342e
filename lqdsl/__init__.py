"""Linear-quadratic optimal control with path constraints that hold at every instant."""

import importlib
from typing import TYPE_CHECKING

from lqdsl.errors import (
    BackendUnavailableError,
    InfeasibleError,
    LqdslError,
    ModelError,
    SolverError,
    StorageError,
    UnboundedError,
)
from lqdsl.formulations import SOC, Certified, Discretized, EpsilonTightened
from lqdsl.model import (
    Cost,
    Link,
    Parameter,
    PathConstraint,
    System,
    Varying,
    Waypoint,
    norm,
    phases,
    sum_squares,
    t,
    table,
)
from lqdsl.problem import Problem
from lqdsl.results.solution import Solution

if TYPE_CHECKING:
    from lqdsl.results.storage import load_solution
    from lqdsl.studies.comparison import compare
    from lqdsl.studies.convergence import convergence_study
    from lqdsl.studies.hypotheses import check_hypotheses
    from lqdsl.studies.mpc import receding_horizon
    from lqdsl.studies.sweeps import sweep
else:
    # These load on first use, so that a plain solve does not pay for them.
    _HOMES = {
        "check_hypotheses": "studies.hypotheses",
        "compare": "studies.comparison",
        "convergence_study": "studies.convergence",
        "load_solution": "results.storage",
        "receding_horizon": "studies.mpc",
        "sweep": "studies.sweeps",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'lqdsl' has no attribute {name!r}")
        return getattr(importlib.import_module(f"lqdsl.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)


__all__ = [
    "SOC",
    "BackendUnavailableError",
    "Certified",
    "Cost",
    "Discretized",
    "EpsilonTightened",
    "InfeasibleError",
    "Link",
    "LqdslError",
    "ModelError",
    "Parameter",
    "PathConstraint",
    "Problem",
    "Solution",
    "SolverError",
    "StorageError",
    "System",
    "UnboundedError",
    "Varying",
    "Waypoint",
    "check_hypotheses",
    "compare",
    "convergence_study",
    "load_solution",
    "norm",
    "phases",
    "receding_horizon",
    "sum_squares",
    "sweep",
    "t",
    "table",
]
