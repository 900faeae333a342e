"""Exported controllers in single precision: ``python tests/campaigns/exported.py COUNT [FIRST SEED]``.

The plants are those of ``hostile.py``, and so is the way that they are flown. Every fifth has no disturbance and no
sensor. Each is flown twice: with all the iterations that it wants, and with at most 0 to 5 in a step.
"""

import collections
import sys
import tempfile

import attrs
import hostile
import numpy as np

import lqdsl as lq


class Calm(hostile.Loop):
    def problem(self):
        return attrs.evolve(super().problem(), disturbances=(), sensor=None)


class Counted:
    """The loaded C, as ``hostile.fly`` wants a controller. It counts the statuses."""

    recursively_feasible, estimate_error = True, np.inf

    def __init__(self, loaded, tally, label):
        self.loaded, self.tally, self.label = loaded, tally, label

    def step(self, y, **values):
        u = self.loaded.step(y, **values)
        self.tally[f"{self.label} steps: {self.loaded.status}"] += 1
        return u

    def __getattr__(self, name):
        return getattr(self.loaded, name)


def trial(seed, tally, dtype="float32"):
    """The worst excess, as a share of its limit, and what went wrong."""
    rng = np.random.default_rng(seed)
    loop = hostile.draw(rng, hostile.KINDS[seed % 4], hostile.SENSORS[seed % 3])
    if seed % 5 == 4:
        loop = Calm(**attrs.asdict(attrs.evolve(loop.calmed(0.0), C=None), recurse=False))
    loop, controller = hostile.fitted(loop, terminal_set=True)
    if controller is None:
        return -np.inf, {"no controller in Python": 1}
    with tempfile.TemporaryDirectory() as folder:
        loaded = controller.export_c(folder, dtype=dtype).load(["-O1"])
    worst, faults = -np.inf, collections.Counter()
    for label in ("uncapped", "capped"):
        loaded.reset()
        if label == "capped":
            loaded.max_iterations = int(rng.integers(0, 6))
        loaded.applied = np.zeros(len(loop.strongest))
        before = tally["uncapped steps: fallback"]
        excess, own = hostile.fly(loop, Counted(loaded, tally, label), rng)
        own += collections.Counter(fallback=tally["uncapped steps: fallback"] - before)
        worst = max(worst, excess)
        faults += {f"{name}, {label}": count for name, count in own.items()}
    return worst, faults


def main(count, first=0):
    """It goes on until ``count`` plants have flown."""
    tally, excesses, seed = collections.Counter(), [], first
    while len(excesses) < count:
        try:
            worst, faults = trial(seed, tally)
        except lq.ModelError as error:
            worst, faults = -np.inf, {"refused by " + str(error).split(":")[0]: 1}
            print(f"seed {seed}: {error}")
        if faults:
            print(f"seed {seed}: {dict(faults)}, excess {worst:.1e}", flush=True)
        tally.update({f"plants with: {name}": 1 for name in faults})
        excesses += [worst] * bool(worst > -np.inf)
        seed += 1
    print(*(f"{number:6} {name}" for name, number in sorted(tally.items())), sep="\n")
    near = np.sum(np.array(excesses) > -0.01)
    print(f"worst excess {max(excesses):.1e}; {near} of {count} plants came within 1% of a limit")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
