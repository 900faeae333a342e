"""Formulations and backends side by side."""

import json
import pickle

import attrs
import numpy as np
import pytest
from solved import bounce, cart, force, position, wall

import lqdsl as lq
from lqdsl.conic.backend import Availability, Capabilities


@attrs.frozen
class Broken:
    name: str
    reason: str | None = None
    capabilities = Capabilities(second_order_cones=True)

    def availability(self):
        return Availability(reason=self.reason, remedy="install it")

    def solve(self, program):
        raise RuntimeError("out of order")


def test_rows_hold_the_figures():
    certified, coarse = lq.compare(bounce(wall()), [lq.Certified(), lq.Discretized(2)], backends="clarabel")
    assert (certified.status, certified.backend, certified.guaranteed) == ("solved", "clarabel", True)
    assert (certified.cost, certified.lower_bound) == pytest.approx((2.24, 2.24), rel=1e-6)
    assert (certified.gives_up, certified.excess, certified.excess_constraint) == (0, 0, None)
    # With its two points at the ends, the grid sees no wall: x = t - t², which costs 2.
    assert (coarse.guaranteed, coarse.excess_constraint) == (False, "wall")
    assert (coarse.excess, coarse.excess_time) == pytest.approx((0.05, 0.5), abs=1e-4)
    assert coarse.gives_up == pytest.approx(2 / 2.24 - 1, rel=1e-5)
    assert coarse.variables == coarse.solution.statistics.variables


def test_the_default_has_one_formulation_of_each_kind():
    table = lq.compare(bounce(wall(0.3)))
    names = ["Certified()", "SOC(200)", "Discretized(200)", "EpsilonTightened(200, eps='auto')"]
    assert [row.formulation for row in table] == names
    assert max(map(len, str(table).splitlines())) <= 110
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def test_failures_are_rows():
    problem = bounce(wall(), lq.PathConstraint(abs(force) <= 9))
    backends = ["clarabel", Broken("faulty"), Broken("absent", "it is not installed")]
    table = lq.compare(problem, [lq.Certified(), lq.SOC(20)], backends=backends)
    assert [row.status for row in table[:4]] == ["solved", "failed", "backend unavailable", "refused"]
    for row, message in zip(table[1:4], ["out of order", "install it", "Certified"], strict=True):
        assert message in row.message
        assert message in table._repr_html_()
        assert (row.cost, row.solution) == (None, None)


def test_infeasible_and_unbounded_rows():
    (row,) = lq.compare(bounce(wall()), lq.EpsilonTightened(5, eps=9))
    assert row.status == "infeasible"
    falling = lq.Problem(cart, horizon=1, cost=lq.Cost(R=1) + lq.Cost.at(1, position))
    assert lq.compare(falling, [lq.Certified()])[0].status == "unbounded"


def test_a_row_that_stops_short_keeps_its_safe_solution():
    (row,) = lq.compare(bounce(wall(1 / 9)), [lq.Certified(tol=1e-14, max_rounds=2)])
    assert (row.status, row.guaranteed, row.gives_up) == ("failed", True, None)
    assert row.cost == pytest.approx(4, rel=1e-2)


def test_nothing_is_given_up_against_a_zero_optimum():
    resting = lq.Problem(cart, horizon=1, cost=lq.Cost(R=1), waypoints=[lq.Waypoint(0, np.zeros(2))])
    assert [row.gives_up for row in lq.compare(resting, [lq.Certified(), lq.Discretized(3)])] == [None, None]


def test_the_export_has_the_fields_of_a_row(tmp_path):
    table = lq.compare(bounce(wall()), [lq.Discretized(2)])
    table.to_json(tmp_path / "t.json")
    expected = attrs.asdict(table[0], recurse=False, filter=lambda field, _: field.name != "solution")
    assert json.loads((tmp_path / "t.json").read_text()) == [expected]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"backends": ["clarabel", "clarabell"]}, lq.BackendUnavailableError, "unknown backend 'clarabell'"),
        ({"backends": [3]}, lq.ModelError, "backend must be a name"),
        ({"backends": []}, lq.ModelError, "backends is empty"),
        ({"formulations": [lq.Certified(), lq.SOC]}, lq.ModelError, "must be an object such as"),
        ({"formulations": "soc"}, lq.ModelError, "not 'soc'"),
        ({"problem": cart}, lq.ModelError, "must be an lq.Problem, not System"),
    ],
)
def test_wrong_arguments_raise_at_once(arguments, error, message):
    with pytest.raises(error, match=message):
        lq.compare(**{"problem": bounce(), **arguments})
