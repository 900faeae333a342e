"""The exported C beside that of DAQP and OSQP: ``python benchmarks/export.py [--m4] [PLANT ...]``.

Each loop runs on its own model. A step's time is the least over the runs, which the contenders take in turns. Bytes are
those that a contender adds to the program, without its stack. With ``--m4`` all run in single precision on a Cortex-M4F
under QEMU, and a time is a count of instructions. That takes Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and
qemu-system-arm. DAQP's wheel has no C, so pip fetches its source archive, unless DAQP_SDIST names one.
"""

import functools
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from importlib import metadata
from pathlib import Path

import attrs
import numpy as np
from controller import excess_and_cost, problem_of
from controller_peers import PLANTS, condensed, osqp_model
from scipy import linalg
from timing import verdict

import lqdsl as lq

SOURCES, RUNS = Path(__file__).with_name("c"), 25
# DAQP's own build allows sums in any order, so all get that.
COMMON = "-DNDEBUG -fno-math-errno -fassociative-math -fno-signed-zeros -fno-trapping-math"
COMMON += " -ffunction-sections -fdata-sections -Wl,--gc-sections"
HOST = "cc -O3 -fno-pie -no-pie"
M4 = "arm-none-eabi-gcc -O2 -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard --specs=rdimon.specs -fstack-usage"
M4 += " -Wl,--section-start=.vectors=0 -Wl,--undefined=vectors"
QEMU = "qemu-system-arm -machine mps2-an386 -icount shift=6 -semihosting -display none -nic none -kernel"
CLOCK, CYCLES = 168e6, 2  # of a common Cortex-M4F; and what is allowed for each instruction


def shell(line, *more, folder=None):
    done = subprocess.run(
        [*line.split(), *map(str, more)], cwd=folder, capture_output=True, text=True, timeout=900
    )
    if done.returncode:
        sys.exit(f"{line.split()[0]} failed: {done.stderr[-2000:]}")
    return done.stdout


def arrays(kind, **named):
    rows = {name: ", ".join(map(repr, np.ravel(values).tolist())) for name, values in named.items()}
    return "".join(f"static const {kind} {name}[] = {{{row}}};\n" for name, row in rows.items())


def ours(plant, folder, single, *, tube=False, cap=None):
    """The tube is for inputs that are off by 2% of their limits, and for a noise of 3e-4 in each state."""
    start = [lq.Waypoint(0, lq.Parameter("start", plant.start))]
    problem = attrs.evolve(problem_of(plant), waypoints=start)
    if tube:
        gusts, sensor = lq.Disturbance(plant.B, 0.02 * plant.strongest), lq.Sensor(problem.system.x, 3e-4)
        problem = attrs.evolve(problem, disturbances=[gusts], sensor=sensor)
    written = lq.Controller(problem).export_c(folder, dtype="float32" if single else "float64")
    (folder / "stated").write_text(f"{written.flash} {written.ram} {written.stack}")
    return ["lqdsl.c", "mpc.c", *[f"-DCAP={cap}"] * (cap is not None)]


@functools.cache
def daqp_archive():
    if name := os.environ.get("DAQP_SDIST"):
        return Path(name).read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        wanted = f"daqp=={metadata.version('daqp')}"
        pip = ["-m", "pip", "download", "--no-deps", "--no-binary", "daqp"]
        shell("env", sys.executable, *pip, "-d", folder, wanted)
        return next(Path(folder).iterdir()).read_bytes()


def daqp(plant, folder, single):
    (folder / "archive").write_bytes(daqp_archive())
    with tarfile.open(folder / "archive") as archive:
        archive.extractall(folder, filter="data")
    (n, m), (hessian, limited, lower, upper) = plant.B.shape, condensed(plant, safe=True)
    whiten, gain = (
        linalg.inv(linalg.cholesky(hessian[n:, n:])),
        -linalg.solve(hessian[n:, n:], hessian[n:, :n]),
    )
    rows, size = limited[:, n:] @ whiten, len(whiten)
    scales = 1 / np.linalg.norm(rows, axis=1)
    rows, drift = scales[:, None] * rows, scales[:, None] * (limited[:, :n] + limited[:, n:] @ gain)
    tables = {"BOX": rows[np.triu_indices(size)], "ROWS": rows[size:], "DRIFT": drift, "SCALES": scales}
    tables |= {"LOWER": scales * lower, "UPPER": scales * upper, "FIRST": whiten[:m], "GAIN": gain[:m]}
    (folder / "tables.h").write_text(arrays("number", **tables))
    (root,) = folder.glob("daqp-*/csrc")
    core = [root / "src" / file for file in ("daqp.c", "auxiliary.c", "factorization.c")]
    return ["daqp.c", *core, f"-I{root / 'include'}", *["-DDAQP_SINGLE_PRECISION"] * single]


def osqp(plant, folder, single):
    """Only code that may update its matrices also adapts its step size."""
    solver, lower, upper = osqp_model(plant)
    solver.codegen(str(folder / "made"), parameters="matrices", use_float=single, extension_name=None)
    (folder / "tables.h").write_text(arrays("number", LOWER=lower.clip(-1e30), UPPER=upper.clip(max=1e30)))
    includes = [f"-Imade/{part}" for part in ("", "inc/public", "inc/private")]
    return ["osqp.c", "made/workspace.c", *folder.glob("made/src/*.c"), *includes]


@attrs.define
class Built:
    """A closed loop as a program, and what its runs gave."""

    folder: Path
    m4: bool
    flash: int
    ram: int
    runs: list = attrs.field(factory=list)

    @classmethod
    def of(cls, plant, contender, single, parent, m4):
        folder, (n, m), sizes = Path(tempfile.mkdtemp(dir=parent)), plant.B.shape, []
        shutil.copytree(SOURCES, folder, dirs_exist_ok=True)
        head = f"typedef {'float' if single else 'double'} number;\n"
        head += f"enum {{ STATES = {n}, INPUTS = {m}, PERIODS = {plant.periods}, STEPS = {plant.steps} }};\n"
        (folder / "plant.h").write_text(head + arrays("double", FLOW=plant.flow, START=plant.start))
        for parts in ["idle.c"], contender(plant, folder, single):
            shell(f"{M4 if m4 else HOST} {COMMON} -o loop loop.c", *parts, "-lm", folder=folder)
            sizes.append(shell("arm-none-eabi-size loop" if m4 else "size loop", folder=folder).split()[6:9])
        text, data, bss = np.diff(np.array(sizes, int), axis=0)[0].tolist()
        return cls(folder, m4, text, data + bss)

    def run(self):
        self.runs.append(np.loadtxt(shell(QEMU if self.m4 else "env", self.folder / "loop").splitlines()))
        return self

    @property
    def times(self):
        """In microseconds, or in thousands of instructions."""
        return np.min(self.runs, axis=0)[:, 0] * (1e-3 if self.m4 else 1e6)

    @property
    def stack(self):
        """The frames of all of the export's functions. None calls itself, so no chain of calls has more."""
        return sum(
            int(line.split("\t")[1]) for line in next(self.folder.glob("*mpc.su")).read_text().splitlines()
        )

    def show(self, who, plant):
        excess, cost = excess_and_cost(plant, self.runs[0][:, 2:])
        print(
            f"  {who:26}{np.median(self.times):10.1f}{self.times.max():10.1f}{self.flash / 1e3:10.1f}"
            f"{self.ram / 1e3:8.1f}{excess:9.1e}{cost:12.5f}{int((1 - self.runs[0][:, 1]).sum()):9}"
        )


def compare(name, parent, m4):
    plant, tube = PLANTS[name], functools.partial(ours, tube=True)
    contenders = {"lqdsl": ours, "DAQP, safe rows": daqp, "OSQP 1e-3, samples only": osqp}
    built = {who: Built.of(plant, contender, m4, parent, m4) for who, contender in contenders.items()}
    if not m4:
        built["lqdsl, single"] = Built.of(plant, ours, True, parent, m4)
    built["lqdsl, single, tube"] = Built.of(plant, tube, True, parent, m4)
    for _ in range(1 if m4 else RUNS):
        for each in built.values():
            each.run()
    title = f"{name}, in {'1,000 instructions' if m4 else 'microseconds'}"
    print(f"{title:34}median   slowest  flash kB  RAM kB   excess        cost unsolved")
    for who, each in built.items():
        each.show(who, plant)
    for who, each in built.items():
        if m4 and (stated := each.folder / "stated").exists():
            print(
                f"  {who}: flash, RAM, stack {each.flash} {each.ram} {each.stack}; stated {stated.read_text()}"
            )
    own, rival, large = built["lqdsl"], built["DAQP, safe rows"], plant.n > 2
    speed = np.median(rival.times) / np.median(own.times)
    if not m4:
        verdict("median speed against DAQP", speed, 3 if large else 1, at_least=True)
        verdict("slowest step's speed", rival.times.max() / own.times.max(), 2 if large else 1, at_least=True)
    if large and not m4:
        verdict("DAQP's bytes over ours", (rival.flash + rival.ram) / (own.flash + own.ram), 8, at_least=True)
    if m4 and name == "quadrotor":
        verdict("DAQP's median over ours", speed, 4, at_least=True)
        for who, most in {"lqdsl": 64, "lqdsl, single, tube": 128}.items():
            each = built[who]
            verdict(f"kB in all, {who}", (each.flash + each.ram + each.stack) / 1e3, most, at_least=False)
        caps(plant, parent)


def caps(plant, parent):
    """The slowest step of the controller with a tube, under some caps on its iterations."""
    print(
        f"a period has {plant.period * CLOCK / CYCLES / 1e3:.0f} thousand instructions, at {CYCLES} cycles each"
    )
    for cap in (0, 5, 10, 15, 20, 30):
        Built.of(plant, functools.partial(ours, tube=True, cap=cap), True, parent, True).run().show(
            f"cap {cap}", plant
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as parent:
        for name in [word for word in sys.argv[1:] if word != "--m4"] or PLANTS:
            compare(name, parent, "--m4" in sys.argv)
