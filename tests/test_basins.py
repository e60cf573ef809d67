"""The real valleys, each cut short and on a coarse mesh."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from builders import net, worst_imbalance

from valleyflow import Case

ROOT = Path(__file__).parents[1]
COARSE = {"mesh.size": 5000, "mesh.refine.1.size": 1500}
ALARM = re.compile(r"above the land surface|below the (base|datum)|slip in a unit|any one well")


def alarms(results):
    """The warnings of results that cannot be meant."""
    return [warning for warning in results.report["warnings"] if ALARM.search(warning)]


def test_real_valley_takes_in_the_volumes_of_its_data(data, tmp_path):
    source = data / "sacramento_valley"
    prepare = ROOT / "validation" / "sacramento_valley" / "prepare.py"
    subprocess.run([sys.executable, prepare, source, tmp_path], check=True)
    results = Case.load(tmp_path).with_changes(COARSE | {"time.end": "1984-10-01"}).run()
    # The data's starting heads do lie below the base in the northern foothills.
    assert [alarm for alarm in alarms(results) if not alarm.startswith("The head lies")] == []
    assert worst_imbalance(results) < 1e-5
    budget = pd.read_csv(source / "c2vsimfg_water_use_budget_monthly_m3.csv")
    year = budget[budget.month.between("1983-10-01", "1984-09-01")].groupby("month").sum()
    assert -net(results, "urban pumping") == pytest.approx(year.urban_pumping.to_numpy())
    delivered = results.rootzone_budget[["surface_water", "unused_supply"]].to_numpy().sum()
    lacking = results.diversion_budget.shortfall.sum()
    assert delivered + lacking == pytest.approx(year.ag_surface_deliveries.sum())
    inflows = pd.read_csv(source / "stream_inflow_monthly_m3_per_s.csv", index_col="month")
    days = pd.date_range("1983-10-01", periods=12, freq="MS").days_in_month
    rim = inflows["1983-10-01":"1984-09-01"].sum(axis=1) @ days * 86_400
    assert results.streamflow.inflow.sum() == pytest.approx(rim)


def test_scott_valley_starts_dry_and_takes_in_the_volumes_of_its_data(data, tmp_path):
    source, prepare = data / "scott_valley", ROOT / "validation" / "scott_valley" / "prepare.py"
    subprocess.run([sys.executable, prepare, source, tmp_path], check=True)
    results = Case.load(tmp_path).with_changes({"time.end": "1991-10-01"}).run()
    assert alarms(results) == []
    assert worst_imbalance(results) < 1e-5
    assert results.report["cuts"] == 0
    front = pd.read_csv(source / "mountain_front_recharge_monthly_m3.csv", index_col="month")
    front *= pd.read_csv(tmp_path / "parameters.csv", index_col="name").value["front"]
    assert net(results, "mountain front") == pytest.approx(front[:12].sum(axis=1).to_numpy())
    streams = results.streamflow.sum(numeric_only=True)
    arriving = streams.inflow + streams.runoff - streams.diverted - net(results, "streams").sum()
    gauge = results.gauge_flows
    assert gauge.flow @ (gauge.end - gauge.start).dt.days == pytest.approx(arriving, rel=0.002)
