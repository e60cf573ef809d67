"""The example and the real valley, each cut short and on a coarse mesh."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from builders import net, worst_imbalance

from valleyflow import Case

ROOT = Path(__file__).parents[1]
COARSE = {"mesh.size": 5000, "mesh.refine.1.size": 1500}


def test_drought_raises_pumping_and_draws_on_storage(tmp_path):
    changes = COARSE | {"time.end": "1977-10-01", "time.period": "year"}
    results = Case.load(ROOT / "cases" / "sacramento").with_changes(changes).run(tmp_path)
    assert worst_imbalance(results) < 1e-5
    pumping, release = -net(results, "rootzone pumping"), net(results, "storage")
    assert pumping[3] > 1.5 * pumping[0]
    assert release[0] < 0 < release[3]


def test_real_valley_takes_in_the_volumes_of_its_data(data, tmp_path):
    source = data / "sacramento_valley"
    prepare = ROOT / "validation" / "sacramento_valley" / "prepare.py"
    subprocess.run([sys.executable, prepare, source, tmp_path], check=True)
    results = Case.load(tmp_path).with_changes(COARSE | {"time.end": "1984-10-01"}).run()
    assert worst_imbalance(results) < 1e-5
    budget = pd.read_csv(source / "c2vsimfg_water_use_budget_monthly_m3.csv")
    year = budget[budget.month.between("1983-10-01", "1984-09-01")].groupby("month").sum()
    assert -net(results, "urban pumping") == pytest.approx(year.urban_pumping.to_numpy())
    delivered = results.rootzone_budget[["surface_water", "unused_supply"]].to_numpy().sum()
    assert delivered == pytest.approx(year.ag_surface_deliveries.sum())
