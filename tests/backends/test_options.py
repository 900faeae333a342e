"""Options and limits reach each solver, and a wrong one is the user's error."""

import types

import daqp
import numpy as np
import pytest
from scipy import sparse

from lqdsl.conic import Cones, ConicProgram, ModelError, Status
from lqdsl_backends.clarabel import Clarabel
from lqdsl_backends.daqp import Daqp
from lqdsl_backends.piqp import Piqp

SMALL = ConicProgram(np.eye(2), [1, 1], np.array([[1.0, 1], [-1, 0]]), [1, 0], Cones(1, 1))


def chain(n):
    """A walk that is pulled to 3, in steps that are also variables and are at most 0.1."""
    steps = sparse.hstack([sparse.eye_array(n) - sparse.eye_array(n, k=-1), -sparse.eye_array(n)])
    A = sparse.vstack([steps, sparse.eye_array(n, 2 * n, k=n)], format="csr")
    q, b = np.repeat([-3.0, 0], n), np.repeat([0, 0.1], n)
    return ConicProgram(sparse.eye_array(2 * n), q, A, b, Cones(n, n))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Piqp, {"max_iter": 0}),
        (Piqp, {"eps_abs": -1.0}),
        (Piqp, {"tau": "high"}),
        (Clarabel, {"direct_solve_method": "magic"}),
        (Clarabel, {"tol_feas": np.nan}),
        (Clarabel, {1: 2}),
        (Daqp, {"iter_limit": np.nan}),
        (Daqp, {"iter_limit": "many"}),
    ],
)
def test_a_wrong_option_is_named(kind, options):
    with pytest.raises(ModelError, match=str(*options)):
        kind(options=options).solve(SMALL)


def test_a_prepared_piqp_refuses_a_wrong_option_too():
    with pytest.raises(ModelError, match="eps_abs"):
        Piqp(options={"eps_abs": -1.0}).prepare(SMALL).solve(None, SMALL.b)


def test_piqps_own_limit_on_iterations_is_a_limit():
    assert Piqp(options={"max_iter": 1}).solve(chain(50)).status is Status.LIMIT


def test_a_prepared_piqp_keeps_its_time_limit():
    program = chain(500)
    hurried = Piqp(time_limit=1e-7).prepare(program).solve(None, program.b)
    assert (hurried.status, hurried.iterations) == (Status.LIMIT, 1)
    assert "time limit" in hurried.message
    calm = Piqp(time_limit=100).prepare(program).solve(None, program.b)
    assert calm.x[:20] == pytest.approx(0.1 * np.arange(1, 21), abs=1e-7)


def test_daqp_eliminates_equalities_unless_told_not_to():
    program = chain(60)
    for options, policy in (({}, daqp.EQ_REDUCTION_ON), ({"eq_reduction": -1}, daqp.EQ_REDUCTION_OFF)):
        solver = Daqp(options=options).prepare(program)
        assert solver._model.settings["eq_reduction"] == policy
        assert solver.solve(None, program.b).x[:20] == pytest.approx(0.1 * np.arange(1, 21), abs=1e-9)


def test_daqps_inexact_answer_is_not_called_optimal():
    solver = Daqp().prepare(SMALL)
    solver._model = types.SimpleNamespace(update=lambda *_: 0, solve=lambda: (np.ones(2), 0.0, 4, {}))
    assert solver.solve(None, SMALL.b).status is Status.INACCURATE
