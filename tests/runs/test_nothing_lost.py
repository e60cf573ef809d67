"""Runs that are killed, interrupted, out of disk or in each other's way."""

import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from builders import heads, line, net, node_heads

from valleyflow import InputError, Results, RunError


@pytest.fixture
def valley(site):
    site.settings["layer"] = [
        {"type": "convertible", "thickness": 20, "kh": 5, "sy": 0.1, "ss": 1e-5, "porosity": 0.2}
    ]
    site.settings["time"] = {
        "start": "2020-01-01",
        "end": "2020-11-01",
        "period": "month",
        "steps": 2,
    }
    site.settings["aquifer"]["initial_head"] = "steady"
    site.add("rain", "flux", rate={"monthly": [0.004, 0.002, 0, 0] * 3})
    bed = {"bed": "10 + x / 200", "width": 4, "roughness": 0.03, "resistance": 2, "inflow": 500}
    site.add("creek", "stream", geometry=site.shapes(line((1000, 200), (0, 200))), **bed)
    site.observe([(500, 50)])
    site.settings["particles"] = [{"name": "p", "count": 5}]
    return site


def stop_after(periods):
    def progress(stage, done, total):
        if done == periods:
            raise KeyboardInterrupt

    return progress


def in_child(site, prelude, changes=None):
    """Run a case in another process, after some lines of Python."""
    settings = json.dumps(site.case(changes).settings)
    code = (
        f"import os, json, valleyflow\n{prelude}\ncase = "
        f"valleyflow.Case(json.loads({settings!r}), "
        f"{str(site.folder)!r})\ncase.run(progress=globals().get('progress'))"
    )
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def tables(results):
    return {path.name: path.read_text() for path in results.folder.glob("*.csv")}


@pytest.mark.parametrize("solver", [{"method": "multigrid"}, {"max_iterations": 4}])
def test_a_resumed_run_is_the_same_as_a_whole_one(valley, solver):
    case = valley.case({"solver": solver})
    whole = case.run(valley.folder / "whole")
    with pytest.raises(KeyboardInterrupt):
        case.run(progress=stop_after(6))
    with pytest.raises(InputError, match="no results"):
        Results(valley.folder)
    steps = valley.folder / "results" / ".valleyflow" / "checkpoint" / "steps.bin"
    steps.write_bytes(steps.read_bytes()[:-800] + bytes(800))
    resumed = case.run(resume=True)
    assert 12 <= resumed.report["resumed_steps"] < resumed.report["steps"]
    assert tables(resumed) == tables(whole)
    assert np.array_equal(node_heads(resumed)[2], node_heads(whole)[2])
    assert not steps.exists()


def test_a_killed_run_leaves_the_earlier_results_and_can_be_resumed(valley):
    earlier, changes = tables(valley.run()), {"layer.1.kh": 9}
    killed = in_child(valley, "progress = lambda _, done, of: done == 4 and os._exit(9)", changes)
    assert killed.returncode == 9
    assert tables(Results(valley.folder)) == earlier
    with pytest.raises(InputError, match=r"inputs have changed: '\[layer\]'"):
        valley.case().run(resume=True)
    wells = valley.folder / valley.settings["observations"]["wells"]
    wells.write_text((text := wells.read_text()).replace("500", "600"))
    with pytest.raises(InputError, match=wells.name):
        valley.case(changes).run(resume=True)
    wells.write_text(text)
    assert valley.case(changes).run(resume=True).report["resumed_steps"] == 9


@pytest.mark.parametrize("moves", range(0, 12, 3))
def test_an_interruption_while_files_are_moved_in_loses_neither_run(site, monkeypatch, moves):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rain", "flux", rate=0.001)
    site.observe([(500, 50)])
    site.run()
    real, left = Path.replace, [moves]

    def replace(*paths):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return real(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", replace)
        site.case({"boundary.rain.rate": 0.002}).run()
    results = Results(site.folder)
    assert results.report["case"]["boundary"][1]["rate"] == 0.002
    assert net(results, "rain") == pytest.approx(800)
    assert heads(results)[0, 0] == pytest.approx(17.5, abs=0.02)


@pytest.mark.parametrize("room", [3_000, 40_000])
def test_a_full_disk_leaves_the_earlier_results(valley, room):
    pytest.importorskip("resource")
    earlier = tables(valley.run())
    limit = (
        "import resource, signal\nsignal.signal(signal.SIGXFSZ, "
        f"signal.SIG_IGN)\nresource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    )
    child = in_child(valley, limit, {"layer.1.kh": 9, "checkpoints": False})
    assert "RunError: Results cannot be written" in child.stderr.strip().splitlines()[-1]
    assert tables(Results(valley.folder)) == earlier


def test_a_second_run_is_kept_out_of_the_folder(valley):
    refusals = []

    def intrude():
        with pytest.raises(RunError, match="Another run") as refusal:
            valley.case({"layer.1.kh": 9}).run()
        refusals.append(str(refusal.value))

    def progress(stage, done, total):
        if done == 2:
            (thread := threading.Thread(target=intrude)).start()
            thread.join()
            refusals.append(in_child(valley, "").stderr)

    results = valley.case().run(progress=progress)
    assert ["Another run" in refusal for refusal in refusals] == [True, True]
    assert results.report["case"]["layer"][0]["kh"] == 5


def test_a_users_own_file_is_never_replaced(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    (out := site.folder / "results").mkdir()
    (out / "budget.csv").write_text("mine")
    with pytest.raises(InputError, match=r"budget.csv was not written by valleyflow"):
        site.run()
    (out / "model.nam").write_text("mine too")
    site.case().export("modflow6", out)
    site.case().export("modflow6", out)
    kept = {path.name: path.read_text() for path in [out / "budget.csv", *out.glob("*.kept-*")]}
    assert kept == {"budget.csv": "mine", "model.kept-1.nam": "mine too"}


def test_two_runs_end_to_end_are_one(district):
    """Heads, soil water and the vadose zone all carry over."""
    district.settings["rootzone"] |= {"precipitation": "4 mm/day", "vadose": {}}
    district.observe([(500, 200)])
    whole = district.case({"time.end": "2021-05-01"}).run(district.folder / "whole")
    district.case().run(district.folder / "first")
    later = {"time.start": "2021-03-01", "time.end": "2021-05-01", "time.start_from": "first"}
    second = district.run(later | {"aquifer.initial_head": None})
    assert net(second, "rootzone pumping") == pytest.approx(net(whole, "rootzone pumping")[2:])
    assert heads(second) == pytest.approx(heads(whole)[2:], abs=0.05)


def test_a_run_starts_from_another_mesh_in_other_units(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("east", "fixed_head", geometry=site.east, head=20)
    site.case().run(site.folder / "steady")
    feet = {"units.length": "ft", "mesh.size": 300, "boundary": []}
    site.settings["mesh"]["domain"] = site.shapes(shapely.box(0, 0, 1000 / 0.3048, 400 / 0.3048))
    site.transient("2020-01-01", "2020-01-02", 1, head=None, start_from="steady")
    with site.run(feet).heads as data:
        start, x = data.initial_head_layer_1.values * 0.3048, data.node_x.values * 0.3048
    assert start == pytest.approx(10 + x / 100, abs=1e-3)
    with pytest.raises(InputError, match="that run has 1 layers"):
        site.run(feet | {"layer": [{"thickness": 9, "kh": 1, "kv": 1, "ss": 0.001}] * 2})


@pytest.mark.parametrize(
    ("name", "driver"), [("w.shp", "ESRI Shapefile"), ("w.gdb", "OpenFileGDB")]
)
def test_a_run_is_not_resumed_if_any_part_of_a_file_has_changed(valley, name, driver):
    def save(rate):
        shutil.rmtree(valley.folder / "w.gdb", ignore_errors=True)
        place, options = shapely.to_wkb([shapely.Point(500, 100)]), {"crs": "EPSG:26910"}
        path, columns = str(valley.folder / name), ([np.array([rate])], ["q"])
        pyogrio.raw.write(path, place, *columns, driver=driver, geometry_type="Point", **options)
        for part in valley.folder.glob("w.dbf"):
            part.replace(valley.folder / "w.DBF")

    save(10.0)
    valley.add("wells", "well", geometry=name, pumping={"column": "q"})
    with pytest.raises(KeyboardInterrupt):
        valley.case().run(progress=stop_after(2))
    save(50.0)
    with pytest.raises(InputError, match=r"inputs have changed: 'w\.(DBF|gdb/)"):
        valley.case().run(resume=True)


def test_a_name_that_was_once_ours_is_free_for_a_users_file(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.case().mesh()
    picture = site.run({"mesh.size": 60}).folder / "mesh.png"
    assert not picture.exists()
    picture.write_text("mine")
    site.run({"mesh.size": 70})
    assert picture.read_text() == "mine"
