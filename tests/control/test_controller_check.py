"""The controller's check stands alone: no solver's word, and no slip in the set-up, makes a plan guaranteed."""

import attrs
import numpy as np
import pytest
from sampled import BOX, CART, force, position, regulator, replayed, speed
from scipy import sparse

import lqdsl as lq
from lqdsl.check.controller import conditions
from lqdsl.check.controller.motion import stages_of
from lqdsl.conic import Capabilities, ConicResult, Status
from lqdsl.form.record import UnsuitedError
from lqdsl.numerics.piecewise import Piecewise
from lqdsl_backends.clarabel import Clarabel
from lqdsl_backends.daqp import Daqp


def spoiled(change, dense=True):
    """A backend whose x is passed through ``change``. A dense one serves only for the cheapest plan."""

    class Spoiled(Clarabel):
        capabilities = Capabilities(second_order_cones=True, dense=dense)

        def solve(self, program):
            result = super().solve(program)
            return ConicResult(Status.OPTIMAL, change(result.x)) if result.solved else result

    return Spoiled()


@pytest.mark.parametrize(
    "change",
    [np.zeros_like, lambda x: x * (1 - 1e-9), lambda x: 0.9 * x, lambda x: x * np.nan, lambda x: x + 1e30],
)
def test_a_wrong_answer_never_becomes_the_control(change):
    controller = lq.Controller(regulator(*BOX), backend=spoiled(change))
    (u,) = controller.step([-6, 0.95])
    assert controller.guaranteed
    assert abs(replayed(CART, [-6, 0.95], controller.plan())[1][..., 1:]).max() <= 1 + 1e-13
    assert u == pytest.approx(0.5, abs=1e-4)


def test_no_wrong_answer_breaks_an_inputs_limit_in_a_recovery():
    controller = lq.Controller(regulator(*BOX), recover=True, backend=spoiled(lambda x: 1.1 * x))
    assert -1 <= controller.step([-6, 1.3])[0] < -0.999
    controller = lq.Controller(regulator(*BOX), recover=True, backend=spoiled(lambda x: 1.1 * x, dense=False))
    assert abs(controller.step([-6, 1.3])[0]) <= 1
    assert not controller.guaranteed


def test_an_answer_that_the_equalities_cancel_is_not_taken():
    """Two periods and two equalities: the correction removes the whole answer, and leaves its rounding."""
    problem = regulator(hold=1, stops=[lq.Waypoint(2, [0, 0])])
    controller = lq.Controller(problem, backend=spoiled(lambda x: x + 1e11))
    controller.step([-1 / 3, 0.1])
    assert replayed(CART, [-1 / 3, 0.1], controller.plan())[1][-1, -1, :2] == pytest.approx([0, 0], abs=1e-12)


def test_a_backend_that_raises_or_is_cut_short_ends_only_that_step():
    changes = iter([lambda x: 1 / 0, lambda x: x[:3], lambda x: x])
    controller = lq.Controller(regulator(*BOX), backend=spoiled(lambda x: next(changes)(x)))
    for cause in ("ZeroDivisionError", "IndexError"):
        with pytest.raises(lq.SolverError, match=cause):
            controller.step([-6, 0.95])
    assert controller.step([-6, 0.95]) == pytest.approx([0.5], abs=1e-6)


def test_a_second_backend_takes_over_only_from_one_that_the_user_did_not_name(monkeypatch):
    class Failing:
        def solve(self, q, b):
            return ConicResult(Status.FAILED)

    monkeypatch.setattr(Daqp, "prepare", lambda self, program: Failing())
    for backend, formulation in ((None, "Controller"), ("daqp", "Certified")):
        controller = lq.Controller(regulator(*BOX), backend=backend)
        assert controller.step([-6, 0.95]) == pytest.approx([0.5], abs=1e-4)
        assert controller.plan().formulation.startswith(formulation)


def worst_passing(problem, system, measure):
    """The largest ``measure`` of [x; u] among random plans, each scaled up for as long as it passes the check."""
    planner, rng, worst = lq.Controller(problem)._later.planner, np.random.default_rng(0), -np.inf
    feedback, theta = planner.feedback, planner.record.places.declared
    for v in rng.normal(size=(40, feedback.J.shape[1])):
        low, high = 0.0, 100.0
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if planner.check.passes(feedback.plan(theta, middle * v)) else (low, middle)
            )
        samples = feedback.plan(theta, low * v)[: feedback.stages.size].reshape(-1, 3)[:-1, 2:]
        plan = type("Samples", (), {"samples": (feedback.stages.times, samples)})
        worst = max(worst, measure(*replayed(system, theta[1:3], plan, 101)).max())
    return worst


@pytest.mark.parametrize("negligible", [conditions.NEGLIGIBLE, 0.5])
def test_what_passes_keeps_its_limit_between_the_samples(monkeypatch, negligible):
    """That holds even if the conditions leave out terms that matter, since the check bounds those."""
    monkeypatch.setattr(conditions, "NEGLIGIBLE", negligible)
    spring = lq.System([[0, 1], [-9, 0]], [0, 9])
    limit = (1 + lq.t / 4) * abs(spring.x[0]) <= 1 + lq.t**2 / 8
    problem = regulator(limit, system=spring, cost=lq.Cost(Q=1, R=1), hold=0.5)
    excess = worst_passing(problem, spring, lambda t, paths: (1 + t / 4) * abs(paths[..., 0]) - 1 - t**2 / 8)
    assert -0.2 < excess <= 1e-12


def test_a_bound_that_is_tighter_at_one_instant_counts():
    dip = lq.Varying(lambda t: 0.2 if t == 1 else 1.0 + (t > 1), jumps=[1])
    controller = lq.Controller(regulator(speed <= dip, abs(force) <= 2))
    controller.step([-6, 0])
    assert controller.plan().formulation == "Controller"
    assert controller.plan().x(1)[1] == pytest.approx(0.2)


def test_a_flow_that_does_not_solve_the_dynamics_is_refused():
    problem = regulator(position <= 1, lq.PathConstraint(speed <= 1, during=(0.55, 2)))
    form, stages = problem.standard_form(), lq.Controller(problem)._record.stages
    states = stages.shapes[:, :, :2]
    assert (stages_of(form, stages.breaks, states).flows == stages.flows).all()
    other = attrs.evolve(form, dynamics=Piecewise.constant(form.dynamics.coefficients[0, 0] * (1 + 1e-8)))
    jumping = states.copy()
    jumping[6, 0, 0, 0] += 1e-8  # still a solution on its piece, but not the one that goes on from the last
    for declared, series in ((other, states), (form, states * (1 + 1e-8)), (form, jumping)):
        with pytest.raises(UnsuitedError, match="not found to rounding"):
            stages_of(declared, stages.breaks, series)


def test_pieces_that_pass_over_a_window_are_refused():
    record = lq.Controller(regulator())._record
    form = regulator(lq.PathConstraint(speed <= 1, during=(0.55, 2)))._template.form
    with pytest.raises(UnsuitedError, match="pass over"):
        conditions.conditions_of(form, record.stages, record.places)


def test_a_feedforward_cannot_move_the_states_of_a_plan():
    feedback = lq.Controller(regulator(*BOX))._later.planner.feedback
    theta = np.array([1, -3, 0.5, 1.0])
    feedback.rollout.steer(sparse.csr_array(np.ones(feedback.E.shape)), feedback.J)
    y = feedback.plan(theta, None)
    assert feedback.rollout.obeyed(y)
    y[9] += 1e-9
    assert not feedback.rollout.obeyed(y)
