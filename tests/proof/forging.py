"""Changes to every field of a certificate, and what must stay true after each."""

import json

import numpy as np
from provable import FEASIBLE
from sampling import Sampled

from lqdsl.proof import UnreadableError
from lqdsl.proof.verdict import Examination

_NAMED = ("densities", "masses", "conditions", "multipliers")


def fields(part, path=(), kind=()):
    """Each place in a file, with its kind: the path without the indices and the names."""
    yield kind, path
    if isinstance(part, dict):
        for key, value in part.items():
            yield from fields(value, (*path, key), (*kind, "*" if kind and kind[-1] in _NAMED else key))
    elif isinstance(part, list):
        for index, value in enumerate(part):
            yield from fields(value, (*path, index), (*kind, "[]"))


def places_by_kind(file):
    found = {}
    for kind, path in fields(file):
        found.setdefault(kind, []).append(path)
    return {kind: paths for kind, paths in found.items() if kind}


def _scaled(value, factor):
    if isinstance(value, list):
        return [_scaled(each, factor) for each in value]
    if isinstance(value, dict):
        return {
            key: each if key in ("breaks", "time", "side") else _scaled(each, factor)
            for key, each in value.items()
        }
    return value * factor if isinstance(value, float) else value


def _changed(value, rng):
    small = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -1))
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return [value * (1 + small), value + small, -value, 0.0, value + 1, 1e9 * value][rng.integers(6)]
    if isinstance(value, str):
        return str(rng.choice(["equal", "below", "cone", value + "?"]))
    if isinstance(value, list) and value and rng.random() < 0.4:
        return [value[1:], value[:-1], value + value[-1:], value[::-1]][rng.integers(4)]
    return None if rng.random() < 0.1 else _scaled(value, float(rng.choice([1 + small, 1 + small, -1, 0, 2])))


def forged(text, path, rng):
    file = part = json.loads(text)
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = _changed(part[path[-1]], rng)
    return file


def assert_nothing_false(file, optimum=None, *, feasible=False):
    """``optimum`` and ``feasible`` are what is known of the file's problem. Returns whether it passed."""
    try:
        found = Examination(json.dumps(file).encode())
    except UnreadableError:
        return False
    proof, claims = found.proof(found.claims), found.claims
    assert not (feasible and found.up_to > 1e3)
    assert optimum is None or found.lower_bound <= optimum + 1e-14 * abs(optimum)
    if np.isfinite(proof.defect) and not file["problem"]["infinite"]:
        with np.errstate(all="ignore"):
            sampled = Sampled(file)
            cost, worst, size = sampled.cost, sampled.worst, np.abs(sampled.y).max()
        assert not worst > max(proof.excess, proof.defect) * 1.0001 + 1e-11 * size * max(size, 1e3)
        assert not cost > proof.cost + 1e-5 * abs(cost) + 1e-9
        if proof.safe and size < 1e3:
            assert worst <= 1e-6
            assert found.lower_bound <= cost + 1e-5 * abs(cost) + 1e-7
    if proof.holds:
        assert claims.lower_bound is None or claims.lower_bound <= found.lower_bound
        assert claims.cost is None or claims.cost >= proof.cost
        assert found.up_to if claims.infeasible else proof.safe
    return proof.holds


def known_optimum(name, file):
    """A closed form, or else the cost of the honest trajectory, which keeps its limits with room."""
    optimum = FEASIBLE[name][1]
    return file["claims"]["cost"] * (1 + 1e-12) if optimum is None else optimum
