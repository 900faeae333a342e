"""What people type before they read the manual works, or says what to type."""

import datetime
import warnings
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import lqdsl as lq

CART = lq.System([[0, 1], [0, 0]], [0, 1], states=["p", "v"], inputs=["f"])
x, (p, v), (f,) = CART.x, CART.x, CART.u
ENDS = [lq.Waypoint(0, [0, 0]), lq.Waypoint(2, [1, 0])]
BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")


def move(constraints=(), waypoints=ENDS):
    cost = lq.Cost.integral(CART.u.T @ np.eye(1) @ CART.u)
    return lq.Problem(CART, horizon=2, cost=cost, waypoints=waypoints, constraints=constraints)


@pytest.mark.parametrize(
    "constraints",
    [
        v <= 0.65,
        [(v >= 0) & (v <= 0.65)],
        [lq.PathConstraint([v >= 0, abs(f) <= 9, v <= 0.65], during=np.array([[0, 2]]))],
        [(lq.norm(x) <= 9) & (v <= 0.65)],
    ],
)
def test_relations_join_and_stand_alone(constraints):
    # The force falls linearly to 0 over a time s, in which the cart covers 2/3 of 0.65 s.
    s = 1.5 * (2 - 1 / 0.65)
    assert move(constraints).solve().cost == pytest.approx(8 * 0.65**2 / (3 * s), rel=2e-6)


def test_relations_of_different_senses_become_a_declaration_each():
    goal = lq.Waypoint(2, (p >= 1) & (v == 0), name="goal")
    problem = move(waypoints=[ENDS[0], goal, (v.at(2) == v.at(0)) & (p.at(1) <= p.at(2))])
    assert [item.name for item in problem.waypoints[1:3]] == ["goal: p >= 1", "goal: v == 0"]
    assert problem.solve().cost == pytest.approx(1.5, rel=1e-6)


HOURS = pd.date_range("2026-01-05", periods=3, freq="h")
SPRING = pd.date_range("2026-03-29 01:00", periods=3, freq="h", tz=BERLIN)  # 01:00, 03:00, 04:00
AUTUMN = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz=BERLIN)  # 01:00, 02:00, 02:00


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 2],
        HOURS,
        HOURS.to_numpy(),
        HOURS.to_period(),
        HOURS - HOURS[0],
        (HOURS - HOURS[0]).to_numpy(),
        [datetime.timedelta(hours=k) for k in range(3)],
        SPRING,
        AUTUMN,
        list(SPRING.to_pydatetime()),
        list(AUTUMN.to_pydatetime()),
        [str(stamp) for stamp in AUTUMN],
    ],
)
def test_three_hours_in_any_form(times):
    series = pd.Series([1.0, 2, 4], pd.Index(times, dtype=object) if isinstance(times, list) else times)
    tables = [
        lq.table(series, unit="h"),
        lq.table(series[::-1], unit="h"),
        lq.table(times, [1, 2, 4], unit="h"),
    ]
    tables.append(lq.table(pd.Series(times), pd.Series([1, 2, 4])[::-1], unit="h"))
    assert [[table(t) for t in (0.5, 1.5, 3)] for table in tables] == [[1.5, 3, 4]] * 4


@pytest.mark.parametrize(
    ("times", "options", "time"),
    [
        (HOURS, {"unit": "s"}, 3600),
        (HOURS, {"unit": "min", "origin": "2026-01-04 23:00"}, 120),
        (HOURS, {"unit": "d", "origin": datetime.date(2026, 1, 4)}, 25 / 24),
        (SPRING, {"unit": "h", "origin": "2026-03-29 00:00"}, 2),
        (SPRING, {"unit": "h", "origin": pd.Timestamp("2026-03-29 00:00", tz="UTC")}, 1),
        (pd.to_timedelta([5, 6, 7], "h"), {"unit": "h"}, 6),
        ([5, 6, 7], {"origin": 5}, 1),
    ],
)
def test_units_and_origins(times, options, time):
    assert lq.table(pd.Series([1, 2, 4], times), **options)(time) == pytest.approx(2)


def test_tables_that_keep_different_times_or_end_early_warn():
    def limits(*tables):
        return move([v <= table for table in tables])

    early, late = (pd.Series(1.0, HOURS + pd.Timedelta(hours=shift)) for shift in (0, 1))
    with pytest.warns(UserWarning, match="from 2026-01-05 00:00:00;.*from 2026-01-05 01:00:00"):
        limits(lq.table(early, unit="h"), lq.table(late, unit="h"))
    with pytest.warns(UserWarning, match="last value is held until t = 2"):
        limits(lq.table(early, unit="d"))
    with warnings.catch_warnings(action="error"):
        limits(lq.table(early[:2], unit="h"), lq.table(late, unit="h", origin=HOURS[0]))


def test_short_spellings_of_a_table():
    held = [
        lq.table([0, 1], [1, 2], "hold"),
        lq.table(pd.Series([1, 2]), "hold"),
        lq.table({0: 1, 1: 2}, "hold"),
    ]
    assert [table(0.5) for table in held] == [1, 1, 1]
    assert lq.table(np.array([[0, 1, 2]]), np.array([[1, 2, 3]]))(0.5) == 1.5
    assert lq.table(np.array([[0], [1], [2]]), [1, 2, 3])(0.5) == 1.5


REFUSED = [
    (lambda: lq.table(pd.Series([1, 2, 3], HOURS)), "unit="),
    (lambda: lq.table(HOURS, [1, 2, 3], unit="week"), "unit must be"),
    (lambda: lq.table(HOURS.insert(1, pd.NaT), [1, 2, 3, 4], unit="h"), "times[1] is missing"),
    (lambda: lq.table(AUTUMN.tz_localize(None), [1, 2, 3], unit="h"), "time zone"),
    (lambda: lq.table(HOURS, [1, 2, 3], unit="h", origin=SPRING[0]), "dates without a time zone"),
    (lambda: lq.table([HOURS[0], SPRING[0]], [1, 2], unit="h"), "mix"),
    (lambda: lq.table(["5.1.2026", "6.1.2026"], [1, 2], unit="d"), "to_datetime"),
    (lambda: lq.table(pd.DataFrame({"t": [0, 5], "v": [1, 2]})), ".set_index('t')"),
    (lambda: lq.table(pd.Series(["1.5", "#N/A"])), "its entry [1] is '#N/A'"),
    (lambda: lq.table([1, 2]), "give times and values"),
    (lambda: lq.table([0, 1, 2], np.ones((2, 3))), "transpose"),
    (lambda: lq.table([0, 1], [1, 2])[0](0), "no entry 0"),
    (lambda: lq.Waypoint(0, [np.timedelta64(1, "h")] * 2), "dates or durations"),
    (lambda: np.where(lq.t < 1, 0.7, 0.6), "lq.phases"),
    (lambda: np.where(lq.t >= 1, 0.7, 0.6), "lq.phases"),
    (lambda: 0.7 if lq.t == 1 else 0.6, "lq.phases"),
    (lambda: np.interp(lq.t, [0, 1], [1, 2]), "lq.table"),
    (lambda: lq.t % 24, "lambda t"),
    (lambda: (v <= 0) | (v >= 1), "not convex"),
    (lambda: ~(v <= 0), "opposite bound"),
    (lambda: v >= 0 & v <= 1, "brackets"),
    (lambda: (v <= 1) & True, "expected a relation"),
    (lambda: move([(v >= 1) & (v <= 0)]), "the lower bound 1 of v is above its upper bound 0"),
    (lambda: v ^ 2, "write **"),
    (lambda: x.reshape(2, 1), "x has no .reshape"),
    (lambda: (x**2).sum(), "has no .sum"),
    (lambda: lq.norm(x)[0], "no entries"),
    (lambda: x[0, 0], "no entry (0, 0)"),
    (lambda: pd.DataFrame(np.eye(2)).dot(x), "x @ frame.T"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_the_refusal_says_what_to_do(build, message):
    with pytest.raises(lq.ModelError) as caught:
        build()
    assert message in str(caught.value)


def test_probing_for_an_attribute_still_works():
    assert (hasattr(x, "dtype"), x.shape, p.shape) == (False, (2,), ())
