"""Running MODFLOW 6 on an export, for the tests that compare with it."""

import shutil
import subprocess

import flopy
import numpy as np
import pandas as pd
import pytest

needs_modflow = pytest.mark.skipif(not shutil.which("mf6"), reason="needs mf6 on the PATH")


def solve(case, folder):
    """Run MODFLOW. Return its heads, shaped (times, layers, nodes), and each package's volumes."""
    case.export("modflow6", folder)
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    with flopy.utils.HeadFile(folder / "model.hds") as file:
        heads = file.get_alldata()[:, :, 0]
    rates = pd.read_csv(folder / "model.budget.csv", index_col="time")
    return heads, rates.mul(np.diff(rates.index, prepend=0), axis=0).sum()


def our_heads(results):
    with results.heads as data:
        layers = range(1, results.report["layers"] + 1)
        return np.stack([data[f"head_layer_{k}"].values for k in layers], axis=1)
