"""The exported files: what compilers make of them, the names in them, and what is refused."""

import json
import re
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest
from carts import BOX, TRACK, cart, f, p, posed, robust, shell, v

import lqdsl as lq
from lqdsl.cli import main
from lqdsl.control.export import coverage, names, source
from lqdsl.form import record, standard

STRICT = (
    "cc -std=c99 -fno-pie -fno-stack-protector -Wall -Wextra -Wpedantic -Wconversion -Wdouble-promotion -Wvla"
)
STRICT += " -Wshadow -Werror"
CONTROLLERS = {
    "plain": lambda: lq.Controller(posed(*BOX, p <= 0.1)),
    "yielding": lambda: lq.Controller(
        posed(
            lq.PathConstraint(v <= 0.5, penalty=3),
            v <= lq.Parameter("top", 1.0),
            abs(f) <= 1,
            abs(lq.rate(f)) <= 5,
        ),
        recover=True,
    ),
    "robust": lambda: lq.Controller(
        robust(sensor=lq.Sensor(p, 1e-3, start_error=0.01), hold=lq.Hold(0.1, delay=0.15)),
        offset_free=True,
        recover=True,
    ),
}


@pytest.mark.parametrize(
    ("kind", "dtype"), [("plain", "float32"), ("yielding", "float64"), ("robust", "float32")]
)
def test_the_solver_passes_its_own_tests_under_the_sanitizers(kind, dtype, tmp_path):
    CONTROLLERS[kind]().export_c(tmp_path, dtype=dtype)
    shutil.copy(Path(__file__).with_name("internals.c"), tmp_path)
    shell(
        tmp_path,
        "cc -std=c99 -g -fsanitize=address,undefined -fno-sanitize-recover=all -o tests internals.c -lm",
    )
    assert shell(tmp_path, "env ASAN_OPTIONS=detect_leaks=0 ./tests") == ""


def test_it_has_no_warning_no_heap_and_no_mutable_global_and_links_with_another_in_cpp(tmp_path):
    first = CONTROLLERS["plain"]().export_c(tmp_path, name="first")
    CONTROLLERS["robust"]().export_c(tmp_path, name="soft", dtype="float64")
    for name, level in {"first": "-O2", "soft": "-O1"}.items():
        shell(tmp_path, f"{STRICT} {level} -c {name}.c")
        needed = set(shell(tmp_path, f"nm -u {name}.o").split())
        assert needed <= {"U", "memcpy", "memmove", "memset", "sqrt", "sqrtf", "fabs", "fabsf"}
        assert shell(tmp_path, f"size {name}.o").split()[7:9] == ["0", "0"]
    (tmp_path / "main.cpp").write_text(
        '#include "first.h"\n#include "soft.h"\nfirst_workspace a;\nsoft_workspace b;\n'
        f"int main() {{ first_init(&a); soft_init(&b); return sizeof a != {first.ram}; }}\n"
    )
    shell(tmp_path, "c++ -Wall -Wextra -Wpedantic -Werror -no-pie -o both main.cpp first.o soft.o")
    shell(tmp_path, "./both")


def test_no_name_of_an_export_can_collide_with_one_inside_it(tmp_path):
    written = CONTROLLERS["robust"]().export_c(tmp_path)
    text = re.sub(r"/\*.*?\*/", "", written.header.read_text() + written.source.read_text(), flags=re.DOTALL)
    words = set(re.findall(r"[A-Za-z]\w+", text))
    public = {word for word in words if word.lower().startswith("mpc_")}
    assert {word for word in words - public if word.endswith(tuple(each[3:] for each in public))} == set()


def test_only_sizes_and_tables_are_generated(tmp_path):
    text = CONTROLLERS["plain"]().export_c(tmp_path).source.read_text()
    assert all(source.plain_source(file) in text for file in ("layout.h", "sweeps.c", "check.c", "solver.c"))


def test_names_stay_text(tmp_path):
    system = lq.System(-1, 1, states=["*/\n#error x"], inputs=["??/\\"])
    bounds = [
        lq.Parameter(name, 2.0) for name in ("float", "float_", "ω max", "a-b", "a b", "1", "mpc_real", "/*")
    ]
    limits = [lq.PathConstraint(system.x[0] <= sum(bounds), name='"; */ é'), abs(system.u) <= 1]
    written = lq.Controller(posed(*limits, system=system, start=[0], cost=lq.Cost(Q=1, R=1))).export_c(
        tmp_path
    )
    shell(tmp_path, f"{STRICT} -fsyntax-only mpc.c")
    shell(tmp_path, "c++ -Wall -Werror -fsyntax-only -x c++ mpc.h")
    assert re.search(r"mpc_real float_; /\* Parameter 'float_'", written.header.read_text())
    assert names.identifiers(["ω max", "a-b", "a b", "a_b", "1"]) == [
        "omega_max",
        "a_b_",
        "a_b_2",
        "a_b",
        "value_1",
    ]


def test_a_parameter_has_its_shape_and_its_declared_values(tmp_path):
    path = lq.Parameter("path", [[1, 2], [3, 4], [5, 6.5]])
    cost = lq.Cost(Q=1, R=1, x_ref=lq.table([0, 1, 2], path))
    lq.Controller(posed(cost=cost)).export_c(tmp_path)
    (tmp_path / "main.c").write_text(
        '#include "mpc.h"\nint main(void) { return mpc_defaults.path[2][1] != 6.5f; }'
    )
    shell(tmp_path, "cc -o main main.c mpc.c -lm")
    assert shell(tmp_path, "./main") == ""


def with_matrix():
    system = lq.System(lq.Parameter("A", cart.A), [0, 1])
    return posed(system=system, cost=lq.Cost(Q=1, R=1))


def far_from_zero():
    system = lq.System(0, 1)
    limits = lq.PathConstraint(abs(system.x[0] - 1e6) <= 1, name="band"), abs(system.u) <= 1
    return posed(*limits, system=system, start=[1e6], cost=lq.Cost(R=1))


REFUSED = {
    "the norm in 'ball'": lambda: posed(lq.PathConstraint(lq.norm(cart.x) <= 5, name="ball")),
    "KeepOut 'rock'": lambda: posed(lq.KeepOut(lq.norm(cart.x - [1, 1]) <= 0.1, name="rock")),
    "Parameter 'A'": with_matrix,
    "the equality 'stop'": lambda: posed(waypoints=[lq.Waypoint(2, [0, 0], name="stop")]),
    "IntegralConstraint 'budget'": lambda: posed(lq.IntegralConstraint(f, upper=1, name="budget")),
    "not strictly convex": lambda: posed(*BOX, cost=lq.Cost.integral(f)),
    "use no peak": lambda: posed(*BOX, cost=TRACK + lq.Cost.peak(abs(v))),
    "of 'band', and 1% is the most. Pass dtype='float64'": far_from_zero,
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_it_does_not_cover_is_refused_by_name_and_nothing_is_written(words, tmp_path):
    controller = lq.Controller(REFUSED[words]())
    with pytest.raises(lq.ModelError, match=re.escape(words)):
        controller.export_c(tmp_path / "new")
    assert not list(tmp_path.iterdir())


def test_double_precision_takes_what_single_refuses(tmp_path):
    assert lq.Controller(far_from_zero()).export_c(tmp_path, dtype=np.float64).margins["band"] < 1e-4


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("name", "../my mpc"),
        ("name", "2go"),
        ("name", "math"),
        ("name", None),
        ("dtype", "int32"),
        ("dtype", "float"),
    ],
)
def test_a_wrong_argument_is_named(argument, value, tmp_path):
    with pytest.raises(lq.ModelError, match=argument):
        CONTROLLERS["plain"]().export_c(tmp_path, **{argument: value})


def test_if_one_file_cannot_be_written_the_other_stays_as_it_was(tmp_path):
    (tmp_path / "mpc.h").write_text("old")
    (tmp_path / "mpc.c").mkdir()
    with pytest.raises(lq.StorageError, match=r"mpc\.c"):
        CONTROLLERS["plain"]().export_c(tmp_path)
    assert (tmp_path / "mpc.h").read_text() == "old"


def test_the_export_knows_every_field_of_the_record_and_of_the_form():
    """Whoever adds one must export it, or refuse it, and then list it."""
    for kind, known in coverage.KNOWN.items():
        own = getattr(record, kind, None) or getattr(standard, kind)
        assert set(known.split()) == set(attrs.fields_dict(own)), kind


def test_a_field_that_it_does_not_know_is_refused(monkeypatch, tmp_path):
    monkeypatch.setitem(coverage.KNOWN, "Observer", coverage.KNOWN["Observer"].replace("decay", ""))
    with pytest.raises(lq.ModelError, match=r"Observer\.decay"):
        CONTROLLERS["robust"]().export_c(tmp_path)


def test_a_missing_compiler_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(lq.BackendUnavailableError, match="no-such-compiler"):
        CONTROLLERS["plain"]().export_c(tmp_path).load()


EXAMPLE = Path(__file__).parents[3] / "examples" / "firmware"


def test_the_command(tmp_path, capfd):
    assert main(["export", str(EXAMPLE / "cart.py"), "-o", str(tmp_path), "--name", "cart", "--json"]) == 0
    report = json.loads(capfd.readouterr().out)
    assert "cart_step" in Path(report["header"]).read_text()
    assert set(report["margins"]) == {"track", "speed", "motor"}
    assert main(["export", str(EXAMPLE / "cart.py"), "-o", str(tmp_path), "--name", "a b"]) == 4
    assert main(["export", str(EXAMPLE / "cart.py"), "--dtype", "half"]) == 2
