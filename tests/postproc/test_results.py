"""The result files, read by their real readers."""

import json
import os
import shutil
import subprocess

import matplotlib.image
import numpy as np
import pytest
import shapely
import xugrid
from builders import heads, line, write_features

from valleyflow import InputError, Results, RunError


@pytest.fixture
def tank(site):
    """Two layers that rise by 0.01 a day."""
    site.settings["layer"] = [
        {"thickness": 20, "kh": 5, "kv": 1e4},
        {"thickness": 30, "kh": 5, "kv": 1e4},
    ]
    site.add("rain", "flux", rate=0.002, layers=[1, 2])
    site.add(
        "=idle",
        "river",
        geometry=site.shapes(line((0, 100), (1000, 300))),
        stage=np.nan,
        conductance=1,
    )
    site.observe([(100, 100), (900, 300)], layer=[1, 2])
    site.transient("2020-01-01", "2020-01-02T12:00:00", "12 hour", 5)
    return site


def test_budget_has_every_component_in_every_period(tank):
    rows = (tank.run().folder / "budget.csv").read_text().splitlines()
    assert rows[0] == "start,end,component,inflow,outflow"
    assert [row.split(",")[:3] for row in rows[4:7]] == [
        ["2020-01-01T12:00:00", "2020-01-02", name] for name in ("rain", "'=idle", "storage")
    ]
    assert len(rows) == 10
    assert "=idle" in set(Results(tank.folder).budget.component)


def test_steady_run_has_no_dates(site):
    site.add("held", "fixed_head", head=3)
    site.observe([(1, 1)])
    folder = site.run().folder
    assert (folder / "hydrographs.csv").read_text().splitlines() == ["name,date,head", "o0,,3.0"]
    assert (folder / "budget.csv").read_text().splitlines()[1:] == [
        ",,held,0.0,0.0",
        ",,storage,0.0,0.0",
    ]


def test_heads_open_in_xugrid(tank):
    domain = write_features(tank.folder / "d.geojson", shapely.box(0, 0, 1000, 400), "EPSG:26910")
    results = tank.run({"crs": "EPSG:26910", "mesh.domain": domain})
    with xugrid.open_dataset(results.folder / "heads.nc") as data:
        assert data.ugrid.grid.area.sum() == pytest.approx(400_000)
        assert data.ugrid.grid.crs.to_epsg() == 26910
        assert str(data.time.values[-1]).startswith("2020-01-02T12")
        assert data["head_layer_2"].dims == ("time", "node")
        assert data["head_layer_2"].values[:, 0] == pytest.approx([5.005, 5.01, 5.015])


IN_QGIS = """
import sys
from qgis.core import QgsApplication, QgsMeshDatasetIndex, QgsMeshLayer
(application := QgsApplication([], False)).initQgis()
data = (layer := QgsMeshLayer(sys.argv[1], "heads", "mdal")).dataProvider()
names = [data.datasetGroupMetadata(n).name() for n in range(data.datasetGroupCount())]
print(data.datasetValue(QgsMeshDatasetIndex(names.index("head layer 2"), 2), 0).scalar())
"""


@pytest.mark.parametrize(("rounds", "datum"), [(False, 0), (True, 0), (True, 3000)])
def test_heads_open_in_qgis(tank, monkeypatch, rounds, datum):
    """QGIS comes with a Python of its own: on Debian, the system's, with python3-qgis."""
    python = shutil.which("python3", path=os.defpath)
    if not python or subprocess.run([python, "-c", "import qgis"], capture_output=True).returncode:
        pytest.skip("needs QGIS in the system's Python")
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    results = tank.run({"round_heads": rounds, "aquifer": raised(datum)})
    command = [python, "-c", IN_QGIS, results.folder / "heads.nc"]
    head = float(subprocess.run(command, capture_output=True).stdout)
    assert head == pytest.approx(datum + 5.015, abs=1e-4 if rounds else 1e-6)


def raised(datum):
    return {"top": datum + 20, "initial_head": datum + 5}


@pytest.mark.parametrize(("length", "datum"), [("m", 0), ("m", 1800), ("m", 4000), ("ft", 9000)])
def test_rounded_heads_are_right_to_a_tenth_of_a_millimetre_in_half_the_room(tank, length, datum):
    tank.add("well", "well", geometry=tank.shapes(shapely.Point(300, 200)), pumping=500)
    changes = {"units.length": length, "aquifer": raised(datum), "mesh.size": 20}
    changes["time.period"] = "1 hour"
    sizes, stored = [], []
    for rounds in (False, True):
        results = tank.run(changes | {"round_heads": rounds})
        path = results.folder / "heads.nc"
        with results.heads as data:
            assert data["head_layer_1"].values.dtype == np.float64
        with xugrid.open_dataset(path) as data:
            stored.append(np.array([data[f"head_layer_{k}"].values for k in (1, 2)]))
        sizes.append(path.stat().st_size)
    exact, rounded = stored
    assert 0 < np.abs(rounded - exact).max() * {"m": 1, "ft": 0.3048}[length] < 1e-4
    assert (sizes[0] - sizes[1]) / exact.size > 3.9


@pytest.mark.parametrize("datum", [900, 4000])
def test_rounding_leaves_dry_cells_dry(site, datum):
    """A head that lies at an uneven base would be rounded upward at half the nodes."""
    site.settings["aquifer"]["top"] = f"{datum} + 20 + x / 777"
    site.settings["layer"] = [{"type": "convertible", "thickness": 20, "kh": 5, "sy": 0.1}]
    site.transient("2020-01-01", "2020-01-02", "day", "top - 20", storativity=1e-4)
    with site.run({"round_heads": True}).heads as data:
        depth = data["head_layer_1"].values[0] - data["bottom_layer_1"].values
    assert -1.5e-4 < depth.min() <= depth.max() <= 0


def test_wedges_fill_the_aquifer(tank):
    grid = tank.run().grid("2020-01-02")
    volumes = grid.compute_cell_sizes()["Volume"]
    assert np.bincount(grid["layer"], volumes)[1:] == pytest.approx([8e6, 12e6])
    assert grid["head"] == pytest.approx(5.01)


def test_measured_heads_are_compared_at_their_own_dates(tank):
    measured = tank.table(
        """name,date,head
        O0,2020-01-01 06:00,5
        o1,2020-01-02,5.02
        o1,2021-01-01,9
        lost,2020-01-02,1"""
    )
    results = tank.run({"observations.heads": measured})
    assert list(results.residuals.residual) == pytest.approx([0.0025, -0.01])
    assert results.report["fit"]["rmse"] == pytest.approx(np.hypot(0.0025, 0.01) / np.sqrt(2))
    assert any("'lost'" in warning for warning in results.report["warnings"])


def test_observation_wells_by_screen_or_depth(site):
    site.settings["layer"] = [
        {"thickness": 20, "kh": 5, "kv": 1},
        {"thickness": 30, "kh": 10, "kv": 1},
    ]
    site.add("upper", "fixed_head", head=1)
    site.add("lower", "fixed_head", head=2, layers=[2])
    rows = """name,x,y,depth,screen_top,screen_bottom
        a,9,9,,10,-15
        b,9,9,25,,
        c,9,9,,,
        far,-900,9,,,"""
    results = site.run({"observations.wells": site.table(rows)})
    assert heads(results)[0] == pytest.approx([1.75, 2, 1])
    assert any("'far'" in warning for warning in results.report["warnings"])


def test_picture_shows_heads_and_streams(tank):
    results = tank.run({"aquifer.initial_head": "x / 100"})
    pixels = matplotlib.image.imread(results.view(tank.folder / "view.png"))[..., :3]
    red, green, blue = np.moveaxis(pixels[:, : int(0.85 * pixels.shape[1])], 2, 0)
    low, high = (green < 0.2) & (blue > 0.25), (green > 0.7) & (blue < 0.3)
    assert low.mean() > 0.01 and high.mean() > 0.01
    assert np.nonzero(low)[1].mean() < np.nonzero(high)[1].mean()
    idle_grey = (abs(red - 0.847) < 0.01) & (abs(blue - 0.847) < 0.01)
    assert idle_grey[len(red) // 5 :].sum() > 1000


NO_SOLUTION = {
    "time": None,
    "boundary.=idle": {
        "name": "et",
        "type": "evapotranspiration",
        "rate": 1e-4,
        "surface": 9,
        "extinction_depth": 1,
    },
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_failed_run_leaves_earlier_results(tank):
    folder = tank.run().folder
    before = contents(folder)
    with pytest.raises(InputError):
        tank.run({"layer.1.kh": -1, "mesh.size": 70})
    assert contents(folder) == before
    with pytest.raises(RunError):
        tank.run(NO_SOLUTION)
    after = contents(folder)
    assert json.loads(after.pop("failed_run.json"))["completed"] is False
    assert after == before


def test_failed_first_run_does_not_pass_for_results(tank):
    with pytest.raises(RunError):
        tank.run(NO_SOLUTION)
    assert list(contents(tank.folder / "results")) == ["run.json"]
    with pytest.raises(InputError, match="did not finish"):
        Results(tank.folder)


def test_new_run_removes_its_own_stale_files_and_no_others(tank):
    folder = tank.run({"observations.heads": tank.table("name,date,head\no0,2020-01-02,5")}).folder
    (folder / "notes.txt").write_text("mine")
    tank.run()
    assert "notes.txt" in contents(folder) and "residuals.csv" not in contents(folder)


def test_results_never_replace_an_input(tank):
    (tank.folder / "budget.csv").write_text("name,x,y\na,1,1\n")
    with pytest.raises(InputError, match="is an input"):
        tank.case({"observations.wells": "budget.csv"}).run(tank.folder)
