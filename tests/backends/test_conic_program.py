"""The program, its cones and the options that all backends share."""

import attrs
import numpy as np
import pytest

from lqdsl.conic import BackendOptions, Cones, ConicProgram, ConicResult, ModelError, Status

GOOD = {
    "P": np.diag([2.0, 0]),
    "q": [1, -1],
    "A": [[1, 0], [0, 1], [1, 1]],
    "b": [1, 2, 3],
    "cones": Cones(1, 2),
}


def test_a_program_knows_its_size_and_objective():
    program = ConicProgram(**GOOD)
    assert (program.variables, program.rows, program.A.format) == (2, 3, "csr")
    assert program.objective(np.array([3.0, 5.0])) == 7
    assert repr(program) == "ConicProgram(2 variables, 1 equalities, 2 inequalities, 0 second-order cones)"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.eye(3)}, r"P has shape \(3, 3\), but 2 variables and 3 rows need \(2, 2\)"),
        ({"q": [[1, -1]]}, r"q has shape \(1, 2\)"),
        ({"cones": Cones(1, 1)}, r"A has shape \(3, 2\), but 2 variables and 2 rows"),
        ({"b": [1, 2]}, r"b has shape \(2,\)"),
        ({"b": [1, 2, np.inf]}, "b has an entry that is not finite"),
        ({"P": np.diag([np.nan, 1])}, "P has an entry that is not finite"),
    ],
)
def test_a_wrong_program_is_refused_with_the_numbers(change, message):
    with pytest.raises(ModelError, match=message):
        ConicProgram(**GOOD | change)


@pytest.mark.parametrize("sizes", [(-1, 0, ()), (0, -1, ()), (0, 0, (3, 0))])
def test_wrong_cones_are_refused(sizes):
    with pytest.raises(ModelError, match="counts cannot be negative"):
        Cones(*sizes)


def test_cones_clip_duals_and_measure_slacks():
    cones = Cones(1, 2, [3, 1, 2])
    assert cones.blocks() == [slice(3, 6), slice(6, 7), slice(7, 9)]
    point = np.array([-0.5, -1, 2, 1, 3, 4, -2, 7, -6])
    assert cones.clip_dual(point).tolist() == [-0.5, 0, 2, 5, 3, 4, 0, 7, -6]
    assert cones.violation(point) == 4
    assert cones.violation(cones.clip_dual(point)) == 0.5
    assert Cones().violation(np.zeros(0)) == 0


def test_only_optimal_and_inaccurate_results_are_solved():
    assert {status for status in Status if ConicResult(status).solved} == {Status.OPTIMAL, Status.INACCURATE}


@pytest.mark.parametrize(
    "wrong",
    [
        {"tolerance": 0},
        {"tolerance": "1e-8"},
        {"time_limit": np.inf},
        {"time_limit": np.nan},
        {"max_iterations": 2.5},
        {"max_iterations": True},
        {"options": [("a", 1)]},
    ],
)
def test_wrong_options_are_refused(wrong):
    with pytest.raises(ModelError, match=next(iter(wrong))):
        BackendOptions(**wrong)


def test_options_are_frozen_copies():
    given = {"a": 1}
    options = BackendOptions(options=given)
    given["a"] = 2
    assert options.options == {"a": 1}
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        options.log = True
