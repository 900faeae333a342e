"""Dates and durations give what the same problem gives in numbers, and results give them back."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot

import lqdsl as lq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BERLIN = "Europe/Berlin"
store = lq.System(0, 1, states=["energy"], inputs=["power"])
(energy,), (power,) = store.x, store.u
# The clocks go back on the 25th, which has 25 hours.
HOURS = pd.date_range("2026-10-23", periods=120, freq="h", tz=BERLIN)
PRICE = pd.Series(np.sin(np.arange(120) / 3), HOURS, name="price")
CALENDAR = lq.Calendar("2026-10-24 06:00", unit="h", zone=BERLIN)
BY_HAND = lq.table(np.arange(90), PRICE.to_numpy()[30:], "hold")
DATED = lq.table(PRICE, "hold", unit="h")


def plan(
    *limits, price=DATED, cost=None, waypoints=(), system=store, horizon=48, calendar=CALENDAR, **options
):
    return lq.Problem(
        system,
        horizon=horizon,
        cost=lq.Cost.integral(price * system.u[0]) + (cost or lq.Cost(R=0.1)),
        waypoints=[lq.Waypoint(0, [0]), *waypoints],
        constraints=[abs(system.u) <= 1, abs(system.x) <= 2, *limits],
        calendar=calendar,
        **options,
    )


def drifting(drift):
    return {"system": lq.System(0, 1, drift=0.2 * drift)}


NOON = "2026-10-25 12:00"  # 31 hours after the start
PAIRS = {
    "table": ({}, {}),
    "table in UTC": ({"price": lq.table(PRICE.tz_convert("UTC"), "hold", unit="d")}, {}),
    "table in a function": ({"price": lq.Varying(lambda t: DATED(t), jumps=HOURS)}, {}),
    "table in the dynamics": (drifting(DATED), drifting(BY_HAND)),
    "durations": (
        {"price": lq.table(pd.to_timedelta(range(90), "h"), PRICE.array[30:], "hold", unit="s")},
        {},
    ),
    "horizon as a date": ({"horizon": NOON}, {"horizon": 31}),
    "horizon as a duration": ({"horizon": pd.Timedelta(days=1)}, {"horizon": 24}),
    "hold": ({"hold": "1h 30min"}, {"hold": 1.5}),
    "hold as a frequency": ({"hold": HOURS.freq}, {"hold": 1}),
    "hold by dates": (
        {"hold": lq.Hold(HOURS[30:78:6], order=1)},
        {"hold": lq.Hold(range(0, 48, 6), order=1)},
    ),
    "waypoint": ({"waypoints": [lq.Waypoint(NOON, [1])]}, {"waypoints": [lq.Waypoint(31, [1])]}),
    "link": (
        {"waypoints": [(DATED * energy).at(NOON) + energy.at(31) == energy.at(datetime.timedelta(hours=3))]},
        {"waypoints": [(BY_HAND * energy + energy).at(31) == energy.at(3)]},
    ),
    "cost at a date": ({"cost": lq.Cost.at(NOON, energy**2)}, {"cost": lq.Cost.at(31, energy**2)}),
    "window": (
        {"limits": [lq.PathConstraint(power >= 0, during=(datetime.date(2026, 10, 25), NOON))]},
        {"limits": [lq.PathConstraint(power >= 0, during=(18, 31))]},
    ),
    "budget": (
        {"limits": [lq.IntegralConstraint(power, lower=1, during=(2, np.datetime64("2026-10-25T12")))]},
        {"limits": [lq.IntegralConstraint(power, lower=1, during=(2, 31))]},
    ),
    "phases": (
        {"limits": [energy <= lq.phases({NOON: 0.5, 0: 1})]},
        {"limits": [energy <= lq.phases({0: 1, 31: 0.5})]},
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_dates_give_what_numbers_give(name):
    dated, plain = ({"hold": 1} | options for options in PAIRS[name])
    expected = plan(*plain.pop("limits", ()), price=BY_HAND, calendar=None, **plain).solve()
    problem = plan(*dated.pop("limits", ()), **dated)
    assert problem.solve().cost == pytest.approx(expected.cost, rel=3e-6)


def test_a_free_horizon_takes_durations_and_dates():
    ends = [lq.Waypoint(0, [0]), lq.Waypoint(lq.END, [3])]
    options = {
        "cost": lq.Cost.time(),
        "waypoints": ends,
        "constraints": abs(power) <= 1,
        "calendar": CALENDAR,
    }
    problem = lq.Problem(store, horizon=lq.Free("30min", NOON), **options)
    assert (problem.horizon.least, problem.horizon.most) == (0.5, 31)
    solution = problem.solve()
    assert (solution.horizon, solution.calendar) == (pytest.approx(3, abs=1e-4), CALENDAR)


def test_declarations_keep_their_dates_for_another_calendar():
    first = pickle.loads(pickle.dumps(plan(waypoints=[lq.Waypoint(NOON, [1])], hold=1)))
    later = lq.Calendar("2026-10-24 16:00", zone=BERLIN)
    parts = {name: getattr(first, name) for name in ("cost", "waypoints", "constraints", "hold", "horizon")}
    moved = lq.Problem(first.system, calendar=later, **parts).solve()
    assert moved.x(21) == pytest.approx(1)
    assert moved.cost == pytest.approx(
        plan(waypoints=[lq.Waypoint(NOON, [1])], hold=1, calendar=later).solve().cost
    )


@pytest.fixture(scope="module")
def solution():
    return plan(lq.PathConstraint(energy <= 1, name="low", penalty=0.01), hold="1h").solve()


def test_results_take_dates(solution):
    assert solution.x(NOON) == solution.x(31) == solution.x("31h")
    assert (solution.u(HOURS[30:78]) == solution.samples[1]).all()
    assert solution.value(DATED, HOURS[30:78]) == pytest.approx(PRICE.to_numpy()[30:78])
    assert solution.multipliers["low"].cumulative(NOON) == solution.multipliers["low"].cumulative(31)
    assert DATED(NOON) == PRICE[NOON]
    with pytest.raises(lq.ModelError, match=r"2026-11-01 00:00.*outside the horizon \[2026-10-24 06:00"):
        solution.x("2026-11-01")


def test_exports_have_dates(solution, tmp_path):
    frame = solution.to_dataframe(step="2h")
    assert list(frame.index) == list(HOURS[30:79:2])
    assert str(frame.index.tz) == BERLIN
    solution.to_csv(tmp_path / "a.csv", step="2h")
    read = pd.read_csv(tmp_path / "a.csv", index_col="time")
    assert list(pd.to_datetime(read.index, utc=True)) == list(frame.index)
    assert read.to_numpy() == pytest.approx(frame.to_numpy())
    solution.to_json(tmp_path / "a.json", [NOON])
    assert json.loads((tmp_path / "a.json").read_text())["dates"] == ["2026-10-25 12:00:00+01:00"]


def test_the_summary_and_stored_files_have_dates(solution, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    solution.save(tmp_path / "a.npz")
    loaded = lq.load_solution(tmp_path / "a.npz")
    assert loaded.calendar == CALENDAR
    assert loaded.x(NOON) == solution.x(31)
    assert "2026-10-24 06:00+02:00 to 2026-10-26 05:00+01:00" in str(loaded)
    assert "during about [2026-10-2" in str(loaded)


def test_plots_are_against_dates(solution):
    (ax,) = solution.plot([[energy, DATED]])
    solution.plot([energy], ax=[ax])
    ends = dates.date2num([HOURS[30], HOURS[78]])
    for line in (line for line in ax.lines if line.get_gid() == "trajectory"):
        assert line.get_xdata()[[0, -1]] == pytest.approx(ends, abs=1e-9)
    assert ax.get_xlim() == pytest.approx(ends, abs=0.1)
    ax.figure.canvas.draw()
    assert "Oct-25" in [label.get_text() for label in ax.get_xticklabels()]
    pyplot.close("all")


def table_from(start, **options):
    return lq.table(pd.Series(1.0, pd.date_range(start, periods=120, freq="h")), **{"unit": "h", **options})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: plan(waypoints=[lq.Waypoint(NOON, [1])], calendar=None),
            r"calendar=lq.Calendar\('2026-10-25 12:00'",
        ),
        (lambda: plan(hold="15min", calendar=None), "'15min' is a duration.*calendar=lq.Calendar"),
        (lambda: plan(horizon="2d", calendar=None), "calendar=lq.Calendar"),
        (lambda: plan(energy <= lq.phases({NOON: 1}), calendar=None), "calendar=lq.Calendar"),
        (lambda: plan(price=BY_HAND, calendar=None, hold=6).solve().u(NOON), "calendar=lq.Calendar"),
        (lambda: plan(waypoints=[lq.Waypoint("2026-10-25 02:30", [1])]), "2026-10-25 02:30 is ambiguous"),
        (lambda: plan(price=table_from("2026-10-23")), "2026-10-25 02:00 is ambiguous"),
        (lambda: lq.Calendar("2026-03-29 02:30", zone=BERLIN), "2026-03-29 02:30 does not exist"),
        (lambda: lq.Calendar("2026-03-29", zone="Berlin"), "no time zone 'Berlin'"),
        (lambda: lq.Calendar("2026-03-29", unit="hours"), "unit must be"),
        (lambda: lq.Calendar("3h"), "must be a date"),
        (lambda: lq.Calendar("29.03.2026"), "is no date"),
        (lambda: plan(calendar="2026-10-24"), "must be lq.Calendar"),
        (lambda: plan(calendar=lq.Calendar("2026-10-24")), "price: the date .* has a time zone"),
        (lambda: plan(price=lq.table(PRICE, unit="h", origin=HOURS[3])), "leave out origin="),
        (lambda: plan(price=lq.table([0, 60], [1, 2], unit="min")), "calendar's unit"),
        (lambda: plan(waypoints=[lq.Waypoint("2026-10-01", [1])]), "2026-10-01 00:00 is outside the horizon"),
        (lambda: plan(lq.PathConstraint(power >= 0, during=(NOON, "2h"))), "reversed"),
        (lambda: plan(horizon="2026-10-01"), "must be positive, but '2026-10-01 00:00'"),
        (lambda: plan(hold=NOON), "must be a duration"),
        (lambda: plan(hold=pd.offsets.MonthBegin()), "no fixed length"),
        (lambda: plan(cost=lq.Cost.integral(DATED * power**2)), "at 2026-10-24 .*negative factor"),
    ],
)
def test_what_is_refused(call, words):
    with pytest.raises(lq.ModelError, match=words):
        call()


def test_a_fixed_offset_across_a_change_of_the_clocks_warns():
    price = lq.table(PRICE.rename(str), "hold", unit="h")
    with pytest.warns(UserWarning, match="the clocks change in price"):
        plan(price=price, calendar=lq.Calendar("2026-10-24 06:00+02:00"))


def test_a_forecast_may_be_a_series():
    forecast = lq.table(HOURS[30:78], lq.Parameter("price", np.zeros(48)), "hold", unit="h")
    compiled = plan(price=forecast, hold=1).compile()
    assert compiled.solve(price=PRICE[30:78]).cost == pytest.approx(plan(hold=1).solve().cost, rel=3e-6)
    with pytest.raises(lq.ModelError, match=r"steps from 2026-10-23 00:00.* steps by 1 h"):
        compiled.solve(price=PRICE[:96:2])


def test_a_closed_loop_follows_the_calendar():
    def run(price, calendar, **options):
        first, cost = (
            lq.Waypoint(0, lq.Parameter("start", [0])),
            lq.Cost.integral(price * power + 0.1 * power**2),
        )
        limits = [abs(power) <= 1, abs(energy) <= 2]
        problem = lq.Problem(
            store, horizon=6, hold=1, cost=cost, waypoints=first, constraints=limits, calendar=calendar
        )
        return lq.receding_horizon(problem, **options)

    dated = run(DATED, CALENDAR, step="2h", duration="2026-10-24 12:00")
    assert dated.u(HOURS[30:36]) == pytest.approx(
        run(BY_HAND, None, step=2, duration=6, clock="absolute").u(range(6))
    )
    assert list(dated.to_dataframe(step="1h").index) == list(HOURS[30:37])
    assert dated.solutions[1].to_dataframe().index[0] == HOURS[32]
    assert dated.solutions[1].value(DATED, 0) == PRICE.iloc[32]
