"""Declaring disturbances, a feedback, a sensor and a delay."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lqdsl as lq

cart = lq.System([[0, 1], [0, 0]], [0, 1], states=["position", "speed"], inputs=["force"])
position, speed = cart.x
WIND = lq.Disturbance([0, 1], 0.1, name="wind")


def posed(horizon=2, **options):
    options = {"cost": lq.Cost(Q=1, R=1), "waypoints": [lq.Waypoint(0, [1, 0])]} | options
    return lq.Problem(cart, horizon=horizon, **options)


def test_the_bounds_are_folded_into_the_matrix():
    gusts = lq.Disturbance([[1, 0], [2, 3]], [0.5, 2])
    growing = lq.Disturbance(lambda t: [0, np.cos(t)], 1 + lq.t, ball=True)
    first, second = posed(disturbances=[gusts, growing]).standard_form().disturbances
    assert (first.name, first.ball, second.ball) == ("disturbance 0", False, True)
    assert first.matrix(np.array(1.0)).tolist() == [[0.5, 0], [1, 6]]
    assert second.matrix(np.array(1.0)) == pytest.approx(np.array([[0], [2 * np.cos(1)]]))


def test_labels_are_matched_with_the_names():
    form = posed(
        disturbances=lq.Disturbance(pd.Series({"speed": 1, "position": 0}), 2),
        feedback={"speed": 3, "position": 4},
        sensor=lq.Sensor(cart.x, {"speed": 0.2, "position": 0.1}, start_error={"speed": 2, "position": 1}),
    ).standard_form()
    assert form.disturbances[0].matrix.coefficients.ravel().tolist() == [0, 2]
    assert form.feedback.tolist() == [[4, 3]]
    assert (form.sensor.noise.tolist(), form.sensor.start_error.tolist()) == ([0.1, 0.2], [1, 2])


def test_variables_and_rates_are_out_of_reach():
    limits = [position <= lq.Variable("top"), abs(lq.rate(cart.u)) <= 1]
    sensor = lq.Sensor([position, position + speed], 0.1, gain=np.eye(2))
    form = posed(constraints=limits, disturbances=[WIND], feedback=[1, 2], sensor=sensor).standard_form()
    assert form.feedback.tolist() == [[1, 2, 0], [0, 0, 0]]
    assert form.disturbances[0].matrix.shape == (3, 1)
    assert form.sensor.rows.tolist() == [[1, 0, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0]]
    assert form.sensor.gain.shape == (3, 2)


def test_copies_keep_them():
    problem = posed(disturbances=[WIND], feedback=0, sensor=lq.Sensor(position), hold=lq.Hold(0.5, delay=0.1))
    form = pickle.loads(pickle.dumps(problem)).tightened(0.1).standard_form()
    assert (form.disturbances[0].name, form.sensor.labels, form.hold.delay) == ("wind", ("position",), 0.1)
    assert not form.feedback.any()


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: lq.Disturbance([0, 1], -1, name="wind"), "'wind': the bound must not be negative"),
        (lambda: lq.Disturbance([0, 1], np.inf), "infinite"),
        (lambda: lq.Disturbance([0, 1], lq.Parameter("gust", 1)), "gust.*Parameter"),
        (lambda: lq.Disturbance([0, 1], 1, ball="yes"), "True or False"),
        (lambda: posed(disturbances=[lq.Disturbance([0, 1], 1 - lq.t)]), "must not be negative"),
        (lambda: posed(disturbances=[lq.Disturbance([0, 1, 0], 1)]), r"E must have shape \(2, k\)"),
        (lambda: posed(disturbances=[lq.Disturbance([0, 1], [1, 2])]), "one for each column"),
        (lambda: posed(disturbances=[lq.Disturbance(np.eye(2), [1, 2], ball=True)]), "one number"),
        (lambda: posed(disturbances=[WIND, WIND]), "duplicate name 'wind'"),
        (lambda: posed(disturbances=[0.1]), "must be a Disturbance"),
        (lambda: posed(np.inf, disturbances=[lq.Disturbance([0, 1], lq.t)]), "constant"),
        (lambda: posed(feedback=2), r"feedback must be 0 or have shape \(1, 2\)"),
        (lambda: posed(feedback=[[1], [2]]), r"shape \(1, 2\)"),
        (lambda: posed(feedback=lambda t: [t, 1]), "must be constant"),
        (lambda: posed(sensor=position), "must be one Sensor"),
        (lambda: lq.Sensor(position, -1), "noise must not be negative"),
        (lambda: lq.Sensor([1, 0]), "expression of the state"),
        (lambda: lq.Sensor(lq.t * position), "constant combination"),
        (lambda: posed(sensor=lq.Sensor(cart.u)), "involves no state"),
        (lambda: posed(sensor=lq.Sensor(position, [1, 2])), "one for each measured entry"),
        (lambda: posed(sensor=lq.Sensor(position, start_error=[1, 2, 3])), "one for each state"),
        (lambda: posed(sensor=lq.Sensor(position, gain=np.eye(2))), r"shape \(2, 1\)"),
        (lambda: lq.Hold(0.1, delay=-0.1), "delay must not be negative"),
        (lambda: lq.Hold(0.1, order=1, delay=0.1), "order 0"),
        (lambda: posed(hold=lq.Hold(0.1, delay=2)), "no control would arrive"),
        (lambda: posed(disturbances=[WIND]).kernel(), "kernel cannot take Disturbance 'wind'"),
        (lambda: posed(disturbances=[WIND]).solve(lq.SOC(20)), "SOC cannot take Disturbance 'wind'"),
        (lambda: lq.check_hypotheses(posed(sensor=lq.Sensor(position))), "cannot take a Sensor"),
    ],
)
def test_bad_input_is_named(declare, words):
    with pytest.raises(lq.ModelError, match=words):
        declare()
