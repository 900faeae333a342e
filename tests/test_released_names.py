"""Every name that a released manual gave can still be imported from where it said."""

import importlib

import pytest

RELEASED = {
    "lqdsl": "BackendUnavailableError Certified Controller Cost Discretized END "
    "EpsilonTightened Free Hold InfeasibleError IntegralConstraint Link LqdslError "
    "ModelError Parameter PathConstraint Problem SOC Solution SolverError "
    "StorageError System UnboundedError Variable Varying Waypoint check_hypotheses "
    "compare convergence_study load_solution norm phases rate receding_horizon "
    "sum_squares sweep t table",
    "lqdsl.certified.history": "Round",
    "lqdsl.cli": "main",
    "lqdsl.conic": "Availability Backend BackendInfo BackendOptions Capabilities Cones ConicProgram "
    "ConicResult Prepared Status get_backend list_backends",
    "lqdsl.conic.conformance": "Outcome check_backend",
    "lqdsl.errors": "Conflict",
    "lqdsl.kernel.reproducing": "Kernel",
    "lqdsl.limits": "MAX_BREAKS MAX_CELLS MAX_CELL_NUMBERS MAX_INPUTS MAX_PERIODS MAX_PIECES "
    "MAX_POINTS MAX_ROUNDS MAX_SECONDS MAX_STATES",
    "lqdsl.model.expressions": "Expression",
    "lqdsl.problem": "CompiledProblem",
    "lqdsl.results.findings": "Multiplier Representer Statistics",
    "lqdsl.studies.closed_loop": "ClosedLoop Excess",
    "lqdsl.studies.comparison": "Comparison ComparisonRow",
    "lqdsl.studies.convergence": "ConvergenceStudy GridResult",
    "lqdsl.studies.hypotheses": "Hypotheses",
    "lqdsl.studies.inward": "BoundaryPoint",
    "lqdsl.studies.sweeps": "Sweep",
    "lqdsl.studies.workers": "Case",
    "lqdsl.verification.verdict": "Margin",
    "lqdsl_backends.clarabel": "Clarabel",
    "lqdsl_backends.daqp": "Daqp",
    "lqdsl_backends.mosek": "Mosek",
    "lqdsl_backends.piqp": "Piqp",
    "lqdsl_backends.pyomo": "Pyomo",
    "lqdsl_backends.scipy": "Scipy",
}


@pytest.mark.parametrize("module", RELEASED)
def test_the_names_are_where_they_were(module):
    found = importlib.import_module(module)
    assert [name for name in RELEASED[module].split() if not hasattr(found, name)] == []
