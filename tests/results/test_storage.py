"""Saving and loading: what comes back, and what is refused."""

import contextlib
import io
import json
import math
import pickle
import random
import struct
import zipfile
from pathlib import Path

import attrs
import numpy as np
import pytest
from numpy.lib import format as npy
from solved import NAMES, additions, readings, readings_of_version_2, solved

import lqdsl as lq
from lqdsl.results.catalogue import Catalogue

DATA = Path(__file__).parent / "data"
KEPT = sorted(DATA.glob("version*_*.npz"))
REGULATED = DATA / "version1_regulated.npz"


def rewritten(path, changes, source=REGULATED, save=np.savez):
    """A copy of the source with some arrays replaced, or removed where the change is None."""
    with np.load(source) as stored:
        arrays = {**stored, **changes}
    with open(path, "wb") as stream:
        save(stream, **{name: array for name, array in arrays.items() if array is not None})
    return path


def header_of(source=REGULATED):
    with np.load(source) as stored:
        return json.loads(stored["header"].item())


def with_header(header):
    return {"header": np.array(json.dumps(header).encode())}


@pytest.mark.parametrize("name", NAMES)
def test_everything_comes_back(name, tmp_path):
    original = solved(name)
    original.save(tmp_path / "first")
    loaded = lq.load_solution(tmp_path / "first")
    assert readings(loaded) == readings(original)
    assert (loaded.margins, loaded.history) == (original.margins, original.history)
    assert (loaded.statistics, loaded.horizon) == (original.statistics, original.horizon)
    assert additions(loaded) == additions(original)
    assert str(loaded) == str(original)
    loaded.save(str(tmp_path / "second.dat"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second.dat"]
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second.dat").read_bytes()
    assert readings(pickle.loads(pickle.dumps(loaded))) == readings(original)


@pytest.mark.parametrize("name", NAMES)
def test_solutions_pickle(name):
    assert readings(pickle.loads(pickle.dumps(solved(name)))) == readings(solved(name))


@pytest.mark.parametrize("path", KEPT, ids=lambda path: path.stem)
@pytest.mark.parametrize("saved_again", [False, True])
def test_files_of_earlier_versions_still_load(path, saved_again, tmp_path):
    version = path.stem.partition("_")[0]
    expected = json.loads((DATA / f"{version}.json").read_text())[path.name]
    if saved_again:
        lq.load_solution(path).save(path := tmp_path / "again.npz")
    found = (readings if version == "version1" else readings_of_version_2)(lq.load_solution(path))
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        close = [pytest.approx(v, rel=1e-12, abs=1e-12) if isinstance(v, float) else v for v in values]
        assert found[key] == close, key


def test_version_1_gets_its_allowances_and_assumptions(tmp_path):
    changes = with_header({**header_of(), "sampled": ["PathConstraint 'gentle'", "Cost.smooth at t = 1"]})
    solution = lq.load_solution(rewritten(tmp_path / "s", changes))
    assert solution.margins["gentle"].allowance == 1e-9 * solution.margins["gentle"].scale > 0
    assert "'gentle' is known through sampled functions" in solution.assumptions[0]
    assert "Cost.smooth at t = 1 is convex" in solution.assumptions[1]
    assert lq.load_solution(REGULATED).assumptions == ()


def test_version_1_says_what_it_lacks_even_after_it_is_saved_again(tmp_path):
    lq.load_solution(REGULATED).save(tmp_path / "s")
    for solution in (lq.load_solution(REGULATED), lq.load_solution(tmp_path / "s")):
        assert solution.value("speed", 1.0) == solution.x(1.0)[1]
        with pytest.raises(lq.ModelError, match="version 1"):
            solution.y(0)
        with pytest.raises(lq.ModelError, match="version 1"):
            _ = solution.costs


def test_version_1_keeps_the_tail_and_the_instants():
    solution = lq.load_solution(REGULATED)
    assert solution.horizon == math.inf
    assert solution.u(5.0) == pytest.approx(-solution.x(5.0) @ [1, math.sqrt(3)])
    assert solution.u(0.5) == pytest.approx(-0.25, abs=1e-6)
    assert solution.u(0.5 + 1e-9) < -1


def test_numbers_that_are_not_finite_survive_the_header(tmp_path):
    attrs.evolve(solved("unsafe"), lower_bound=-math.inf).save(tmp_path / "s")
    assert header_of(tmp_path / "s")["lower_bound"] == "-inf"
    assert lq.load_solution(tmp_path / "s").lower_bound == -math.inf


def test_compression_and_unknown_entries_are_accepted(tmp_path):
    changes = {"notes": np.arange(3), **with_header({**header_of(), "author": "me"})}
    path = rewritten(tmp_path / "s", changes, save=np.savez_compressed)
    assert readings(lq.load_solution(path)) == readings(lq.load_solution(REGULATED))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"t,x\n0,1\n", "not an lqdsl solution"),
        (REGULATED.read_bytes()[:-40], "truncated"),
    ],
    ids=["empty", "text", "truncated"],
)
def test_other_files_are_refused(content, message, tmp_path):
    (tmp_path / "s.npz").write_bytes(content)
    with pytest.raises(lq.StorageError, match=f"cannot load .*s.npz.*{message}"):
        lq.load_solution(tmp_path / "s.npz")


def test_paths_that_are_no_files_are_refused(tmp_path):
    with pytest.raises(lq.StorageError, match=r"cannot load .*absent"):
        lq.load_solution(tmp_path / "absent")
    with pytest.raises(lq.StorageError, match="not a file"):
        lq.load_solution(tmp_path)
    for path in (None, 3, "", "a\0b"):
        with pytest.raises(lq.ModelError, match="name of a file"):
            lq.load_solution(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "not an lqdsl solution"),
        ({"version": np.array(4)}, "version 4, is newer than version 3.*upgrade"),
        ({"version": np.array(0)}, "no version 0"),
        ({"header": np.array(b"[" * 100_000)}, "not JSON"),
        ({"tail.gain": None}, "'tail.gain' is missing"),
        ({"tail.gain": np.array([{}], dtype=object)}, "wrong type, object"),
        ({"tail.gain": np.zeros((2, 2))}, r"shape \(2, 2\), not \(1, 2\)"),
        ({"tail.gain": np.array([[np.nan, 0]])}, "not finite"),
        ({"tail.closed_loop": np.eye(2)}, "tail is not stable"),
        ({"mesh.knots": np.array([0, 2.0, 1])}, "knots do not increase"),
        ({"mesh.knots": np.array([0, 2.0])}, "does not cover the horizon"),
        (with_header({**header_of(), "states": ["a", "a"]}), "repeated"),
        (with_header({**header_of(), "cost": "low"}), "header.cost must be a number"),
        (with_header({**header_of(), "lower_bound": None}), "gap without a lower bound"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_do_not_fit_together_are_refused(changes, message, tmp_path):
    with pytest.raises(lq.StorageError, match=message):
        lq.load_solution(rewritten(tmp_path / "s", changes))


def test_a_guarantee_must_agree_with_the_margins(tmp_path):
    solved("unsafe").save(tmp_path / "s")
    changes = with_header({**header_of(tmp_path / "s"), "faults": []})
    with pytest.raises(lq.StorageError, match="no fault, though a hard constraint does not hold"):
        lq.load_solution(rewritten(tmp_path / "t", changes, tmp_path / "s"))


def test_an_array_that_claims_terabytes_is_refused(tmp_path):
    path, member = rewritten(tmp_path / "s", {"mesh.knots": None}), io.BytesIO()
    npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("mesh.knots.npy", member.getvalue() + bytes(16))
    with pytest.raises(lq.StorageError, match="declares a size of 8000000000000 bytes, but holds 16"):
        lq.load_solution(path)


def test_a_small_file_that_claims_gigabytes_is_refused(tmp_path):
    content = bytearray(REGULATED.read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 2**31)
    (tmp_path / "s").write_bytes(content)
    with pytest.raises(lq.StorageError, match=r"too large.*limit of 33554432"):
        lq.load_solution(tmp_path / "s")


@pytest.mark.parametrize("source", KEPT, ids=lambda path: path.stem)
def test_damaged_bytes_give_the_same_solution_or_an_error(source, tmp_path):
    content, chance = source.read_bytes(), random.Random(1)
    expected, directory = readings(lq.load_solution(source)), content.index(b"PK\x01\x02")
    for _ in range(200):
        damaged, place = bytearray(content), chance.randrange(chance.choice([0, directory]), len(content))
        noise = chance.randbytes(chance.choice([0, 1, 1, 4]))
        damaged[place : place + chance.choice([len(noise), len(noise), 7, len(content)])] = noise
        (tmp_path / "s").write_bytes(damaged)
        with contextlib.suppress(lq.StorageError):
            assert readings(lq.load_solution(tmp_path / "s")) == expected


def slots(value):
    """Every (container, key) inside a JSON value."""
    keys = value.keys() if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        yield value, key
        yield from slots(value[key])


@pytest.mark.parametrize("source", KEPT, ids=lambda path: path.stem)
def test_edited_files_give_a_usable_solution_or_an_error(source, tmp_path):
    chance = random.Random(2)
    values = [
        None,
        True,
        -1,
        0,
        0.5,
        10**400,
        "nan",
        "inf",
        "",
        "\ud800",
        "cone",
        [],
        [[]],
        {},
        ["a"],
        [1, 0],
    ]
    edits = [np.ravel, np.negative, np.transpose, np.flip, np.zeros_like, np.float32, np.int64, np.sum]
    edits += [lambda a: a[:0], lambda a: a[1:], lambda a: a[..., 1:], lambda a: a.astype(">f8")]
    with np.load(source) as stored:
        arrays = {name: array for name, array in stored.items() if array.ndim}
    for _ in range(150):
        header, name = header_of(source), chance.choice(list(arrays))
        container, key = chance.choice(list(slots(header)))
        container[key] = chance.choice(values)
        changes = chance.choice([with_header(header), {name: chance.choice(edits)(arrays[name])}])
        with contextlib.suppress(lq.LqdslError):
            solution = lq.load_solution(rewritten(tmp_path / "s", changes, source))
            str(solution).encode()
            Catalogue(solution.states, solution.inputs, solution._internals.paths, solution._internals.points)
            assert np.isfinite(readings(solution)["x"]).all()
