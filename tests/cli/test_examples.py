"""The examples, as a user without a checkout gets them, and what the package must ship.

Their geometry is invented, so they are held only to the sense of each study's findings.
"""

import tomllib
from pathlib import Path

import pytest
from builders import net, worst_imbalance

from valleyflow import Case, InputError
from valleyflow.cli.examples import copy_example

ROOT = Path(__file__).parents[2]


def example(name, folder, changes=()):
    """Copy an example into the folder, and load it with its report turned off."""
    copy_example(name, folder)
    return Case.load(folder).with_changes({"report": False, **dict(changes)})


def test_sacramentos_drought_raises_pumping_and_draws_on_storage(tmp_path):
    coarse = {"mesh.size": 5000, "mesh.refine.1.size": 1500}
    short = {"time.end": "1977-10-01", "time.period": "year"}
    results = example("sacramento", tmp_path, coarse | short).run()
    assert results.report["warnings"] == []
    assert worst_imbalance(results) < 1e-5
    pumping = -net(results, "rootzone pumping")
    release = net(results, "storage")
    assert pumping[3] > 1.5 * pumping[0]
    assert release[0] < 0 < release[3]
    with results.heads as data:
        sunk = data.subsidence.values.max(axis=1)
    assert sunk[1] < 0.005 < 0.02 < sunk[3]
    assert set(results.basin_budget.part) == {"land", "streams", "aquifer"}
    assert results.report["basin_balance_error"] < 1e-5


def test_tules_pumping_rises_as_its_surface_water_falls(tmp_path):
    results = example("tule", tmp_path, {"time.period": "year"}).run()
    assert results.report["warnings"] == []
    assert worst_imbalance(results) < 1e-5
    years = results.rootzone_budget.groupby("start").sum(numeric_only=True)
    assert years.pumping.corr(years.surface_water) < -0.8
    pixley = results.zone_budget.query("zone == 'Pixley' and component == 'zone:Lower Tule'")
    assert pixley.inflow.sum() > pixley.outflow.sum()


def test_panoches_drains_live_on_local_recharge(tmp_path):
    case = example("panoche", tmp_path, {"zones": None, "particles": None})
    wet = case.run()
    assert wet.report["warnings"] == []
    assert wet.sources.set_index("source").share["local recharge"] > 0.8
    dry = case.with_scenario("no recharge").with_changes({"sources": None}).run(tmp_path / "dry")
    assert dry.report["warnings"] == []
    assert net(dry, "drains") / net(wet, "drains") == pytest.approx(1 - 0.86, abs=0.1)


@pytest.mark.parametrize(("scenario", "published"), [(None, 11.68), ("low", 0.22)])
def test_kestersons_seepage_is_of_the_published_size(tmp_path, scenario, published):
    case = example("kesterson", tmp_path, {"particles": None})
    results = (case.with_scenario(scenario) if scenario else case).run()
    assert results.report["warnings"] == []
    ponds = 1200 * 43_560
    assert published / 2 < net(results, "reservoir").sum() / 3 / ponds < published * 2


def test_an_example_replaces_nothing(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'tule'"):
        copy_example("tul", tmp_path)
    (tmp_path / "wells.csv").write_text("mine")
    with pytest.raises(InputError, match=r"wells.csv is there already"):
        copy_example("tule", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_package_lists_all_its_parts():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("valleyflow/**/*.py")}
    assert set(listed["packages"]) == found | {"valleyflow.cases"}
    patterns = listed["package-data"]["valleyflow.cases"]
    shipped = {path for pattern in patterns for path in (ROOT / "cases").glob(pattern)}
    for case in ROOT.glob("cases/*/case.toml"):
        assert {path for path in case.parent.iterdir() if path.is_file()} <= shipped
