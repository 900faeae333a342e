"""Each backend's time against the size of the program, on the pendulum of the paper.

    python benchmarks/backend_sizes.py --points 50 200 800 --backends clarabel pyomo

Only the backend's solve is timed: its translation and its checks, but not lqdsl's compiling or verifying.
"""

import argparse
import math
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from reference import REFERENCES

import lqdsl as lq
from lqdsl.conic import Backend, ConicProgram, ConicResult, get_backend, list_backends


def timed(backend: Backend, program: ConicProgram, repeats: int) -> tuple[float, ConicResult]:
    """The shortest time of several solves, and the result."""
    best = math.inf
    for _ in range(repeats):
        started = time.perf_counter()
        result = backend.solve(program)
        best = min(best, time.perf_counter() - started)
    return best, result


def report(label: str, program: ConicProgram, backends: list[Backend], repeats: int) -> None:
    """One row for each backend. The difference is that of its objective from the first backend's."""
    reference = None
    for backend in backends:
        start = f"| {label} | {program.variables} | {backend.name}"
        if (refusal := backend.capabilities.refusal(program)) is not None:
            print(f"{start} | | refused: {refusal} | |")
            continue
        seconds, result = timed(backend, program, repeats)
        difference = ""
        if result.solved and result.x is not None:
            objective = program.objective(result.x)
            reference = objective if reference is None else reference
            difference = f"{abs(objective / reference - 1):.0e}"
        print(f"{start} | {seconds:.3f} | {result.status.value} | {difference} |", flush=True)


def main() -> None:
    available = [info.name for info in list_backends() if info.availability.available]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", type=int, nargs="+", default=[100, 200, 400, 800, 1600])
    parser.add_argument("--backends", nargs="+", choices=available, default=available)
    parser.add_argument("--repeats", type=int, choices=range(1, 101), default=3, metavar="N")
    arguments = parser.parse_args()

    problem = REFERENCES["pendulum"].plain.declare()
    backends = [get_backend(name) for name in arguments.backends]
    for backend in backends:  # the first solve pays for imports
        backend.solve(problem.compile(lq.Discretized(10)).program)

    print("| Formulation | Variables | Backend | Seconds | Status | Relative difference |")
    print("|---|---:|---|---:|---|---:|")
    for points in arguments.points:
        formulations = {"Discretized": lq.Discretized(points), "SOC": lq.SOC(points, norm_weight=100)}
        for name, formulation in formulations.items():
            report(f"{name}({points})", problem.compile(formulation).program, backends, arguments.repeats)


if __name__ == "__main__":
    main()
