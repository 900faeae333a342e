"""The conformance suite: programs with known answers, for any backend. It needs no test framework."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import attrs
import numpy as np
from scipy import sparse

from lqdsl.arrays import Floats
from lqdsl.conic.backend import Backend, BackendOptions
from lqdsl.conic.discovery import get_backend
from lqdsl.conic.program import Cones, ConicProgram
from lqdsl.conic.result import ConicResult, Status
from lqdsl.errors import ModelError

__all__ = ["CASES", "Outcome", "check_backend"]

# Certified bounds the optimum from a backend's duals, and needs them about this accurate.
_RESIDUAL = 1e-8
# The objective is flat at its minimum, so x and z are only good to the square root of the gap.
_DISTANCE = 1e-4
# A certificate or a ray may miss its equations by this share of the margin that it proves.
_DEFECT = 1e-6


@attrs.frozen
class Outcome:
    """How a backend did on one case.

    Attributes:
        case: One of ``CASES``.
        verdict: ``"unsupported"`` if the backend declares that it does not take the case.
        detail: Why it failed or is unsupported.
    """

    case: str
    verdict: Literal["passed", "failed", "unsupported"]
    detail: str = ""


@attrs.frozen(eq=False)
class _Case:
    """A program and its answer. ``x`` and ``z`` are given where they are unique."""

    program: ConicProgram
    status: Status = Status.OPTIMAL
    x: Floats | None = None
    z: Floats | None = None
    limits: dict[str, Any] = attrs.field(factory=dict)


class _NonconformingError(Exception):
    pass


def _small(P: Any, q: Any, A: Any, b: Any, cones: Cones) -> ConicProgram:
    return ConicProgram(np.diag(P), q, np.reshape(A, (len(b), len(q))), b, cones)


def _around(P: Any, A: Any, x: Floats, s: Floats, z: Floats, cones: Cones) -> _Case:
    """The program whose optimality conditions hold at a complementary (x, s, z)."""
    return _Case(ConicProgram(P, -(P @ x + A.T @ z), A, A @ x + s, cones), x=x, z=z)


def _planted(variables: int, rank: int, zero: int, active: int, sizes: tuple[int, ...] = ()) -> _Case:
    """A dense random program, with as many slack inequalities as active ones. Every third cone is slack."""
    rng = np.random.default_rng([variables, rank, zero, active])
    s = [np.zeros(zero + active), rng.uniform(0.5, 2, active)]
    z = [rng.normal(size=zero), rng.uniform(0.5, 2, active), np.zeros(active)]
    for index, size in enumerate(sizes):
        direction = rng.normal(size=size - 1)
        direction /= np.linalg.norm(direction)
        slack = index % 3 == 2
        s.append(np.r_[2.0 if slack else 1.0, direction] * rng.uniform(0.5, 2))
        z.append(np.r_[1.0, -direction] * (0.0 if slack else rng.uniform(0.5, 2)))
    cones = Cones(zero, 2 * active, sizes)
    factor = rng.normal(size=(rank, variables)) / np.sqrt(variables)
    A = rng.normal(size=(cones.rows, variables)) / np.sqrt(variables)
    return _around(factor.T @ factor, A, rng.normal(size=variables), np.concat(s), np.concat(z), cones)


def _repeated(case: _Case, copies: int) -> _Case:
    """The same QP with each row many times over, which leaves its duals free."""
    program, cones = case.program, case.program.cones
    rows = np.repeat(np.arange(program.rows), copies)
    repeated = Cones(copies * cones.zero, copies * cones.nonnegative)
    return _Case(ConicProgram(program.P, program.q, program.A[rows], program.b[rows], repeated), x=case.x)


def _nearly_parallel() -> _Case:
    """A polynomial under a ceiling at 200 close points, which it touches at one."""
    times = np.linspace(-1, 1, 200)
    A = np.polynomial.chebyshev.chebvander(times, 7)
    z = np.where(np.arange(times.size) == 120, 1.0, 0.0)
    case = _around(np.eye(8), A, np.linspace(1, -1, 8), (times - times[120]) ** 2, z, Cones(0, times.size))
    return attrs.evolve(case, z=None)


def _unstable_chain() -> _Case:
    """x' = 1.5 x + w over 120 stages, with bounds on x. The open loop grows by 1e21."""
    stages = 120
    rng = np.random.default_rng(stages)
    states = sparse.eye_array(stages + 1, 2 * stages + 1, format="csr")
    controls = sparse.eye_array(stages, 2 * stages + 1, k=stages + 1)
    A = sparse.vstack([states[:1], states[1:] - 1.5 * states[:-1] - controls, states[1:]], format="csr")
    active = np.arange(stages) % 5 == 4
    s = np.concat([np.zeros(stages + 1), np.where(active, 0.0, 1.0)])
    z = np.concat([rng.normal(size=stages + 1), np.where(active, 1.0, 0.0)])
    return _around(controls.T @ controls, A, rng.normal(size=2 * stages + 1), s, z, Cones(stages + 1, stages))


def _known(program: ConicProgram, x: Any = None, z: Any = None) -> _Case:
    return _Case(program, x=None if x is None else np.array(x), z=None if z is None else np.array(z))


_DISC = [[0, 0], [-1, 0], [0, -1]]  # with b = (r, 0, 0), the rows of ‖x‖ <= r

_CASES: dict[str, Callable[[], _Case]] = {
    "lp": lambda: _planted(12, 0, 4, 8),
    "qp": lambda: _planted(20, 30, 5, 6),
    "qp_semidefinite": lambda: _planted(20, 12, 5, 8),
    "no_constraints": lambda: _planted(6, 9, 0, 0),
    "equalities_only": lambda: _planted(10, 15, 4, 0),
    "inequalities_only": lambda: _planted(10, 15, 0, 4),
    "fixed_by_equalities": lambda: _known(
        _small([2, 0], [0, 1], [[1, 0], [1, 1], [0, 1]], [1, 3, 5], Cones(2, 1)), [1, 2], [-1, -1, 0]
    ),
    # The equality pushes x up and the inequality holds it down.
    "dual_signs": lambda: _known(
        _small([1, 1], [0, -3], [[1, 0], [0, 1]], [2, 1], Cones(1, 1)), [2, 1], [-2, 2]
    ),
    "empty_rows": lambda: _known(_small([1], [-2], [0, 0, 1], [0, 1, 1], Cones(1, 2)), [1]),
    "unused_variable": lambda: _known(_small([1, 0], [-2, 0], [1, 0], [1], Cones(0, 1)), z=[1]),
    "zero_objective": lambda: _known(_small([0, 0], [0, 0], [[1, 1], [-1, 0]], [1, -3], Cones(1, 1))),
    "redundant_equalities": lambda: _repeated(_planted(10, 15, 4, 0), 3),
    "redundant_inequalities": lambda: _repeated(_planted(10, 15, 2, 4), 4),
    "nearly_parallel_rows": _nearly_parallel,
    "no_interior": lambda: _known(_small([1, 1], [0, 0], [[1, 1], [-1, -1]], [2, -2], Cones(0, 2)), [1, 1]),
    "unstable_chain": _unstable_chain,
    "cone_linear_objective": lambda: _known(
        _small([0, 0], [3, 4], _DISC, [1, 0, 0], Cones(0, 0, [3])), [-0.6, -0.8], [5, 3, 4]
    ),
    "cone_large": lambda: _planted(30, 40, 5, 4, (25,)),
    "cones_small": lambda: _planted(40, 50, 3, 3, (3, 3, 4, 4, 3, 2) * 3),
    "cone_slack": lambda: _known(
        _small([1, 1], [-1, 0], _DISC, [5, 0, 0], Cones(0, 0, [3])), [1, 0], [0] * 3
    ),
    "cone_apex": lambda: _known(
        _small([0, 1, 1], [2, 1, -1], -np.eye(3), [0, 0, 0], Cones(0, 0, [3])), [0, 0, 0], [2, 1, -1]
    ),
    "cone_of_one_row": lambda: _known(_small([1], [1], [-1], [0], Cones(0, 0, [1])), [0], [1]),
    "infeasible_lp": lambda: _Case(_small([0], [1], [1, -1], [0, -1], Cones(0, 2)), Status.INFEASIBLE),
    "infeasible_qp": lambda: _Case(
        _small([1, 1], [0, 0], [[1, 1], [1, 0], [0, 1]], [3, 1, 1], Cones(1, 2)), Status.INFEASIBLE
    ),
    "infeasible_equalities": lambda: _Case(
        _small([1, 1], [0, 0], [[1, 1], [2, 2]], [1, 3], Cones(2)), Status.INFEASIBLE
    ),
    "infeasible_empty_row": lambda: _Case(_small([1], [0], [0], [-1], Cones(0, 1)), Status.INFEASIBLE),
    "infeasible_cone": lambda: _Case(
        _small([1, 2], [0, 0], [[-1, -1], *_DISC], [-1.5, 1, 0, 0], Cones(0, 1, [3])), Status.INFEASIBLE
    ),
    "unbounded_lp": lambda: _Case(_small([0, 0], [-1, 0], [1, -1], [1], Cones(0, 1)), Status.UNBOUNDED),
    "unbounded_qp": lambda: _Case(_small([1, 0], [0, -1], [1, -1], [1], Cones(0, 1)), Status.UNBOUNDED),
    "unbounded_no_constraints": lambda: _Case(_small([1, 0], [1, 1], [], [], Cones()), Status.UNBOUNDED),
    "unbounded_cone": lambda: _Case(
        _small([0, 0, 0], [1, 2, 1], -np.eye(3), [0, 0, 0], Cones(0, 0, [3])), Status.UNBOUNDED
    ),
    "iteration_limit": lambda: attrs.evolve(_planted(40, 20, 5, 25), limits={"max_iterations": 1}),
    "time_limit": lambda: attrs.evolve(_unstable_chain(), status=Status.LIMIT, limits={"time_limit": 1e-9}),
}

CASES: tuple[str, ...] = tuple(_CASES)
"""The names of the cases."""


def check_backend(backend: str | Backend, cases: Iterable[str] = CASES) -> list[Outcome]:
    """Run the conformance suite, or some of its cases.

    Every case also checks that the backend prints nothing and leaves the program as it was. Duals,
    certificates and rays are optional, but must be right where they are given.

    Args:
        backend: A registered name, or a backend object.
        cases: Names from ``CASES``.

    Raises:
        BackendUnavailableError: If the backend cannot run here.
    """
    names = [cases] if isinstance(cases, str) else list(cases)
    for name in names:
        if name not in _CASES:
            raise ModelError(f"unknown conformance case {name!r}; the known ones are: {', '.join(CASES)}")
    found = get_backend(backend)
    return [_outcome(found, name) for name in names]


def _outcome(backend: Backend, name: str) -> Outcome:
    case = _CASES[name]()
    if (refusal := backend.capabilities.refusal(case.program)) is not None:
        return Outcome(name, "unsupported", refusal)
    if case.limits:
        if not isinstance(backend, BackendOptions):
            return Outcome(name, "unsupported", "it takes no limits, as it is not a BackendOptions")
        try:
            backend = attrs.evolve(backend, **case.limits)
        except ModelError as error:
            return Outcome(name, "unsupported", str(error))
    try:
        with _silence():
            result = backend.solve(case.program)
        _require(_same(case.program, _CASES[name]().program), "it changed the program")
        _check(case, result)
    except _NonconformingError as error:
        return Outcome(name, "failed", str(error))
    except Exception as error:
        return Outcome(name, "failed", f"it raised {type(error).__name__}: {error}")
    return Outcome(name, "passed")


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """Require that nothing is written, by Python or straight to the file descriptors."""
    sys.stdout.flush()
    sys.stderr.flush()
    with tempfile.TemporaryFile("w+", errors="replace") as sink:
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        try:
            for descriptor in saved:
                os.dup2(sink.fileno(), descriptor)
            with contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink):
                yield
        finally:
            for descriptor, copy in saved.items():
                os.dup2(copy, descriptor)
                os.close(copy)
        sink.seek(0)
        printed = sink.read()
    _require(not printed, f"it printed {printed[:200]!r}")


def _same(one: ConicProgram, other: ConicProgram) -> bool:
    matrices = (one.P != other.P).nnz + (one.A != other.A).nnz == 0
    return matrices and np.array_equal(one.q, other.q) and np.array_equal(one.b, other.b)


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise _NonconformingError(complaint)


def _within(what: str, values: Floats | float, bound: float) -> None:
    worst = float(np.abs(values).max(initial=0.0))
    _require(worst <= bound, f"{what} is {worst:.1e}, above {bound:.1e}")


def _check(case: _Case, result: ConicResult) -> None:
    _require(isinstance(result, ConicResult), f"it returned a {type(result).__name__}, not a ConicResult")
    program, x, z = case.program, result.x, result.z
    for name, vector, size in (("x", x, program.variables), ("z", z, program.rows)):
        if vector is not None:
            _require(vector.shape == (size,), f"{name} has shape {vector.shape}, not ({size},)")
    if case.limits and result.status is Status.LIMIT:
        _require(x is None and z is None, "it gave vectors with the status LIMIT")
        return
    allowed = case.limits.get("max_iterations", result.iterations)
    _require(result.iterations <= allowed, f"it took {result.iterations} iterations of {allowed} allowed")
    _require(
        result.status is case.status,
        f"the status is {result.status.name} ({result.message}), not {case.status.name}",
    )
    if case.status is Status.OPTIMAL:
        _check_optimum(case, x, z)
    elif case.status is Status.INFEASIBLE and z is not None:
        margin = -float(program.b @ z)
        _require(margin > 0, "the certificate does not have b'z < 0")
        _within("the certificate's A'z", program.A.T @ z, _DEFECT * margin)
        _within("the certificate's distance from the cones", program.cones.clip_dual(z) - z, _DEFECT * margin)
    elif case.status is Status.UNBOUNDED and x is not None:
        margin = -float(program.q @ x)
        _require(margin > 0, "the ray does not have q'x < 0")
        _within("the ray's Px", program.P @ x, _DEFECT * margin)
        _within(
            "the ray's distance from the cones", program.cones.violation(-(program.A @ x)), _DEFECT * margin
        )


def _check_optimum(case: _Case, x: Floats | None, z: Floats | None) -> None:
    if x is None:
        raise _NonconformingError("it gave no x")
    program = case.program
    slack = program.b - program.A @ x
    bound = _RESIDUAL * max(1.0, np.abs(program.q).max(), np.abs(program.b).max(initial=0.0))
    gap = _RESIDUAL * max(1.0, abs(program.objective(x)))
    _within("the primal residual", program.cones.violation(slack), bound)
    if case.x is not None:
        _within("the distance from the known x", x - case.x, _DISTANCE)
        _within("the error of the objective", program.objective(x) - program.objective(case.x), gap)
    if z is not None:
        _within("the distance of z from the dual cones", program.cones.clip_dual(z) - z, bound)
        _within("the dual residual Px + q + A'z", program.P @ x + program.q + program.A.T @ z, bound)
        _within("the complementarity s'z", float(slack @ z), gap)
        if case.z is not None:
            _within("the distance from the known z", z - case.z, _DISTANCE * max(1.0, np.abs(case.z).sum()))
