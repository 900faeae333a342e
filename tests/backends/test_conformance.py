"""Every registered backend passes the conformance suite, and the suite catches backends that are wrong."""

import os

import attrs
import numpy as np
import pytest

from lqdsl.conic import Capabilities, ConicResult, ModelError, Status, list_backends
from lqdsl.conic.conformance import CASES, check_backend
from lqdsl_backends.clarabel import Clarabel

BACKENDS = [
    pytest.param(
        info.name,
        marks=pytest.mark.skipif(not info.availability.available, reason=str(info.availability.reason)),
    )
    for info in list_backends()
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_backend_conforms(backend, case):
    (outcome,) = check_backend(backend, [case])
    if outcome.verdict == "unsupported":
        pytest.skip(outcome.detail)
    assert outcome.verdict == "passed", outcome.detail


def altered(change, cones=True):
    """Clarabel, with its result passed through ``change(program, result)``."""

    class Altered(Clarabel):
        capabilities = Capabilities(second_order_cones=cones)

        def solve(self, program):
            return change(program, super().solve(program))

    return Altered()


def prints_from_c(program, result):
    os.write(1, b"banner")
    return result


def prints_from_python(program, result):
    print("banner")
    return result


def overwrites(program, result):
    program.b[0] += 1
    return result


@pytest.mark.parametrize(
    ("change", "case", "complaint"),
    [
        (lambda p, r: attrs.evolve(r, z=r.z * [-1, 1]), "dual_signs", "dual residual"),
        (lambda p, r: attrs.evolve(r, z=r.z * [1, -1]), "dual_signs", "dual cones"),
        (lambda p, r: attrs.evolve(r, x=r.x + 1e-6), "qp", "primal residual"),
        (lambda p, r: attrs.evolve(r, x=r.x * np.nan), "qp", "nan"),
        (lambda p, r: attrs.evolve(r, x=r.x[1:]), "qp", "x has shape (19,)"),
        (lambda p, r: attrs.evolve(r, x=None), "qp", "no x"),
        (lambda p, r: attrs.evolve(r, x=r.x - [0, 1], z=None), "dual_signs", "known x"),
        (lambda p, r: attrs.evolve(r, z=-r.z), "infeasible_qp", "b'z < 0"),
        (lambda p, r: attrs.evolve(r, z=r.z * [1, 0, 1]), "infeasible_qp", "A'z"),
        (lambda p, r: attrs.evolve(r, x=np.ones(2)), "unbounded_qp", "Px"),
        (lambda p, r: ConicResult(Status.FAILED, message="gave up"), "lp", "FAILED (gave up), not OPTIMAL"),
        (lambda p, r: Clarabel().solve(p), "iteration_limit", "of 1 allowed"),
        (lambda p, r: Clarabel().solve(p), "time_limit", "not LIMIT"),
        (lambda p, r: 1 / 0, "lp", "ZeroDivisionError"),
        (lambda p, r: r.x, "lp", "not a ConicResult"),
        (prints_from_c, "lp", "printed 'banner"),
        (prints_from_python, "lp", "printed 'banner"),
        (overwrites, "lp", "changed the program"),
    ],
)
def test_a_wrong_backend_fails(change, case, complaint):
    (outcome,) = check_backend(altered(change), [case])
    assert outcome.verdict == "failed"
    assert complaint in outcome.detail


def test_unsupported_is_not_failed_and_duals_are_optional():
    outcomes = check_backend(altered(lambda p, r: attrs.evolve(r, z=None), cones=False))
    expected = ["unsupported" if "cone" in case else "passed" for case in CASES]
    assert [outcome.verdict for outcome in outcomes] == expected


def test_an_unknown_case_lists_the_known_ones():
    with pytest.raises(ModelError, match=r"unknown conformance case 'sdp'.*lp, qp"):
        check_backend("clarabel", ["sdp"])
