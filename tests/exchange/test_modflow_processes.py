"""Subsidence, lakes, long screens, barriers and returning water, as MODFLOW 6 solves the export."""

import numpy as np
import pandas as pd
import pytest
from builders import REFERENCE, line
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


@needs_modflow
def test_a_well_beside_a_barrier_is_exported(site):
    """Two of the three nodes round it are the same, once it is kept to its own side."""
    site.add("east", "fixed_head", geometry=site.east, head=15)
    site.add("west", "fixed_head", geometry=site.west, head=15)
    well = site.table("x,y\n431,207")
    site.add("bore", "multi_aquifer_well", geometry=well, pumping=100, radius=0.1)
    fault = {"name": "f", "geometry": site.shapes(line((430, 0), (430, 400))), "resistance": 1e9}
    _, volumes = solve(site.case({"barrier": [fault]}), site.folder / "mf6")
    assert volumes["CHD(EAST)_IN"] == pytest.approx(100, rel=1e-3)
