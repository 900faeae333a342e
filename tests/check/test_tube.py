"""The retreats of a tube, against pulses that are sent through the loop one by one."""

import numpy as np
import pytest
from scipy.linalg import expm

import lqdsl as lq
from lqdsl.check.tube import Tube
from lqdsl.form.uncertainty import TubeChoice

STEPS, HORIZON = 1000, 2.0
TIMES = np.linspace(0, HORIZON, STEPS + 1)
cart = lq.System([[0, 1], [0, 0]], [0, 1])
swaying = lq.System(lambda t: [[0, 1], [-9 - 4 * np.sin(3 * t), 0]], lambda t: [0, 1 + t / 4])
spring = lq.System([[0, 1], [-160, 0]], [0, 1])
PUSH, BOTH = lq.Disturbance([0, 1], 0.1), lq.Disturbance([[0.2, 0], [1, 2]], [0.1, 0.05])
BALL = lq.Disturbance([[0.3, 0], [0, 1]], 0.1, ball=True)
GROWING = lq.Disturbance(lambda t: [np.cos(2 * t), 1], lq.table([0, 0.75, 2], [0, 0.1, 0.02]))
LOOPS = {
    "ringing": (cart, [PUSH], [60, 2], None),
    "a box and a ball": (cart, [BOTH, BALL], [20, 2], None),
    "time-varying": (swaying, [GROWING], [10, 1], None),
    "held": (cart, [BOTH], [20, 4], 0.1),
    "held, with a ball": (swaying, [BALL], [3, 2], [0.3, 0.5, 1.2]),
    "ringing within a period": (spring, [PUSH], [10, 1], 0.5),
    "late by part of a period": (cart, [PUSH], [9, 5], lq.Hold(0.1, delay=0.03)),
    "late by two periods": (cart, [PUSH], [3, 3], lq.Hold(0.1, delay=0.2)),
}


def posed(system, disturbances, K, hold, constraints=(), waypoints=()):
    options = {"disturbances": disturbances, "feedback": K, "hold": hold, "constraints": constraints}
    waypoints = [lq.Waypoint(0, [0, 0]), *waypoints]
    return lq.Problem(
        system, horizon=HORIZON, cost=lq.Cost(R=1), waypoints=waypoints, **options
    ).standard_form()


def tube_of(form, accuracy=1e-8, focus=None):
    return Tube(form, TubeChoice(form.feedback, accuracy, focus))


def pulses(form):
    """At each time, the error of [x; u] that a unit pulse in the middle of each step leaves: (3, steps, columns)."""
    h, K, hold = HORIZON / STEPS, form.feedback[:1], form.hold
    E = np.concatenate([item.matrix(TIMES[:-1] + h / 2) for item in form.disturbances], axis=2)
    samples = [] if hold is None else np.rint(hold.times[:-1] / h)
    z, sent = np.zeros((3, STEPS * E.shape[2])), {}
    plant = form.dynamics(TIMES[:-1] + h / 2)[..., :3]
    slopes = np.pad(
        plant if hold else np.pad(plant @ np.vstack([np.eye(2), -K]), ((0, 0), (0, 0), (0, 1))),
        ((0, 0), (0, 1), (0, 0)),
    )
    for step, half in enumerate([*expm(slopes * h / 2), None]):
        if step in samples:
            sent[step + round(hold.delay / h)] = -K[0] @ z[:2]
        z[2] = (sent.get(step, z[2]) if step < STEPS else z[2]) if hold else -K[0] @ z[:2]
        yield z.reshape(3, STEPS, -1)
        if half is not None:
            z = half @ z
            z.reshape(3, STEPS, -1)[:2, step] += h * E[step]
            z = half @ z


def worst(form, response):
    total, first = 0.0, 0
    for item in form.disturbances:
        own, first = response[:, first : first + item.matrix.shape[1]], first + item.matrix.shape[1]
        total += np.linalg.norm(own, axis=1).sum() if item.ball else abs(own).sum()
    return total


@pytest.mark.parametrize("name", LOOPS)
def test_both_bounds_meet_the_worst_case(name):
    system = LOOPS[name][0]
    turning = lq.PathConstraint((1 - lq.t) * system.x[0] + system.x[1] <= 9, name="turning")
    limits = [
        lq.PathConstraint(abs(system.x[1]) <= 9, name="speed"),
        lq.PathConstraint(system.u <= 9, name="force"),
        turning,
    ]
    form = posed(*LOOPS[name], limits)
    tight, rough = tube_of(form), tube_of(form, focus=())
    for step, errors in enumerate(pulses(form)):
        if step % 126 == 0 or step in (500, STEPS):
            t = np.array(TIMES[step] + 1e-13)
            for limit, row in (("speed", [0, 1, 0]), ("force", [0, 0, 1]), ("turning", [1 - t, 1, 0])):
                lower, upper = tight.paths[limit](t)[:, 0]
                assert upper == pytest.approx(worst(form, np.tensordot(row, errors, 1)), rel=4e-4, abs=4e-6)
                assert -1e-16 <= upper - lower <= 1e-7 * max(upper, 0.01)
                below, above = rough.paths[limit](t)[:, 0]
                assert below <= upper + 1e-14
                assert lower <= above + 1e-14


@pytest.mark.parametrize("name", ["ringing", "time-varying", "late by part of a period"])
def test_waypoints_links_and_integrals_retreat_unless_they_are_equalities(name):
    (p, v), (f,) = LOOPS[name][0].x, LOOPS[name][0].u
    waypoints = [
        lq.Waypoint(1.5, p <= 1, name="gate"),
        lq.Link(p.at(2) - v.at(0.5) <= 1, "link"),
        lq.Waypoint(2, v == 0),
    ]
    form = posed(
        *LOOPS[name], [lq.IntegralConstraint(f + p, upper=1, during=(0.5, 1.5), name="sum")], waypoints
    )
    points, seen, total = tube_of(form).points, {}, 0.0
    for step, errors in enumerate(pulses(form)):
        seen |= {step: errors.copy()} if step % 250 == 0 else {}
        total += (250 <= step < 750) * (errors[0] + errors[2]) * HORIZON / STEPS
    assert set(points) == {"gate", "link", "sum"}
    assert points["gate"] == pytest.approx(worst(form, seen[750][0]), rel=4e-4)
    assert points["link"] == pytest.approx(worst(form, seen[1000][0] - seen[250][1]), rel=4e-4)
    assert points["sum"] == pytest.approx(worst(form, total), rel=1e-2)


def test_a_held_rate_is_the_step_between_two_corrections():
    form = posed(*LOOPS["held"], [lq.PathConstraint(lq.rate(cart.u) <= 9, name="rate")])
    corrections = [errors[2].copy() for errors in pulses(posed(*LOOPS["held"]))][::50]
    exact = [worst(form, (corrections[k] - corrections[k - 1]) / 0.1) for k in range(1, 20)]
    assert tube_of(form).paths["rate"](0.15 + 0.1 * np.arange(19))[:, 1, 0] == pytest.approx(exact, rel=4e-4)


def test_a_norm_retreats_by_at_least_the_longest_error():
    form = posed(*LOOPS["a box and a ball"], [lq.PathConstraint(lq.norm(cart.x) <= 9, name="ball")])
    *_, errors = pulses(form)
    angles = np.linspace(0, np.pi, 30)
    longest = max(worst(form, np.cos(angle) * errors[0] + np.sin(angle) * errors[1]) for angle in angles)
    tube = tube_of(form)
    assert longest <= tube.paths["ball"](np.array(HORIZON))[1, 0] <= 1.42 * longest
    assert "norm in 'ball'" in tube.assumptions[1]


@pytest.mark.parametrize("gain", [1e-3, 2, 1e6])
def test_the_closed_form_lies_between_the_bounds(gain):
    lag = lq.System(0, 1)
    options = {"disturbances": [lq.Disturbance(1, 0.2)], "feedback": gain, "constraints": [lag.x <= 1]}
    form = lq.Problem(lag, horizon=HORIZON, cost=lq.Cost(R=1), **options).standard_form()
    times, tube = np.geomspace(1e-3, HORIZON, 50), tube_of(form)
    exact = -0.2 * np.expm1(-gain * times) / gain
    for safe, sign in ((True, 1), (False, -1)):
        (path,) = tube.tightened(safe=safe).paths
        for rows in (path.rows, path.exact):
            assert (sign * (rows(times)[:, 0, -1] + 1 - exact) >= -1e-14).all()
            assert rows(times)[:, 0, -1] + 1 == pytest.approx(exact, rel=1e-7)


def test_a_normal_that_jumps_keeps_its_own_retreat_at_that_instant():
    limit = lq.PathConstraint.from_matrices(C=lambda t: [0, 1 if t <= 1 else 0.1], upper=1)
    (path,) = tube_of(posed(cart, [PUSH], 0, None, [limit])).tightened(safe=True).paths
    times = np.array([1.0, np.nextafter(1, 2)])
    assert path.exact(times)[:, 0, -1] + 1 == pytest.approx([0.1, 0.01])


@pytest.mark.parametrize(
    ("hold", "limit", "words"),
    [
        (lq.Hold(0.1, order=1), cart.u <= 1, "Hold of order 1"),
        (None, lq.rate(lq.rate(cart.u)) <= 1, "rate of the input 'u0'"),
        (None, lq.IntegralConstraint(cart.u[0] ** 2, upper=1, name="energy"), "IntegralConstraint 'energy'"),
    ],
)
def test_what_a_tube_cannot_cover_is_refused(hold, limit, words):
    with pytest.raises(lq.ModelError, match=words):
        tube_of(posed(cart, [PUSH], [1, 1], hold, [limit]))
    tube_of(posed(cart, [PUSH], 0, hold, [limit]))
