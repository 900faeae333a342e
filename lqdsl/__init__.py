"""Linear-quadratic optimal control with path constraints that hold at every instant."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lqdsl.control.controller import Controller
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
        END,
        Calendar,
        Cost,
        Disturbance,
        Free,
        Hold,
        IntegralConstraint,
        KeepOut,
        Link,
        Parameter,
        PathConstraint,
        Sensor,
        System,
        Variable,
        Varying,
        Waypoint,
        norm,
        phases,
        pos,
        rate,
        sum_squares,
        t,
        table,
    )
    from lqdsl.problem import Problem
    from lqdsl.results.solution import Solution
    from lqdsl.results.storage import load_solution
    from lqdsl.studies.comparison import compare
    from lqdsl.studies.convergence import convergence_study
    from lqdsl.studies.hypotheses import check_hypotheses
    from lqdsl.studies.mpc import receding_horizon
    from lqdsl.studies.sweeps import sweep
else:
    # Each name loads its module on first use. A backend that needs only lqdsl.conic, or the command's help,
    # then does not pay for the rest.
    _NAMES = {
        "control.controller": "Controller",
        "errors": "BackendUnavailableError InfeasibleError LqdslError ModelError SolverError StorageError "
        "UnboundedError",
        "formulations": "SOC Certified Discretized EpsilonTightened",
        "model": "Calendar Cost Disturbance Hold Link Parameter PathConstraint Sensor System Varying Waypoint "
        "END Free IntegralConstraint KeepOut Variable norm phases pos rate sum_squares t table",
        "problem": "Problem",
        "results.solution": "Solution",
        "results.storage": "load_solution",
        "studies.comparison": "compare",
        "studies.convergence": "convergence_study",
        "studies.hypotheses": "check_hypotheses",
        "studies.mpc": "receding_horizon",
        "studies.sweeps": "sweep",
    }

    def __getattr__(name: str) -> object:
        for module, names in _NAMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"lqdsl.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'lqdsl' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)


__all__ = [
    "END",
    "SOC",
    "BackendUnavailableError",
    "Calendar",
    "Certified",
    "Controller",
    "Cost",
    "Discretized",
    "Disturbance",
    "EpsilonTightened",
    "Free",
    "Hold",
    "InfeasibleError",
    "IntegralConstraint",
    "KeepOut",
    "Link",
    "LqdslError",
    "ModelError",
    "Parameter",
    "PathConstraint",
    "Problem",
    "Sensor",
    "Solution",
    "SolverError",
    "StorageError",
    "System",
    "UnboundedError",
    "Variable",
    "Varying",
    "Waypoint",
    "check_hypotheses",
    "compare",
    "convergence_study",
    "load_solution",
    "norm",
    "phases",
    "pos",
    "rate",
    "receding_horizon",
    "sum_squares",
    "sweep",
    "t",
    "table",
]
