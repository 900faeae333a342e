"""A table is read as it was meant, or says why it may not be."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import lqdsl as lq

store = lq.System(0, 1, states=["energy"], inputs=["power"])
QUARTERS = pd.date_range("2026-01-05", periods=192, freq="15min")
PRICE = pd.Series(np.sin(np.arange(192) / 8), QUARTERS, name="price")
LOCAL = PRICE.tz_localize("Europe/Berlin")
UNIX = PRICE.set_axis(QUARTERS.as_unit("s").astype("int64"))
DAY_FIRST = "time,price\n" + "".join(f"0{5 + k // 4}.01.2026 {6 * (k % 4):02}:00,{k}\n" for k in range(9))


def declare(price, horizon=48, start=None):
    options = {"constraints": abs(store.u) <= 1, "calendar": start and lq.Calendar(start)}
    return lq.Problem(store, horizon=horizon, cost=lq.Cost.integral(price * store.u[0]), **options)


def hourly(series, **options):
    return lq.table(series, "hold", unit="h", **options)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: declare(hourly(PRICE.reset_index()["price"])), "row numbers, 0 to 191"),
        (lambda: declare(lq.table(PRICE.reset_index()["price"][96:144])), "row numbers, 96 to 143"),
        (lambda: lq.table(read("hour,price\n0,0.2\n6,0.3\n")), "'hour' rises as times do"),
        (lambda: lq.table(read("Zeit,price\n0,0.2\n6,0.3\n12,0.1\n")), r"set_index\('Zeit'\)"),
        (lambda: declare(hourly(PRICE, origin="2025-01-05")), "price starts at 2026-01-05 00:00"),
        (lambda: declare(hourly(PRICE), 24, "2026-01-04 23:45"), "price starts at 2026-01-05 00:00"),
        (
            lambda: declare(hourly(PRICE), 48, "2026-01-05 00:15"),
            "ends at 2026-01-06 23:45.* until 2026-01-07 00:15",
        ),
        (lambda: declare(hourly(PRICE), 4, "2027-01-05"), "price ends at"),
        (lambda: declare(lq.table(UNIX)), "looks like Unix time"),
        (lambda: declare(hourly(PRICE.set_axis(QUARTERS - QUARTERS[0])[:96])), "ends at 23.75 h"),
        (lambda: declare(lq.table(PRICE.set_axis(np.arange(192) / 8))), "ends at 23.875"),
        (lambda: declare(hourly(pd.concat([PRICE[:10], PRICE[110:120]]))), "ends at 2026-01-06 05:45"),
        (
            lambda: declare(hourly(read(DAY_FIRST, index_col=0, parse_dates=True)["price"])),
            "months are swapped",
        ),
        (lambda: declare(hourly(PRICE) + hourly(LOCAL)), "keep different times.*calendar=lq.Calendar"),
        (
            lambda: declare(
                sum(hourly(s, origin="2026-01-05 02:00") for s in (LOCAL, LOCAL.tz_convert("UTC"))), 24
            ),
            "keep different times",
        ),
    ],
)
def test_a_likely_misreading_warns(call, words):
    with pytest.warns(UserWarning, match=words):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hourly(UNIX), "looks like Unix time"),
        (lambda: declare(lq.table(UNIX), 4, "2026-01-05"), "looks like Unix time"),
        (lambda: lq.table(read("Zeit,price\n2026-01-05,1\n2026-01-06,2\n")), r"set_index\('Zeit'\)"),
        (lambda: hourly(pd.concat([LOCAL[:3], LOCAL[2:5]])), r"2026-01-05 00:30\+01:00 is given twice[^;]*$"),
        (lambda: hourly(PRICE["2027":]), "it has no rows"),
        (
            lambda: lq.table(
                ["2026-10-24 00:00+02:00", "2026-10-26 00:00+01:00"], [1, 2], unit="h", origin="2026-10-25"
            ),
            "2026-10-25 00:00 is ambiguous",
        ),
    ],
)
def test_a_sure_misreading_is_refused(call, words):
    with pytest.raises(lq.ModelError, match=words):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: declare(hourly(PRICE)),
        lambda: declare(lq.table(PRICE, unit="h"), 12, "2026-01-06"),
        lambda: declare(hourly(PRICE.drop(QUARTERS[50:60]))),
        lambda: declare(hourly(LOCAL) + hourly(LOCAL.tz_convert("UTC"))),
        lambda: declare(hourly(pd.Series(np.arange(48.0)))),
        lambda: declare(lq.table([0, 6, 22], [2, 3, 2], "hold")),
        lambda: declare(lq.table(np.linspace(0, 1, 50), np.ones(50))),
        lambda: declare(hourly(pd.Series(1.0, QUARTERS[[0, 28, 36, 68, 76]])), 24),
        lambda: declare(hourly(pd.Series(1.0, pd.date_range("2026", periods=12, freq="MS"))), 8760),
        lambda: declare(
            lq.table(read("hour,price\n0,2\n6,3\n12,1\n", index_col="hour"), "hold")["price"], 18
        ),
    ],
)
def test_an_ordinary_table_is_quiet(call):
    with warnings.catch_warnings(action="error"):
        call()


def test_an_origin_takes_the_offset_of_the_rows_beside_it():
    dates = ["2026-10-24 00:00+02:00", "2026-10-26 00:00+01:00", "2026-10-26 01:00+01:00"]
    assert lq.table(dates, [1, 2, 3], "hold", unit="h", origin="2026-10-26 00:00")(0.5) == 2
