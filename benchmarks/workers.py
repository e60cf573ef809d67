"""Time an ensemble of 20 runs on one local worker and on two, each with one thread.

Usage: workers.py SCRATCH
"""

import argparse
import os
import shutil
from pathlib import Path

from common import make_valley, valleyflow, warm_up

PARAMETER = '[{name = "k", multiplies = "layer.1.kh", log = true, prior = 0.3}]'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    scratch = parser.parse_args().scratch.absolute()
    case = make_valley(scratch / "small", months=120, coarsen=3)
    valleyflow("mesh", case)
    warm_up(case, scratch)
    os.environ |= dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    options = ["--members", 20, f"--set=parameter={PARAMETER}", "--out", scratch / "ensemble"]
    seconds = []
    for workers in (1, 2):
        seconds.append(valleyflow("ensemble", case, "--workers", workers, *options).seconds)
        shutil.rmtree(scratch / "ensemble")
    one, two = seconds
    print(f"One worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times faster")


if __name__ == "__main__":
    main()
