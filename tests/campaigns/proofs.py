"""The planted problems before the independent checker.

``python tests/campaigns/proofs.py COUNT [FIRST_SEED] [PROCESSES]`` proves each solution, and counts how that ended.
Every tenth is one that mixes several additions, which takes the longest. A proved bound above the planted
trajectory's cost is a false claim. The times are those of the proofs.
"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])

import planted
from campaigns import costs, runner

import lqdsl as lq


def trial(seed, watch):
    case = planted.drawn(2 * seed + (seed % 10 == 9))
    problem = case.declare() if isinstance(case, costs.Extended) else case.plain.declare()
    try:
        solution = problem.solve(lq.Certified(time_limit=runner.TIME_LIMIT))
    except lq.SolverError as error:
        solution = error.solution
    with watch(case.kind, case.description):
        if solution is None:
            return "no solution", "the solve left nothing to prove"
        proof = solution.prove()
    fixed = not isinstance(problem.horizon, lq.Free)
    if fixed and proof.lower_bound > case.cost + 1e-7 * abs(case.cost):
        return runner.FALSE_CLAIM, f"the bound {proof.lower_bound} is above the planted cost {case.cost}"
    if proof.holds:
        return runner.PASSED, ""
    figures = f"[{solution.lower_bound}, {solution.cost}] claimed, [{proof.lower_bound}, {proof.cost}] proved"
    return "bound open" if proof.safe else "safety open", f"{proof.unproved[0]}; {figures}"


if __name__ == "__main__":
    runner.main(trial, __doc__)
