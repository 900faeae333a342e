"""No change to a certificate gets a false statement proved, and each safeguard stops the forgery made for it."""

import json
import math

import numpy as np
import pytest
from forging import assert_nothing_false, forged, known_optimum, places_by_kind
from provable import bounce, certificate, checked, f, move, outcome, written

from lqdsl.proof import reading

# Small certificates that have every field of the format between them, but those of tubes and keep-outs.
SMALL = (
    "a soft limit",
    "a budget",
    "a budget on fuel",
    "a free start",
    "saturated samples of order 1",
    "a variable",
    "no end",
    "a bound that jumps",
    "a bound for the last instant",
)


def test_every_field_is_forged_and_nothing_false_is_proved():
    rng, seen, passed, tried = np.random.default_rng(1), set(), 0, 0
    for name in SMALL:
        text = json.dumps(file := certificate(name))
        for kind, paths in places_by_kind(file).items():
            if kind not in seen:
                path = paths[rng.integers(len(paths))]
                same = path[0] != "problem"
                optimum = known_optimum(name, file) if same else None
                passed, tried = (
                    passed + assert_nothing_false(forged(text, path, rng), optimum, feasible=same),
                    tried + 1,
                )
            seen.add(kind)
    assert 0 < passed < tried
    keys = {key for kind in seen for key in kind}
    assert {
        key.rstrip("?") for part in (reading.PROBLEM, reading.CLAIMS, reading.EVIDENCE) for key in part
    } <= keys


@pytest.mark.parametrize("name", ["a soft limit", "a budget", "a hold", "an integral", "a cycle"])
def test_forged_multipliers_never_pass_the_optimum(name):
    rng, text = np.random.default_rng(2), json.dumps(file := certificate(name))
    kinds = [paths for kind, paths in places_by_kind(file).items() if kind[:2] == ("evidence", "bound")]
    for index in rng.permutation(len(kinds))[:15]:
        path = kinds[index][rng.integers(len(kinds[index]))]
        assert_nothing_false(forged(text, path, rng), known_optimum(name, file), feasible=True)


def test_no_forged_ray_refutes_a_feasible_problem():
    rng, file = np.random.default_rng(3), certificate("too little force")
    file["problem"]["limits"][0]["rows"] = [[0, 0, 1, -1.001], [0, 0, -1, -1.001]]
    text = json.dumps(file)
    assert not checked(text).statements
    for kind, paths in places_by_kind(file).items():
        if kind[0] != "problem":
            assert not assert_nothing_false(forged(text, paths[rng.integers(len(paths))], rng), feasible=True)


def test_a_claim_beyond_the_optimum_is_not_proved():
    for key, value in (("lower_bound", 4.00001), ("cost", 3.99999)):
        file = certificate("a state limit")
        file["claims"][key] = value
        assert [reason.split(":")[0] for reason in checked(file).unproved] == [
            f"the {key.replace('_', ' ')} {value}"
        ]


def test_the_answer_to_another_problem_is_not_proved():
    file = certificate("a state limit")
    file["problem"] = json.loads(written(bounce(1 / 9 - 1e-7).solve()))["problem"]
    assert "'wall'" in checked(file).unproved[0]
    file = certificate("too little force")
    file["problem"] = json.loads(written(outcome(move(abs(f) <= 1.01))))["problem"]
    assert not checked(file).holds


def by_hand(**changes):
    """x' = u from 0, at the cost ∫u² - 2 x(1): the optimum is u = 1, at -1, with the costate -2."""
    rest = {"window": [0, 1], "linear": [0, 0, 0], "penalties": []}
    end = {"time": 1, "name": "end", "rows": [[0, 0, 0]], "weight": [[0]], "linear": [-2, 0, 0]}
    start = {"name": "start", "terms": [{"time": 0, "rows": [[1, 0, 0]]}], "sense": "equal", "signs": [0]}
    curve = {"states": {"breaks": [0, 1], "coefficients": [[[0.5], [0.5]]]}, "inputs": [1], "samples": []}
    problem = {
        **{"states": ["x"], "inputs": ["u"], "horizon": 1, "infinite": False, "hold": None, "feedback": None},
        **{
            key: []
            for key in ("limits", "keep_outs", "disturbances", "notes", "other_costs", "other_features")
        },
        "dynamics": [[0, 1, 0]],
        "running_cost": rest | {"squares": [{"name": "R", "rows": [[0, 1, 0]], "weight": [[1]]}]},
        "instant_costs": [end],
        "conditions": [start | {"integral": None, "nominal": False}],
    }
    lagrangian = {"curve": curve, "anchors": [[1]], "costate": [-2], "densities": {}, "masses": {}}
    bound = {
        "lagrangian": lagrangian | {"conditions": {"start": [2]}},
        "storage": {"matrix": [[0.1]], "growth": [1], "shifts": [-0.5]},
        "caps": [],
        "fences": [],
    }
    evidence = {
        "trajectory": curve,
        "instants": [],
        "planes": [],
        "regulator": None,
        "bound": bound,
        "ray": None,
    }
    claims = {"infeasible": False, "cost": -1, "lower_bound": -1, "up_to": None}
    file = json.loads(json.dumps({"problem": problem, "claims": claims, "evidence": evidence}))
    parts = {"problem": file["problem"], "bound": file["evidence"]["bound"], "evidence": file["evidence"]}
    parts |= {"lagrangian": parts["bound"]["lagrangian"], "cost": file["problem"]["running_cost"]}
    for name, change in changes.items():
        parts[name].update(change)
    return {"format": reading.FORMAT, "version": 1, **file}


def bound_of(file):
    (statement,) = [each for each in checked(file).statements if each.startswith("no feasible")] or ["-inf"]
    return float(statement.split()[-1])


def limit(rows, window=(0, 1), **rest):
    return {
        "name": "g",
        "window": window,
        "rows": rows,
        "cone": False,
        **(rest or {"instants": [], "nominal": False}),
    }


AT_REST = {"states": [0], "inputs": [0], "samples": []}
# With the curve at rest, the Lagrangian's value is 0 plus the multipliers' part, far above the optimum -1.
RESTING = {"curve": AT_REST, "anchors": [[0]]}
NO_COSTATE = RESTING | {"costate": [0], "conditions": {}}
_CAPS = [{"column": 1, "sign": sign, "multipliers": {"g": y}} for sign, y in ((1, [1, 0]), (-1, [0, 1]))]
FORGERIES = {
    "a slope in the input": by_hand(lagrangian=RESTING),
    "a slope in the state": by_hand(lagrangian=NO_COSTATE),
    "a curve that starts elsewhere": by_hand(lagrangian=NO_COSTATE | {"curve": AT_REST | {"states": [-1e4]}}),
    "a curve that leaves its dynamics": by_hand(
        lagrangian=NO_COSTATE
        | {"curve": AT_REST | {"states": {"breaks": [0, 1], "coefficients": [[[-1e4], [-1e4]]]}}}
    ),
    "an input without weight": by_hand(
        problem={"limits": [limit([[0, 1, -0.5], [0, -1, -0.5]])]},
        cost={"squares": []},
        lagrangian=NO_COSTATE,
        bound={"caps": _CAPS, "storage": {"matrix": [[1e3]], "growth": [1], "shifts": [1e3]}},
    ),
    "no storage function": by_hand(lagrangian=RESTING, bound={"storage": None}),
    "a false curvature": by_hand(
        lagrangian=RESTING, bound={"storage": {"matrix": [[0.1]], "growth": [1], "shifts": [-1e9]}}
    ),
    "a false storage function": by_hand(
        lagrangian=NO_COSTATE,
        bound={"storage": {"matrix": [[1e9]], "growth": [1], "shifts": [-0.5]}},
    ),
    "a negative density": by_hand(
        problem={"limits": [limit([[0, -1, -5]])]}, lagrangian=RESTING | {"densities": {"g": [-2]}}
    ),
    "a density outside its cone": by_hand(
        problem={"limits": [limit([[0, 0, -5], [0, 1, 0]]) | {"cone": True}]},
        lagrangian=RESTING | {"densities": {"g": [0, 2]}},
    ),
    "a density outside its window": by_hand(
        problem={"limits": [limit([[0, 1, 0]], (0, 1e-9))]}, lagrangian=RESTING | {"densities": {"g": [2]}}
    ),
    "a density above its penalty": by_hand(
        cost={"penalties": [limit([[0, 1, 0]], penalty=1e-9)]}, lagrangian=RESTING | {"densities": {"g": [2]}}
    ),
    "a mass outside its window": by_hand(
        problem={"limits": [limit([[1, 0, 0]], (0, 1e-9))]},
        lagrangian=RESTING
        | {"costate": [0], "conditions": {}, "masses": {"g": [{"time": 1, "side": -1, "value": [2]}]}},
    ),
    "a mass on the input of one instant": by_hand(
        problem={"limits": [limit([[0, 0, -1]]) | {"instants": [{"time": 0.5, "rows": [[0, 1, 0]]}]}]},
        lagrangian={"masses": {"g": [{"time": 0.5, "side": 0, "value": [1]}]}},
    ),
    "a cap that lasts for part of the time": by_hand(
        problem={"limits": [limit([[0, 1, 0], [0, -1, 0]], (0, 1e-9))]},
        lagrangian=RESTING,
        bound={"caps": _CAPS},
    ),
    "a cap on one side": by_hand(
        problem={"limits": [limit([[0, 1, -9], [0, -1, 0]])]}, lagrangian=RESTING, bound={"caps": _CAPS[1:]}
    ),
}


def test_a_certificate_by_hand_is_proved_exactly():
    proof = checked(by_hand())
    assert proof.holds
    assert (proof.lower_bound, proof.cost, proof.defect) == (-1, -1, 0)


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_charged_for_what_it_leaves_out(name):
    assert bound_of(FORGERIES[name]) <= -1 + 1e-8


def test_problems_without_a_least_cost_get_no_bound():
    concave = {"squares": [{"name": "R", "rows": [[0, 1, 0]], "weight": [[-1]]}]}
    assert bound_of(by_hand(cost=concave, lagrangian={"curve": AT_REST | {"inputs": [-1]}})) == -math.inf
    assert bound_of(by_hand(problem={"conditions": []}, lagrangian={"conditions": {}})) == -math.inf


def test_a_false_fence_or_a_concave_last_cost_gives_no_bound():
    fences = [NO_COSTATE | {"state": 0, "costate": [sign], "densities": {}, "masses": {}} for sign in (-1, 1)]
    assert (
        bound_of(by_hand(problem={"conditions": []}, lagrangian={"conditions": {}}, bound={"fences": fences}))
        == -math.inf
    )
    file = by_hand(lagrangian={"anchors": [[0]]})
    file["problem"]["instant_costs"][0] |= {"rows": [[1, 0, 0]], "weight": [[-5]]}
    assert bound_of(file) == -math.inf


def test_a_false_bound_is_charged_for_the_growth_of_the_states():
    """With x' = 5x + u, the optimum is -∫exp(10t) dt."""
    storage = {"matrix": [[0.1]], "growth": [6], "shifts": [-0.5]}
    file = by_hand(problem={"dynamics": [[5, 1, 0]]}, lagrangian=NO_COSTATE, bound={"storage": storage})
    assert -math.inf < bound_of(file) <= -math.expm1(10) / 10
    file["evidence"]["bound"]["storage"] = {"matrix": [[-0.1]], "growth": [0], "shifts": [0]}
    assert "not shown to be positive" in checked(file).unproved[-1]


def test_a_false_cost_after_the_last_event_is_not_proved():
    for key, factor in (("lower", 1.001), ("upper", 0.999)):
        file = certificate("no end")
        file["evidence"]["regulator"][key][0][0] *= factor
        assert (checked(file).lower_bound, checked(file).cost) == (-math.inf, math.inf)


def test_a_held_input_takes_no_value_of_its_own_between_samples():
    file = certificate("a hold")
    file["evidence"]["instants"] = [{"time": 0.3, "inputs": [0]}]
    assert not checked(file).safe


def test_a_convex_integral_takes_no_negative_price():
    """∫u² >= 0.25 is no convex constraint."""
    file = by_hand()
    least = {"name": "least", "terms": [{"time": 1, "rows": [[0, 0, 0.25]]}], "sense": "below", "signs": [-1]}
    file["problem"]["conditions"].append(
        least | {"integral": file["problem"]["running_cost"], "nominal": False}
    )
    file["evidence"]["bound"]["lagrangian"]["conditions"]["least"] = [3]
    assert "negative price" in checked(file).unproved[0]


@pytest.mark.parametrize(
    "changes",
    [
        {
            "evidence": {
                "trajectory": {
                    "states": {"breaks": [0, 0.5, 1], "coefficients": [[[0]], [[1]]]},
                    "inputs": [0],
                    "samples": [],
                }
            }
        },
        {"evidence": {"trajectory": AT_REST | {"inputs": [1e-6]}}},
        {"problem": {"limits": [limit([[1, 0, -1 + 1e-8]])]}},
        {
            "problem": {"limits": [limit([[0, 1, -2]])]},
            "evidence": {"instants": [{"time": 0.3, "inputs": [3]}]},
        },
        {"problem": {"limits": [limit([[1, 0, -2]]) | {"instants": [{"time": 1, "rows": [[1, 0, -0.5]]}]}]}},
        {"problem": {"limits": [limit([[0, 0, -1.4], [1, 0, 0], [0, 1, 0]]) | {"cone": True}]}},
        {
            "problem": {
                "keep_outs": [
                    {
                        "name": "g",
                        "window": [0, 1],
                        "faces": [{"rows": [[0, 0, -1e-6], [1, 0, -0.3]], "cone": True}],
                    }
                ]
            }
        },
        {"problem": {"other_features": ["backlash"]}},
    ],
    ids=[
        "a jump",
        "a defect",
        "a limit",
        "an input of its own",
        "the last instant",
        "a norm",
        "a thin wall",
        "a feature",
    ],
)
def test_an_unsafe_trajectory_is_not_proved(changes):
    proof = checked(by_hand(**changes))
    assert not proof.safe
    assert not proof.holds
