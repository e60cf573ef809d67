"""Whole cases against other programs and closed forms: see reference/README.md."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import REFERENCE, worst_imbalance
from shapely import affinity

from valleyflow import Case

FOOT = 0.3048
DERIVED = {
    "net": lambda rows: (rows.inflow - rows.outflow).sum(),
    "rms": lambda rows: np.sqrt(np.mean(rows.residual.to_numpy() ** 2)),
}


def worst_miss(name, results, metres=1.0):
    """The largest error, as a share of its tolerance. `metres` is the results' unit of length."""
    tables, worst = {}, 0.0
    for want in pd.read_csv(REFERENCE / name / "expected.csv").itertuples():
        if want.file not in tables:
            tables[want.file] = pd.read_csv(results.folder / want.file)
        rows = tables[want.file]
        for key, value in (pair.split("=") for pair in want.where.split(";")):
            rows = rows[rows[key] == value]
        assert len(rows)
        got = DERIVED[want.column](rows) if want.column in DERIVED else rows[want.column].sum()
        got *= metres ** (1 if want.column == "head" else 3)
        worst = max(worst, abs(got - want.value) / want.tolerance)
    return worst


@pytest.mark.parametrize("name", sorted(path.parent.name for path in REFERENCE.glob("*/case.toml")))
def test_case_as_given(name, tmp_path):
    results = Case.load(REFERENCE / name).run(tmp_path)
    assert worst_miss(name, results) < 1
    assert worst_imbalance(results) < 1e-5


def turned_copy(name, folder, degrees):
    """The case turned about a point, with its x and y in feet."""

    def move(geometry):
        turned = affinity.rotate(geometry, degrees, origin=(600_000, 4_300_000))
        return shapely.transform(turned, lambda points: points / FOOT)

    shutil.copytree(REFERENCE / name, folder)
    for path in folder.glob("*.geojson"):
        content = json.loads(path.read_text())
        del content["crs"]
        for feature in content["features"]:
            feature["geometry"] = move(
                shapely.geometry.shape(feature["geometry"])
            ).__geo_interface__
        path.write_text(json.dumps(content))
    for path in folder.glob("*.csv"):
        if "x" in (table := pd.read_csv(path)):
            table[["x", "y"]] = shapely.get_coordinates(
                move(shapely.multipoints(table[["x", "y"]]))
            )
            table.to_csv(path, index=False)
    return Case.load(folder).with_changes({"crs": "+proj=utm +zone=10 +datum=NAD83 +units=ft"})


@pytest.mark.parametrize("name", ["pumping-test", "stream-depletion", "root-zone-daily"])
def test_case_turned_on_a_map_in_feet(name, tmp_path):
    results = turned_copy(name, tmp_path / "case", 63).run()
    assert worst_miss(name, results) < 1
    assert worst_imbalance(results) < 1e-5


def test_valley_in_feet_and_hours(tmp_path):
    def series(column, unit):
        return {"series": "stresses.csv", "column": column, "unit": unit}

    case = Case.load(REFERENCE / "valley")
    monthly = case.settings["boundary"][6]["rate"]["monthly"]
    changes = {
        "units": {"length": "ft", "time": "hour"},
        "mesh.size": 60 / FOOT,
        **{f"mesh.refine.{n}.size": f"{size} m" for n, size in enumerate([20, 10, 30, 30], 1)},
        "fields.m": "1 m",
        "fields.depth": series("depth", "m"),
        "fields.pond_depth": series("pond", "m"),
        "aquifer.top": "m * (50 + 0.003 * u + 0.002 * abs(v - 1510))",
        "aquifer.initial_head": "top - 3 * m",
        "layer.1.thickness": "20 m",
        "layer.1.kh": {"file": "kh1.tif", "unit": "m/day"},
        "layer.2": {"thickness": 30 / FOOT, "kh": "20 m/d", "kv": "kh / 100", "ss": "1e-4 /m"},
        "layer.3": {
            "bottom": "top - 110 * m",
            "kh": "6 m/day",
            "kv": "6 cm/day",
            "ss": 5e-5 * FOOT,
        },
        "boundary.outlet.head": "46 m",
        "boundary.wells.pumping": series("pump", "m3/day"),
        "boundary.wadi.width": "8 m",
        "boundary.wadi.bed": "top - 2 * m",
        "boundary.wadi.stage": "top - 2 * m + depth",
        "boundary.wadi.resistance": 4 * 24,
        "boundary.pond.bed": "top - m",
        "boundary.pond.resistance": "300 day",
        "boundary.tiles.elevation": "top - 2.8 * m",
        "boundary.tiles.resistance": "100 days",
        "boundary.evaporation.surface": "top - m / 2",
        "boundary.evaporation.extinction_depth": "2.5 m",
        "boundary.evaporation.rate": {"monthly": list(np.multiply(monthly, 1000)), "unit": "mm/d"},
        "boundary.deep.head": "47 m",
        "boundary.deep.resistance": "50000 day",
        "boundary.front.total": "1500 m3/day",
    }
    results = case.with_changes(changes).run(tmp_path)
    assert worst_miss("valley", results, FOOT) < 1
    assert worst_imbalance(results) < 1e-5


@pytest.mark.parametrize("name", ["root-zone-daily", "root-zone-monthly"])
def test_root_zone_in_feet_and_seconds(name, tmp_path):
    changes = {
        "units": {"length": "ft", "time": "s"},
        "mesh.size": 1000,
        "rootzone.supply.unit": "m3/day",
    }
    results = Case.load(REFERENCE / name).with_changes(changes).run(tmp_path)
    assert worst_miss(name, results, FOOT) < 1
