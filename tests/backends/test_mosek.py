"""The Fusion model, without a licence: Clarabel solves the task that is read back from it.

That tests the translation and the way back. MOSEK's optimiser itself runs in the conformance suite only.
"""

import numpy as np
import pytest
from reference import REFERENCES
from scipy import sparse

import lqdsl as lq
from lqdsl.conic import BackendUnavailableError, Cones, ConicProgram, ModelError, Status, get_backend
from lqdsl.conic.conformance import CASES, check_backend
from lqdsl_backends.clarabel import Clarabel
from lqdsl_backends.mosek import Mosek

mosek = pytest.importorskip("mosek")
fusion = pytest.importorskip("mosek.fusion")

ITR = mosek.soltype.itr
# The point of the unit disc nearest to (3, 4, 0), with x[2] = 1 and x[0] <= 0.28.
PROGRAM = ConicProgram(
    np.eye(3),
    [-3, -4, 0],
    [[0, 0, 1], [1, 0, 0], [0, 0, 0], [-1, 0, 0], [0, -1, 0]],
    [1, 0.28, 1, 0, 0],
    Cones(1, 1, [3]),
)


def matrix(triplets, shape):
    rows, columns, values = map(np.array, triplets)
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def read_back(task):
    """The task as a program without Fusion's variable that is fixed at 1, and the cones' rotation."""
    n, m, conic = task.getnumvar(), task.getnumcon(), task.getaccntot()
    keys, lower, upper = task.getvarboundslice(0, n)
    assert list(keys) == [mosek.boundkey.fx] + [mosek.boundkey.fr] * (n - 1)
    assert lower[0] == upper[0] == 1
    assert task.getobjsense() == mosek.objsense.minimize
    keys, lower, _ = task.getconboundslice(0, m) if m else ([], [], [])
    zero = list(keys).count(mosek.boundkey.fx)
    assert list(keys) == [mosek.boundkey.fx] * zero + [mosek.boundkey.lo] * (m - zero)

    rows, constants = [matrix(task.getatrip(), (m, n))], [-np.array(lower)]
    sizes, rotation = [], sparse.eye_array(conic, format="lil")
    for cone in range(task.getnumacc()):
        kind, first = task.getdomaintype(task.getaccdomain(cone)), sum(sizes)
        sizes.append(task.getaccn(cone))
        assert not any(task.getaccb(cone))
        if kind == mosek.domaintype.rquadratic_cone:
            rotation[first : first + 2, first : first + 2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        else:
            assert kind == mosek.domaintype.quadratic_cone
    if conic:
        rows.append(rotation @ matrix(task.getaccftrip(), (conic, n)))
        constants.append(rotation @ np.array(task.getaccgvector()))
    F = sparse.vstack(rows, format="csr")
    b = np.concatenate(constants) + F[:, [0]].toarray().ravel()
    cones = Cones(zero, m - zero, sizes)
    return ConicProgram(
        sparse.csr_array((n - 1, n - 1)), np.array(task.getc())[1:], -F[:, 1:], b, cones
    ), rotation


def solve_with_clarabel(model, tolerance=1e-11):
    """Stands in for ``Model.solve``: writes Clarabel's solution into the task, in MOSEK's conventions."""
    task = model.getTask()
    if not model.hasVariable("x"):  # the availability check
        return
    program, rotation = read_back(task)
    result = Clarabel(tolerance=tolerance).solve(program)
    n, m = task.getnumvar(), task.getnumcon()
    x = np.r_[float(result.solved), np.zeros(n - 1) if result.x is None else result.x]
    z = np.zeros(program.rows) if result.z is None else result.z
    y, doty = z[:m], rotation @ z[m:]
    A = matrix(task.getatrip(), (m, n))
    reduced = np.array(task.getc()) - A.T @ y
    if doty.size:
        reduced -= matrix(task.getaccftrip(), (doty.size, n)).T @ doty
    fixed = np.r_[reduced[0], np.zeros(n - 1)]
    rows, columns = [mosek.stakey.supbas] * m, [mosek.stakey.supbas] * n
    signed = [np.maximum(part, 0) for part in (y, -y, fixed, -fixed)]
    task.putsolutionnew(ITR, rows, columns, None, A @ x, x, y, *signed, np.zeros(n), doty)
    if result.solved:
        # MOSEK's own arithmetic confirms that these are its duals: no gap and no violation.
        assert task.getdualobj(ITR) == pytest.approx(task.getprimalobj(ITR), rel=1e-6, abs=1e-6)
        info = task.getsolutioninfonew(ITR)  # the two objectives, each followed by its violations
        assert max(info[1:8] + info[9:]) < 1e-6 * max(1, np.abs(z).max(initial=0))
    statuses = {Status.INFEASIBLE: "prim_infeas_cer", Status.UNBOUNDED: "dual_infeas_cer"}
    task.planted = getattr(mosek.solsta, statuses.get(result.status, "optimal"))


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr(fusion.Model, "solve", solve_with_clarabel)
    monkeypatch.setattr(mosek.Task, "getsolsta", lambda task, which: task.planted)


@pytest.mark.parametrize("case", [case for case in CASES if not case.endswith("_limit")])
def test_translation_conforms(stand_in, case):
    (outcome,) = check_backend(Mosek(), [case])
    assert outcome.verdict == "passed", outcome.detail


@pytest.mark.parametrize(
    "formulation",
    [lq.SOC(200, norm_weight=100), lq.Discretized(200), lq.EpsilonTightened(200, eps=0.5)],
    ids=repr,
)
def test_the_pendulum_read_back_from_fusion_has_the_same_cost(stand_in, formulation):
    problem = REFERENCES["pendulum"].plain.declare()
    program = problem.compile(formulation).program
    with Mosek().model(program) as model:
        task, _ = read_back(model.getTask())
    optimum = program.objective(Clarabel().solve(program).x)
    assert task.objective(Clarabel().solve(task).x) == pytest.approx(optimum, rel=1e-6)
    expected = problem.solve(formulation, backend="clarabel").cost
    assert problem.solve(formulation, backend="mosek").cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["bryson_denham_arc", "bryson_denham_touch", "pendulum"])
def test_rough_answers_are_finished_well_enough_to_certify(stand_in, monkeypatch, name):
    monkeypatch.setattr(fusion.Model, "solve", lambda model: solve_with_clarabel(model, 1e-8))
    solution = REFERENCES[name].plain.declare().solve(backend="mosek")
    assert solution.guaranteed
    assert solution.cost == pytest.approx(REFERENCES[name].optimum, rel=2e-6)


def test_a_rough_answer_with_cones_is_finished_through_qps(stand_in, monkeypatch):
    def solve(model):
        solve_with_clarabel(model)
        if model.getTask().getnumacc() > 1:  # a cone beside that of the objective
            model.getTask().putxx(ITR, [np.nan] * model.getTask().getnumvar())

    monkeypatch.setattr(fusion.Model, "solve", solve)
    assert Mosek().solve(PROGRAM).x == pytest.approx([0.28, 0.96, 1], abs=1e-8)


@pytest.mark.parametrize("claim", ["prim_infeas_cer", "dual_infeas_cer"])
def test_a_claim_whose_evidence_fails_is_a_failure(stand_in, monkeypatch, claim):
    monkeypatch.setattr(mosek.Task, "getsolsta", lambda task, which: getattr(mosek.solsta, claim))
    result = Mosek().solve(PROGRAM)
    assert (result.status, result.x, result.z) == (Status.FAILED, None, None)


def test_the_model_holds_the_program():
    with Mosek().model(PROGRAM) as model:
        assert model.getVariable("x").getSize() == 3
        program, _ = read_back(model.getTask())
    assert program.cones == Cones(1, 1, [3, 5])
    x = Clarabel().solve(program).x
    assert x[:3] == pytest.approx([0.28, 0.96, 1], abs=1e-7)
    assert program.objective(x) == pytest.approx(1 - 3 * 0.28 - 4 * 0.96, abs=1e-7)


def test_options_reach_the_task():
    backend = Mosek(tolerance=1e-7, time_limit=3, max_iterations=12, options={"intpntCoTolRelGap": 1e-5})
    with backend.model(PROGRAM) as model:
        task = model.getTask()
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_pfeas) == 1e-7
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap) == 1e-5
        assert task.getdouparam(mosek.dparam.optimizer_max_time) == 3
        assert task.getintparam(mosek.iparam.intpnt_max_iterations) == 12


@pytest.mark.parametrize("options", [{"nonsense": 1}, {"numThreads": -3}, {"numThreads": "many"}])
def test_a_wrong_option_is_refused(options):
    with pytest.raises(ModelError, match=f"cannot set option '{next(iter(options))}'"):
        Mosek(options=options).model(PROGRAM)


@pytest.mark.parametrize("code", ["trm_max_iterations", "trm_max_time"])
def test_a_limit_is_reported(stand_in, monkeypatch, code):
    ending = {mosek.iinfitem.optimize_response: int(getattr(mosek.rescode, code))}
    monkeypatch.setattr(mosek.Task, "getintinf", lambda task, item: ending.get(item, 7))
    result = Mosek().solve(PROGRAM)
    assert (result.status, result.x, result.iterations) == (Status.LIMIT, None, 7)
    assert code in result.message


def test_a_wrong_optimum_is_not_passed_on(stand_in, monkeypatch):
    monkeypatch.setattr(mosek.Task, "getxx", lambda task, which: [np.nan] * task.getnumvar())
    assert Mosek().solve(PROGRAM).status is Status.FAILED


def test_a_missing_licence_gives_the_remedy(monkeypatch):
    def refuse(model):
        raise fusion.OptimizeError("rescode.err_missing_license_file(1008): License cannot be located.")

    monkeypatch.setattr(fusion.Model, "solve", refuse)
    for call in (lambda: get_backend("mosek"), lambda: Mosek().solve(PROGRAM)):
        with pytest.raises(BackendUnavailableError, match=r"no valid licence.*MOSEKLM_LICENSE_FILE"):
            call()
