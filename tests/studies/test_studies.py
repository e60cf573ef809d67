"""Scenarios, sweeps, ensembles and safe yield, and the workers that do their runs."""

import os
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import REFERENCE, grid_mesh, heads
from scipy import stats

from valleyflow import Case, InputError
from valleyflow.mesh.overlay import Overlay
from valleyflow.rootzone.balance import monthly


@pytest.fixture
def strip(site):
    """The head at the divide is 10 + R L2 / (2 T) = 15."""
    site.settings["mesh"] = grid_mesh(site, 20)
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rain", "flux", rate=0.001)
    site.observe([(1000, 200)])
    site.settings["parameter"] = [
        {"name": "k", "sets": "layer.1.kh", "log": True, "bounds": [1, 25]}
    ]
    return site


def test_depletion_by_a_pumping_scenario_is_hunts(tmp_path):
    case = Case.load(REFERENCE / "stream-depletion")
    well = case.settings["boundary"].pop()
    case.settings["scenario"] = [{"name": "new well", "add": {"boundary": well}}]
    study = case.scenarios(tmp_path, workers=1)
    hunt = pd.read_csv(REFERENCE / "stream-depletion" / "expected.csv")
    depletion = study.tables["depletion"].change.to_numpy()
    assert (np.abs(depletion - hunt.value) < hunt.tolerance).all()
    months = study.tables["depletion_by_month"]
    assert months.change[0] == pytest.approx(hunt.value[:3].sum() + hunt.value[3] / 10, rel=0.01)
    assert months.change.sum() == pytest.approx(depletion.sum())
    summary = study.tables["summary"].iloc[0]
    assert summary.depletion - summary.storage_change == pytest.approx(2000 * 200)
    assert (study.folder / "report.html").exists()


def test_scenarios_set_multiply_remove_and_survive_a_failure(strip):
    strip.settings["scenario"] = [
        {"name": "wet", "set": {"boundary": {"rain": {"rate": 0.003}}}},
        {"name": "broken", "set": {"boundary.rain.rate": "missing.tif"}},
        {"name": "tight", "multiply": {"layer.1.kh": 0.5}},
        {"name": "dry", "remove": "boundary.rain"},
        {
            "name": "remeshed",
            "set": {"mesh.file": None, "mesh.size": 40, "mesh.domain": "shapes1.geojson"},
        },
    ]
    study = strip.case({"report": True}).scenarios(workers=1)
    change = study.tables["heads"].set_index("scenario").change.to_dict()
    assert change == pytest.approx({"wet": 10, "tight": 5, "dry": -5, "remeshed": 0}, abs=0.005)
    budget = study.tables["budget"].set_index(["scenario", "component"]).change
    assert (budget["wet", "rain"], budget["dry", "rain"]) == pytest.approx((800, -400))
    summary = study.tables["summary"].set_index("scenario")
    assert summary.mean_head_change.tight == pytest.approx(10 / 3, abs=0.01)
    runs = study.tables["runs"].set_index("run")
    assert runs.status.broken == "failed"
    assert "missing.tif" in runs.error.broken
    assert heads(strip.case().with_scenario("tight").run())[0] == pytest.approx(20, abs=0.005)


def test_scenarios_say_if_they_do_not_start_alike(strip):
    strip.case().run(strip.folder / "before")
    strip.settings["scenario"] = [{"name": "dry", "remove": "boundary.rain"}]
    strip.transient("2020-01-01", "2020-01-02", 1, head="steady")
    study = strip.case().scenarios(workers=1)
    assert "its own steady state" in study.report["warnings"][0]
    assert study.tables["heads"].change[0] == pytest.approx(-5, abs=0.01)
    study = strip.case({"time.start_from": "before"}).scenarios(workers=1)
    assert study.report["warnings"] == []
    assert study.tables["summary"].storage_change[0] == pytest.approx(-400, rel=0.05)


def test_a_problem_in_a_scenario_is_found_before_any_run(strip):
    strip.settings["scenario"] = [{"name": "s", "set": {"layer.1.hk": 3}}]
    with pytest.raises(InputError, match=r"scenario.s: layer.1.hk: unknown key"):
        strip.case().scenarios()


def test_a_sweep_runs_each_parameter_low_and_high(strip):
    strip.settings["parameter"].append(
        {"name": "r", "multiplies": "boundary.rain.rate", "sweep": [0.5, 2]}
    )
    found = strip.case().sweep(workers=1).tables["heads"].set_index("scenario").value - 10
    exact = {"k low": 25, "k high": 1, "r low": 2.5, "r high": 10, "all low": 12.5, "all high": 2}
    assert found.to_dict() == pytest.approx(exact, rel=1e-3)


def test_ensemble_bands_are_those_of_the_closed_form_and_a_larger_one_reuses_them(strip):
    case = strip.case({"parameter.k.prior": 0.2})
    first = case.ensemble(members=40, seed=3, workers=1)
    study = case.with_changes({"report": True}).ensemble(members=120, seed=3, workers=1)
    assert study.report["runs"] == {"done": 80, "kept": 40, "failed": 0}
    k = study.tables["members"].k
    assert list(k[:40]) == list(first.tables["members"].k)
    assert stats.kstest(np.log10(k), "norm", (np.log10(5), 0.2)).pvalue > 0.01
    bands = study.tables["heads"][["p5", "p25", "p50", "p75", "p95"]].to_numpy()[0]
    assert bands == pytest.approx(np.percentile(10 + 25 / k, [5, 25, 50, 75, 95]), rel=1e-3)


def test_an_ensemble_can_follow_a_calibration_and_give_a_scenarios_change(strip):
    noise = np.random.default_rng(0).normal(0, 0.1, 30)
    rows = "\n".join(f"o0,{12.5 + e}" for e in noise)
    strip.settings["observations"]["heads"] = strip.table("name,head\n" + rows)
    strip.settings["scenario"] = [{"name": "wet", "multiply": {"boundary.rain.rate": 2}}]
    fit = strip.case().calibrate(workers=1)
    study = strip.case().ensemble(members=60, scenario="wet", calibration=fit.folder, workers=1)
    row, spread = study.tables["heads"].iloc[0], stats.sem(noise)
    assert row.p50 == pytest.approx(2.5 + noise.mean(), abs=spread)
    assert row.p95 - row.p5 == pytest.approx(2 * 1.645 * spread, rel=0.3)


@pytest.fixture
def draining(site):
    """A tank whose head falls by 0.01 a day for 100 days, and then recovers as fast."""
    site.settings["mesh"]["size"] = 200
    site.transient("2020-01-01", "2020-07-19", 10, head=10)
    rates = site.table("date,q\n2020-01-01,800\n2020-04-10,0")
    site.add("wells", "well", pumping={"series": rates, "column": "q"})
    site.add("rain", "flux", rate=0.001)
    wells = "name,x,y,threshold\nshallow,100,100,9.45\ndeep,900,100,5\nother,500,300,"
    site.settings["observations"] = {"wells": site.table(wells)}
    return site


def test_the_table_of_thresholds_has_each_period_below(draining):
    table = draining.run({"report": True}).thresholds
    assert list(table.name) == ["shallow", "deep"]
    assert table.lowest.to_numpy() == pytest.approx(9, abs=1e-4)
    days = [
        (table[k][0] - pd.Timestamp("2020-01-01")) / pd.Timedelta(days=1) for k in ("start", "end")
    ]
    assert days == pytest.approx([55, 145], abs=0.01)
    assert table.start.isna()[1]


def test_safe_yield_is_the_factor_that_just_reaches_a_threshold(draining):
    """The lowest head is 10 - 100 (800 f - 400) / 40,000, and the last one a metre higher."""
    report = draining.case().safe_yield().report
    assert 0.774 <= report["factor"] <= 0.775
    assert report["limiting_well"] == "shallow"
    assert draining.case().safe_yield(since="2020-07-19").report["factor"] == pytest.approx(
        1.275, abs=1e-3
    )


def test_runs_reuse_the_root_zone_and_the_overlays_unless_they_change(district, monkeypatch):
    calls = []
    for owner, name in ((monthly, "simulate"), (Overlay, "_within_mesh")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, n=name, f=real: calls.append(n) or f(*a))
    district.settings["fields"] = {"rain": 0}
    district.settings["rootzone"]["precipitation"] = "rain"
    scenarios = [{"name": f"k{n}", "multiply": {"layer.1.kh": n}} for n in range(2, 6)]
    scenarios.append({"name": "half", "multiply": {"rootzone.pumping_factor": 0.5}})
    district.case({"scenario": scenarios}).scenarios(workers=1)
    assert (calls.count("simulate"), calls.count("_within_mesh")) == (1, 2)
    scenarios.append({"name": "wet", "set": {"fields.rain": 1}})
    budget = district.case({"scenario": scenarios}).scenarios(workers=1).tables["budget"]
    pumping = -budget.query("component == 'rootzone pumping'").groupby("scenario").value.sum()
    needed = (130 / 0.8 + (150 - (130 / 0.8 - 130)) / 0.8) * 400
    assert (pumping.k2, pumping.half, pumping.wet) == pytest.approx((needed, needed / 2, 0))


def test_an_interrupted_study_goes_on_where_it_stopped(strip):
    def interrupt(stage, done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        strip.case().ensemble(members=10, workers=1, progress=interrupt)
    assert not (strip.folder / "ensemble" / "study.json").exists()
    assert strip.case().ensemble(members=10, workers=1).report["runs"]["done"] == 6
    (strip.folder / strip.settings["observations"]["wells"]).write_text("name,x,y\no0,500,200\n")
    assert strip.case().ensemble(members=10, workers=1).report["runs"]["done"] == 10


def worker_of_a_run(folder):
    return int(np.load(next((folder / ".valleyflow" / "runs").glob("*.npz")))["worker"])


def test_a_local_worker_may_die(strip):
    alone = strip.case().ensemble(strip.folder / "alone", members=30, workers=1)

    def kill(stage, done, total):
        if done == 3:
            os.kill(worker_of_a_run(strip.folder / "ensemble"), signal.SIGTERM)

    study = strip.case().ensemble(members=30, workers=2, progress=kill)
    pd.testing.assert_frame_equal(study.tables["heads"], alone.tables["heads"])


def test_a_cluster_needs_no_shared_disk_and_may_lose_a_worker(strip, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    outside = tmp_path_factory.mktemp("elsewhere")
    shutil.move(strip.folder / strip.west, outside / "west.geojson")
    strip.settings["boundary"][0]["geometry"] = str(outside / "west.geojson")
    strip.settings["boundary"][1]["geometry"] = strip.shapes(shapely.box(0, 0, 700, 400))
    alone, out = strip.case().ensemble(outside / "alone", members=30, workers=1), outside / "study"
    killed = []

    def kill(stage, done, total):
        if done == 3:
            killed.append(worker_of_a_run(out))
            os.kill(killed[0], signal.SIGTERM)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        with distributed.Client(cluster) as client:
            client.run(forbid_opening, [str(strip.folder), str(outside)])
        address = cluster.scheduler_address
        study = strip.case().ensemble(out, members=30, scheduler=address, progress=kill)
    assert study.report["runs"] == {"done": 30, "kept": 0, "failed": 0}
    assert killed[0] != os.getpid()
    pd.testing.assert_frame_equal(study.tables["heads"], alone.tables["heads"])


def forbid_opening(folders):
    """Make a worker fail on opening anything in some folders."""
    import sys

    def check(event, arguments):
        if event == "open" and str(arguments[0]).startswith(tuple(folders)):
            raise PermissionError(arguments[0])

    sys.addaudithook(check)


@pytest.mark.parametrize("numbers", [{}, {"k": 2.5}])
def test_a_change_holds_where_a_parameter_sets_the_same_key(strip, numbers):
    strip.settings["parameter"].append({"name": "r", "multiplies": "boundary.2.rate"})
    strip.settings["scenario"] = [
        {"name": "open", "set": {"layer.1.kh": 25}},
        {"name": "dry", "remove": "boundary.rain"},
        {"name": "same", "set": {"fields.unused": 1}},
    ]
    case = strip.case().with_parameters(numbers)
    study = case.scenarios(workers=1)
    assert study.tables["heads"].value[:2].to_numpy() == pytest.approx([11, 10], abs=0.005)
    assert study.report["warnings"] == ["Nothing differs from the base in 'same'."]
    for changed in (case.with_scenario("open"), case.with_changes({"layer.1.kh": 25})):
        assert heads(changed.run())[0] == pytest.approx(11, abs=0.005)


def test_a_factor_on_what_takes_none_is_not_passed_over(strip):
    strip.settings["scenario"] = [{"name": "s", "multiply": {"solver.max_iterations": 2}}]
    assert "not a physical value" in strip.case().scenarios(workers=1).tables["runs"].error[1]
    misspelled = strip.case({"scenario.s.multiply": {"boundary.rain.rat": 2}})
    assert "scenario.s: the case has no value at boundary.rain.rat" in misspelled.check()[0]
    with pytest.raises(InputError, match="Did you mean 'rate'"):
        misspelled.scenarios(workers=1)


def test_a_name_in_a_key_may_hold_a_dot(draining):
    draining.settings["boundary"][0]["name"] = "St. Mary wells"
    assert 0.774 <= draining.case().safe_yield().report["factor"] <= 0.775


def test_totals_are_of_the_whole_run_whatever_its_periods(strip):
    strip.settings["boundary"].pop(0)
    strip.transient("2020-01-01", "2020-01-11", 1, head=10)
    wet = {"boundary.rain.rate": 0.002}
    strip.settings["scenario"] = [
        {"name": "coarse", "set": wet | {"time.period": 5}},
        {"name": "long", "set": wet | {"time.end": "2020-01-21"}},
    ]
    study = strip.case().scenarios(workers=1)
    gained = study.tables["summary"].storage_change.to_numpy()
    assert gained == pytest.approx([4000, np.nan], nan_ok=True)
    assert "periods of 'coarse', 'long'" in study.report["warnings"][0]


def test_safe_yield_says_when_the_wells_cannot_deliver_it(draining):
    layer = {"type": "convertible", "thickness": 12, "kh": 500, "sy": 0.1, "ss": 1e-6}
    wells = draining.table("name,x,y,threshold\ndeep,900,100,5")
    study = draining.case({"layer": [layer], "observations.wells": wells}).safe_yield()
    assert any("'wells' could not take" in warning for warning in study.report["warnings"])


def test_a_study_replaces_no_other_results_and_no_input(strip):
    strip.settings["scenario"] = [{"name": "dry", "remove": "boundary.rain"}]
    results, study = strip.run(), strip.case().scenarios(workers=1)
    with pytest.raises(InputError, match="holds the results of `run`"):
        strip.case().scenarios(results.folder)
    for job in (strip.case().run, strip.case().sweep):
        with pytest.raises(InputError, match="holds the results of `scenarios`"):
            job(study.folder)
    (strip.folder / "heads.csv").write_text("name,head\no0,15\n")
    with pytest.raises(InputError, match=r"heads.csv is an input"):
        strip.case({"observations.heads": "heads.csv"}).scenarios(strip.folder)


def test_a_scenarios_factor_may_be_a_series(draining):
    factor = {"series": draining.table("date,f\n2020-01-01,1\n2020-03-21,3"), "column": "f"}
    later = {"name": "s", "multiply": {"boundary.wells.pumping": factor | {"fill": "previous"}}}
    study = draining.case({"scenario": [later]}).scenarios(workers=1)
    assert study.tables["summary"].storage_change[0] == pytest.approx(-2 * 800 * 20)
