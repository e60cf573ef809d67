"""What the benchmarks share: the valley, and the timing of whole processes."""

import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).absolute().parent


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


# A child inherits its parent's peak memory, so a small process stands between the two.
_STOPWATCH = """
import os, resource, subprocess, sys, time
limit, cores, *command = sys.argv[1:]
if int(cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
start = time.perf_counter()
try:
    status = subprocess.call(command, stdout=subprocess.DEVNULL, timeout=float(limit))
except subprocess.TimeoutExpired:
    status = 1
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def timed(*command: object, folder: Path | None = None, limit: float = 1e6, cores: int = 0) -> Cost:
    """Wall time and peak resident memory of a process. Needs Linux or macOS.

    It fails after `limit` seconds. On Linux it can be kept to so many `cores`.
    """
    wrapped = [sys.executable, "-c", _STOPWATCH, *map(str, (limit, cores, *command))]
    seconds, peak = map(float, subprocess.check_output(wrapped, cwd=folder).split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


def valleyflow(*arguments: object, source: Path = HERE.parent, cores: int = 0) -> Cost:
    """Run a command of the version whose repository is at `source`."""
    return timed(sys.executable, "-m", "valleyflow", *arguments, folder=source, cores=cores)


def side_by_side(*jobs: Callable[[], Cost], rounds: int = 3) -> list[Cost]:
    """The median cost of each job. They take turns, since a machine's speed drifts."""
    costs = zip(*([job() for job in jobs] for _ in range(rounds)), strict=True)
    return [sorted(each, key=lambda cost: cost.seconds)[rounds // 2] for each in costs]


def make_valley(folder: Path, months: int, coarsen: float = 1.0) -> Path:
    timed(
        sys.executable,
        HERE / "make_big_valley.py",
        folder,
        "--months",
        months,
        "--coarsen",
        coarsen,
    )
    return folder


def warm_up(case: Path, scratch: Path) -> None:
    """Compile the kernels for a case's number of layers, as any earlier run would have."""
    coarse = ("mesh.size=8000", "mesh.refine=[]", "solver.method=multigrid")
    valleyflow("run", case, "--out", scratch / "warm", *(f"--set={change}" for change in coarse))
    shutil.rmtree(scratch / "warm")


def report_of(results: Path) -> dict:
    return json.loads((results / "run.json").read_text("utf-8"))
