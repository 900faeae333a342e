"""Damaged and forged certificates before the checker.

``python tests/campaigns/fuzz_certificates.py COUNT [SEED]`` changes that many files: their bytes, their structure,
or their numbers. Any exception but the reader's refusal ends it, and so does a false statement.
"""

import collections
import json
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1] / "proof")

import numpy as np
from forging import assert_nothing_false, forged, known_optimum, places_by_kind
from provable import FEASIBLE, certificate

from lqdsl.proof import UnreadableError
from lqdsl.proof.verdict import Examination

_NAMES = (
    "a hold",
    "a soft limit",
    "a budget",
    "a free start",
    "no end",
    "a hold of order 1",
    "too few samples",
)
_STRANGE = (
    None,
    True,
    "",
    "\ud800",
    [],
    {},
    [[]],
    [[[[0.0]]]],
    0,
    -1,
    5e-324,
    1.7e308,
    -1.7e308,
    1e-200,
    2**64,
)


def _bytes_changed(text, rng):
    content, place = bytearray(text.encode()), rng.integers(len(text))
    other = rng.integers(len(text))
    pieces = (b"", rng.bytes(2), content[other : other + rng.integers(40)], b"e300", b"-", b"[", b"9")
    content[place : place + rng.choice([0, 1, 1, 20])] = pieces[rng.integers(len(pieces))]
    return bytes(content)


def _structure_changed(text, kinds, rng):
    file = json.loads(text)

    def somewhere():
        paths, part = kinds[rng.integers(len(kinds))], file
        *path, key = paths[rng.integers(len(paths))]
        for step in path:
            part = part[step]
        return part, key

    (part, key), (other, its) = somewhere(), somewhere()
    part[key] = (
        json.loads(json.dumps(other[its])) if rng.random() < 0.3 else _STRANGE[rng.integers(len(_STRANGE))]
    )
    return json.dumps(file).encode()


def _outcome(content):
    try:
        found = Examination(content)
    except UnreadableError as error:
        str(error).encode()
        return "refused"
    proof = found.proof(found.claims)
    str(proof).encode()
    return "proved" if proof.holds else "not proved"


def main(count, seed=0):
    rng, tally, slowest = np.random.default_rng(seed), collections.Counter(), 0.0
    files = {name: certificate(name) for name in _NAMES}
    kinds = {name: list(places_by_kind(file).values()) for name, file in files.items()}
    for trial in range(count):
        name, way = _NAMES[rng.integers(len(_NAMES))], ("bytes", "structure", "numbers")[trial % 3]
        text, began = json.dumps(files[name]), time.process_time()
        if way == "numbers":
            paths = kinds[name][rng.integers(len(kinds[name]))]
            path = paths[rng.integers(len(paths))]
            known = path[0] != "problem" and name in FEASIBLE
            optimum = known_optimum(name, files[name]) if known else None
            passed = assert_nothing_false(forged(text, path, rng), optimum, feasible=known)
            tally[way, "proved" if passed else "refused or not proved"] += 1
        else:
            changed = (
                _bytes_changed(text, rng) if way == "bytes" else _structure_changed(text, kinds[name], rng)
            )
            tally[way, _outcome(changed)] += 1
        slowest = max(slowest, time.process_time() - began)
    print(*(f"{way}, {end}: {number}" for (way, end), number in sorted(tally.items())), sep="\n")
    print(f"The slowest took {slowest:.2f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
