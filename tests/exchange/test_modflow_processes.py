"""Subsidence, lakes, long screens, barriers and returning water, as MODFLOW 6 solves the export."""

import numpy as np
import pandas as pd
import pytest
from builders import REFERENCE
from modflow_runs import needs_modflow, our_heads, solve

from valleyflow import Case

# Each reference case, with the package and the component that stand for its process.
PROCESSES = {
    "anisotropy": ("CHD", "chd"),
    "barrier": ("CHD", "chd"),
    "drains-feed-a-creek": ("SFR", "sfr"),
    "lake": ("LAK", "lak"),
    "long-screens": ("MAW", "maw"),
    "subsidence": ("CSUB-(IN)?ELASTIC", "clay|sand"),
}


@needs_modflow
@pytest.mark.parametrize("kind", ["confined", "convertible"])
@pytest.mark.parametrize("name", PROCESSES)
def test_modflow_agrees(name, kind, tmp_path):
    changes = {"mesh.size": 250, "mesh.refine": [], "time.steps": 1}
    if kind == "convertible":
        changes |= {"layer.1.type": kind, "layer.1.sy": 0.1}
        # MODFLOW's clay releases too much in a layer that is partly dry.
        changes |= {"boundary.sand 1.thickness": 0} if name == "subsidence" else {}
    case = Case.load(REFERENCE / name).with_changes(changes)
    results = case.run(tmp_path / "results")
    ours = our_heads(results)[-1]
    theirs, volumes = solve(case, tmp_path / "mf6")
    assert np.sqrt(np.mean((ours - theirs[-1]) ** 2)) < 0.01 * np.ptp(ours)
    package, component = PROCESSES[name]
    rows = results.budget[results.budget.component.str.contains(component)]
    flows = pd.Series(
        {way: volumes.filter(regex=f"^{package}.*_{way}$").sum() for way in ("IN", "OUT")}
    )
    net = (rows.inflow - rows.outflow).sum()
    assert flows["IN"] - flows["OUT"] == pytest.approx(net, rel=0.02)
