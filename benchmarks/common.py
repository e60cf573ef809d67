"""What the benchmarks share: the valley, and the timing of whole processes."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


# A child inherits its parent's peak memory, so a small process stands between the two.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def timed(*command: object, folder: Path | None = None) -> Cost:
    """Wall time and peak resident memory of a process. Needs Linux or macOS."""
    wrapped = [sys.executable, "-c", _STOPWATCH, *map(str, command)]
    seconds, peak = map(float, subprocess.check_output(wrapped, cwd=folder).split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


def valleyflow(*arguments: object) -> Cost:
    return timed(sys.executable, "-m", "valleyflow", *arguments)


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
