"""Time what a modeller meets every day: zones, a busy machine, a first run and a small case.

Usage: daily_use.py SCRATCH [PART ...] [--earlier REPOSITORY] [--scott CASE]

Each figure is a ratio of whole processes that take turns. The parts that compare with an earlier
version need a copy of its repository. CASE is what validation/scott_valley/prepare.py makes.
"""

import argparse
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

from common import HERE, Cost, make_valley, report_of, side_by_side, valleyflow

DISTRICTS = '--set=zones=[{name = "districts", geometry = "land.geojson", column = "district"}]'


def copy_of(case: Path, folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    return shutil.copytree(case, folder, ignore=shutil.ignore_patterns("results"))


def example(scratch: Path) -> Path:
    """The Sacramento example, meshed and with all its kernels compiled."""
    case = copy_of(HERE.parent / "cases" / "sacramento", scratch / "sacramento")
    valleyflow("run", case, DISTRICTS, "--set=time.end=1974-10-01")
    return case


def say(subject: str, cost: Cost, other: Cost) -> None:
    print(
        f"{subject}: {cost} against {other}; {cost.seconds / other.seconds:.2f} times", flush=True
    )


def zones(options: argparse.Namespace) -> None:
    case = example(options.scratch)
    run = partial(valleyflow, "run", case)
    plain, zoned = side_by_side(run, partial(run, DISTRICTS))
    say("The example with zones by district, and without", zoned, plain)
    print(
        f"    closing them changed {report_of(case / 'results')['zone_correction']:.0e} of a flow"
    )


def busy(options: argparse.Namespace) -> None:
    run = partial(valleyflow, "run", example(options.scratch))

    def beside_another() -> Cost:
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                return run()
            finally:
                other.kill()

    say("The example while a core is busy, and while none is", *side_by_side(beside_another, run))


def in_both_versions(case: Path, options: argparse.Namespace) -> list[partial[Cost]]:
    """The runs of today's version and of the earlier one, each on a copy that it has meshed."""
    runs = []
    for name, source in (("today", HERE.parent), ("earlier", options.earlier)):
        copy = copy_of(case, options.scratch / name)
        valleyflow("mesh", copy, source=source)
        runs.append(partial(valleyflow, "run", copy, source=source))
    return runs


def compiling(options: argparse.Namespace) -> None:
    """The time spent compiling is what a first run takes longer than a second."""

    def extra(run: partial[Cost], end: str) -> Cost:
        cache = options.scratch / "compiled"
        shutil.rmtree(cache, ignore_errors=True)
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(cache)):
            first, second = (run(f"--set=time.end={end}", "--set=report=false") for _ in range(2))
        return Cost(first.seconds - second.seconds, first.gigabytes)

    cases = {"the example": (options.earlier / "cases" / "sacramento", "1974-10-01")}
    if options.scott:
        cases["Scott Valley"] = options.scott, "1991-10-01"
    for name, (case, end) in cases.items():
        runs = [partial(extra, run, end) for run in in_both_versions(case, options)]
        say(f"Compiling for {name}, today and earlier", *side_by_side(*runs))


def scott(options: argparse.Namespace) -> None:
    if not options.scott:
        sys.exit("This part needs --scott CASE.")
    runs = in_both_versions(options.scott, options)
    for run in runs:
        run("--set=time.end=1991-10-01")
    today, earlier = side_by_side(*runs)
    say("Scott Valley, earlier and today", earlier, today)


def small(options: argparse.Namespace) -> None:
    case = make_valley(options.scratch / "small", 12, 13)
    text = (case / "case.toml").read_text()
    (case / "case.toml").write_text(text[: text.index("[time]")] + text[text.index("[fields]") :])
    runs = [partial(run, "--set=report=false") for run in in_both_versions(case, options)]
    costs = side_by_side(*runs, rounds=7)
    nodes = report_of(options.scratch / "today" / "results")["nodes"]
    say(f"A steady case of {nodes:,} nodes and 7 layers, today and earlier", *costs)


PARTS = {part.__name__: part for part in (zones, busy, compiling, scott, small)}


def main() -> None:
    def path(text: str) -> Path:
        return Path(text).absolute()

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=path, help="a folder with a gigabyte free")
    parser.add_argument("parts", nargs="*", help=f"from {', '.join(PARTS)}")
    parser.add_argument("--earlier", type=path)
    parser.add_argument("--scott", type=path)
    options = parser.parse_intermixed_args()
    parts = options.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if not options.earlier and set(parts) - {"zones", "busy"}:
        parser.error("all parts but zones and busy need --earlier")
    for name in parts:
        PARTS[name](options)


if __name__ == "__main__":
    main()
