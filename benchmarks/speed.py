"""Every speed and memory target, as ratios within this run.

    python benchmarks/speed.py            # all of them
    python benchmarks/speed.py peers soc  # some

It needs the ``benchmarks`` extra. BLAS is held to one thread, for lqdsl and its peers alike.
If BASELINE_PYTHON names an interpreter with another version of lqdsl, ``boxed`` is timed against that too.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import multiprocessing
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import attrs
import large
import numpy as np
from demanding import minimum_snap_square, quadrotor_start
from dense import solve_dense
from plain import Band, Plain
from reference import REFERENCES
from timing import best_time, geometric_mean, peak_gigabytes, verdict

import lqdsl as lq

AGAINST_PEERS = (
    "pendulum",
    "bryson_denham_arc",
    "jacobson_lele_order1",
    "robbins_order3",
    "double_integrator_saturated",
    "harmonic_oscillator_box",
)
PENDULUM = REFERENCES["pendulum"].plain


def solve(plain, formulation=None):
    """From the matrices to the verified answer."""
    return plain.declare().solve(formulation)


def expert():
    """Against adaptive collocation in PIQP, which stops when its cost settles and proves nothing."""
    import expert as peer

    ratios = []
    print(
        f"{'problem':28} {'lqdsl ms':>9} {'cells':>6} {'peer ms':>9} {'cells':>6} {'its error':>10} {'ratio':>7}"
    )
    for name in AGAINST_PEERS:
        reference = REFERENCES[name]
        ours, solution = best_time(partial(solve, reference.plain))
        theirs, answer = best_time(partial(peer.solve, reference.plain))
        ratios.append(theirs / ours)
        print(
            f"{name:28} {ours * 1e3:9.1f} {len(solution.knots) - 1:6} {theirs * 1e3:9.1f} {answer.cells:6} "
            f"{abs(answer.cost / reference.optimum - 1):10.1e} {ratios[-1]:7.2f}"
        )
    print()
    verdict("Against the expert, geometric mean", geometric_mean(ratios), 1, at_least=True)
    verdict("Against the expert, worst problem", min(ratios), 0.6, at_least=True)


def _first_accurate(method, plain, optimum):
    """The method that ran; its first mesh within 1e-6, or else the last; its cost error; its excess."""
    import cvxpy
    import peers as tools

    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    for cells in (24 * 2**k for k in range(7)):
        try:
            answer = method(plain, cells)
        except cvxpy.SolverError:
            print(f"(Clarabel fails under CVXPY on {cells} cells of the next problem, so CVXPY calls PIQP)")
            method = partial(method, solver=cvxpy.PIQP)
            answer = method(plain, cells)
        error, excess = abs(answer.cost / optimum - 1), tools.excess(plain, answer)
        if max(error, excess) < 1e-6:
            break
    return method, cells, error, excess


def _with_functions(plain):
    """The same problem, with each bound given as a Python function of time."""

    def function(bound):
        return bound if bound is None or callable(bound) else lambda t: bound

    bands = (
        attrs.evolve(band, lower=function(band.lower), upper=function(band.upper)) for band in plain.bands
    )
    return attrs.evolve(plain, bands=tuple(bands))


def functions():
    """Against CVXPY, with the bounds as they are declared and as Python functions, which both sides must sample."""
    from peers import with_cvxpy

    ratios = []
    print(f"{'problem':28} {'bounds':>10} {'lqdsl ms':>9} {'CVXPY ms':>9} {'cells':>6} {'ratio':>7}")
    for name in AGAINST_PEERS:
        reference = REFERENCES[name]
        method, cells, _, _ = _first_accurate(with_cvxpy, reference.plain, reference.optimum)
        for form, plain in (("declared", reference.plain), ("functions", _with_functions(reference.plain))):
            ours, _ = best_time(partial(solve, plain))
            theirs, _ = best_time(partial(method, plain, cells))
            ratios.append(theirs / ours)
            print(f"{name:28} {form:>10} {ours * 1e3:9.1f} {theirs * 1e3:9.1f} {cells:6} {ratios[-1]:7.1f}")
    print()
    verdict("Against CVXPY, worst problem in either form", min(ratios), 2, at_least=True)


def peers():
    import peers as tools

    ratios = {"CasADi": [], "CVXPY": []}
    print(
        f"{'problem':28} {'lqdsl ms':>9}  {'peer':7} {'cells':>5} {'ms':>8} {'ratio':>7} "
        f"{'cost error':>10} {'excess':>8}"
    )
    for name in AGAINST_PEERS:
        reference = REFERENCES[name]
        ours, _ = best_time(partial(solve, reference.plain))
        for peer, tool in (("CasADi", tools.with_casadi), ("CVXPY", tools.with_cvxpy)):
            method, cells, error, excess = _first_accurate(tool, reference.plain, reference.optimum)
            theirs, _ = best_time(partial(method, reference.plain, cells))
            ratios[peer].append(theirs / ours)
            print(
                f"{name:28} {ours * 1e3:9.1f}  {peer:7} {cells:5} {theirs * 1e3:8.1f} "
                f"{theirs / ours:7.1f} {error:10.1e} {excess:8.1e}"
            )
    print()
    verdict("Against CasADi, geometric mean", geometric_mean(ratios["CasADi"]), 20, at_least=True)
    verdict("Against CVXPY, geometric mean", geometric_mean(ratios["CVXPY"]), 5, at_least=True)
    verdict("Against CVXPY, worst problem", min(ratios["CVXPY"]), 2, at_least=True)


def references():
    times = {}
    print(f"{'problem':28} {'ms':>8} {'cells':>6} {'rounds':>6} {'gap':>8}")
    for name, reference in REFERENCES.items():
        times[name], found = best_time(partial(solve, reference.plain))
        print(
            f"{name:28} {times[name] * 1e3:8.1f} {len(found.knots) - 1:6} {len(found.history):6} {found.gap:8.1e}"
        )
    print()
    for name in ("betts_campbell_heat", "hypersensitive_linear"):
        verdict(f"{name} against the pendulum", times[name] / times["pendulum"], 10, at_least=False)


def demanding():
    pendulum, _ = best_time(partial(solve, PENDULUM))
    for build in (minimum_snap_square, quadrotor_start):
        try:
            seconds, found = best_time(lambda build=build: build().solve(lq.Certified(time_limit=10)))
            print(
                f"{build.__name__}: {seconds:.3f} s, {len(found.knots) - 1} cells, {len(found.history)} rounds"
            )
        except lq.SolverError as error:
            seconds = np.inf
            print(f"{build.__name__}: {error}")
        verdict(f"{build.__name__} against the pendulum", seconds / pendulum, 30, at_least=False)


def costs():
    from costs import FIXED_TIME, FREE_TIME, UNDER_NORMS

    pendulum, _ = best_time(partial(solve, PENDULUM))
    print(f"{'problem':28} {'ms':>8} {'pendulums':>9} {'error':>8}")
    for kind, problems, target in (
        ("a fixed final time", FIXED_TIME, 20),
        ("a free final time", FREE_TIME, 50),
        ("a free final time and norm limits", UNDER_NORMS, 100),
    ):
        ratios = []
        for build, optimum in problems.items():
            seconds, found = best_time(lambda build=build: build().solve())
            ratios.append(seconds / pendulum)
            print(
                f"{build.__name__:28} {seconds * 1e3:8.1f} {ratios[-1]:9.1f} {found.cost / optimum - 1:8.0e}"
            )
        verdict(f"The slowest with {kind}, against the pendulum", max(ratios), target, at_least=False)


def _measure(plain, formulation):
    seconds, found = best_time(partial(solve, plain, formulation))
    assert found.guaranteed
    return seconds, peak_gigabytes(), len(found.knots) - 1


def in_own_process(plain, formulation=None):
    """Seconds, the process's peak memory in GB, and cells."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, plain, formulation).result()


def soc():
    found = {points: in_own_process(PENDULUM, lq.SOC(points, norm_weight=100)) for points in (2000, 20000)}
    for points, (seconds, memory, _) in found.items():
        print(f"SOC pendulum, {points} points: {seconds:.2f} s, {memory:.2f} GB")
    verdict("From 2,000 to 20,000 points", found[20000][0] / found[2000][0], 20, at_least=False)
    verdict("Memory at 20,000 points, GB", found[20000][1], 1, at_least=False)


def dense():
    ours, solution = best_time(partial(solve, PENDULUM, lq.SOC(800, norm_weight=100)))
    gram = solve_dense(PENDULUM, 800, soc=True, norm_weight=100)
    print(
        f"SOC pendulum, 800 points: {ours:.3f} s for a cost of {solution.cost:.4f}, kernel and verification included"
    )
    print(f"Dense Gram program: {gram.seconds:.1f} s in Clarabel alone, for a cost of {gram.cost:.4f}")
    verdict("Against the dense Gram program", gram.seconds / ours, 100, at_least=True)


def spring_chain(states):
    """Masses in a row between two walls, pushed at both ends, with boxes on every state and control."""
    masses = states // 2
    springs = np.eye(masses, k=-1) - 2 * np.eye(masses) + np.eye(masses, k=1)
    start = np.zeros(states)
    start[0], start[masses - 1] = 1.0, -0.8
    return Plain(
        T=10.0,
        A=np.block([[0 * springs, np.eye(masses)], [springs, 0.02 * springs]]),
        B=np.eye(states)[:, [masses, -1]],
        Q=np.eye(states),
        R=0.1 * np.eye(2),
        stops={0.0: start},
        bands=(
            Band(C=np.eye(masses, states), lower=-1.1, upper=1.1),
            Band(C=np.eye(masses, states, k=masses), lower=-0.72, upper=0.72),
            Band(D=np.eye(2), lower=-0.9, upper=0.9),
        ),
    )


def chain():
    found = {states: in_own_process(spring_chain(states)) for states in (10, 20, 50)}
    for states, (seconds, memory, cells) in found.items():
        print(
            f"Chain with {states} states: {seconds:.2f} s ({seconds / found[10][0]:.1f} times that of 10), "
            f"{memory:.2f} GB, {cells} cells"
        )
    verdict("Memory with 50 states, GB", found[50][1], 1, at_least=False)


def _reported(name, size):
    found = large.measure(name, size)
    print(f"{name}({size}): {found}", flush=True)
    return found


def boxed():
    found = _reported("boxed_chain", 60)
    verdict("Memory with 60 states and 30 inputs, GB", found.gigabytes, 0.7, at_least=False)
    if python := os.environ.get("BASELINE_PYTHON"):
        baseline = large.measure("boxed_chain", 60, python)
        print(f"The baseline: {baseline}")
        verdict("Against the baseline", baseline.seconds / found.seconds, 10, at_least=True)


def largest():
    verdict(
        "Memory with 200 states and 100 inputs, GB",
        _reported("boxed_chain", 200).gigabytes,
        4,
        at_least=False,
    )


def growth():
    for name, size in (("windows", 240), ("table_breaks", 480), ("waypoints", 100)):
        few, many = _reported(name, size), _reported(name, 10 * size)
        verdict(f"Ten times the {name}, time", many.seconds / few.seconds, 15, at_least=False)
        verdict(f"Ten times the {name}, memory", many.gigabytes / few.gigabytes, 10, at_least=False)


def schedules():
    for name, size in (("daily_caps", 365), ("ramps", 10_000)):
        few, many = _reported(name, size // 10), _reported(name, size)
        verdict(f"Ten times the {name}, time", many.seconds / few.seconds, 15, at_least=False)
        verdict(f"Ten times the {name}, memory", many.gigabytes / few.gigabytes, 15, at_least=False)


def year():
    """A year of hourly data: in one bound, and in the weather and the comfort limit of a room."""
    solved = [not _reported(name, 8760).failure for name in ("table_breaks", "heated_room")]
    verdict("Problems solved with a year of hourly data", sum(solved), len(solved), at_least=True)


def _resolve_ratio(plain, change):
    start = np.array(plain.stops[0.0], dtype=float)
    moved, fresh, again = start * (1 - change), [], []
    for _ in range(15):
        began = time.perf_counter()
        expected = solve(plain.starting_at(moved))
        fresh.append(time.perf_counter() - began)
        compiled = plain.starting_at(lq.Parameter("start", start)).declare().compile()
        compiled.solve()
        began = time.perf_counter()
        found = compiled.solve(start=moved)
        again.append(time.perf_counter() - began)
    assert abs(found.cost / expected.cost - 1) <= 2e-6
    return min(fresh) / min(again)


def resolve():
    """Each re-solve follows one solve at the declared start, and moves that start by a share of its size."""
    changes = (1e-3, 1e-2, 1e-1)
    ratios = [
        [_resolve_ratio(REFERENCES[name].plain, change) for change in changes] for name in AGAINST_PEERS
    ]
    means = [geometric_mean(column) for column in np.transpose(ratios)]
    print(f"{'fresh / re-solve, change of':28}", *(f"{change:6.1%}" for change in changes))
    for name, row in zip((*AGAINST_PEERS, "geometric mean"), (*ratios, means), strict=True):
        print(f"{name:28}", *(f"{ratio:6.1f}" for ratio in row))
    verdict("Re-solve after a change of 0.1%", means[0], 3, at_least=True)
    verdict("Re-solve after a change of 1%", means[1], 2, at_least=True)
    verdict("Re-solve after a change of 10%", means[2], 2, at_least=True)


def imports():
    def seconds(modules):
        code = (
            f"import time; began = time.perf_counter(); import {modules}; print(time.perf_counter() - began)"
        )
        return float(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)

    lines = ("lqdsl", "lqdsl; lqdsl.Problem", "numpy, scipy.linalg, scipy.sparse")
    ours, used, base = np.min([[seconds(line) for line in lines] for _ in range(12)], axis=0)
    print(f"import lqdsl: {ours * 1e3:.0f} ms; numpy, scipy.linalg and scipy.sparse: {base * 1e3:.0f} ms")
    print(
        f"Names load on first use. With lqdsl.Problem: {used * 1e3:.0f} ms, {used / base:.2f} times the others"
    )
    verdict("Import time", ours / base, 1.5, at_least=False)


_QUICK = (expert, functions, references, demanding, costs, resolve, imports)
_SLOW = (peers, soc, chain, boxed, largest, growth, schedules, year, dense)
PARTS = {part.__name__: part for part in (*_QUICK, *_SLOW)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"unknown parts {sorted(unknown)}; choose from {list(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
