"""Compaction against closed forms. The aquifer's head is held, and its area is 400,000 m2."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from builders import net

from valleyflow import InputError
from valleyflow.aquifer.compaction import DELAY_SLICES, Clay, release_from_clay

CLAY = {"thickness": 10, "elastic_ss": 1e-5, "inelastic_ss": 1e-3}


def hold(site, levels, **time):
    """Hold the head at one of the `levels` in each month of 2021. It starts at 50."""
    months = pd.date_range("2021-01-01", periods=len(levels) + 1, freq="MS").strftime("%Y-%m-%d")
    rows = [f"{a},{b},{level}" for a, b, level in zip(months, months[1:], levels, strict=False)]
    series = {"series": site.table("\n".join(["start,end,head", *rows])), "column": "head"}
    site.settings["mesh"]["size"] = 200
    site.settings["aquifer"]["top"] = 60
    site.add("held", "fixed_head", head=series)
    site.transient(months[0], months[-1], "month", 50, storativity=1e-4, **time)
    site.observe([(700, 200)])


def sunk(results):
    return results.subsidence.subsidence.to_numpy()


def test_clay_swells_only_elastically_and_remembers_its_lowest_head(site):
    hold(site, [48, 45, 50, 46, 43])
    site.add("clay", "interbeds", **CLAY, preconsolidation_head=47)
    results = site.run()
    elastic = 10 * 1e-5 * np.array([2, 5, 0, 4, 7])
    inelastic = 10 * (1e-3 - 1e-5) * np.array([0, 2, 2, 2, 4])
    assert sunk(results) == pytest.approx(elastic + inelastic)
    assert np.cumsum(net(results, "clay")) == pytest.approx(4e5 * (elastic + inelastic))
    with results.heads as data:
        assert data.subsidence.dims == data.head_layer_1.dims
        assert data.subsidence.values[-1] == pytest.approx(elastic[-1] + inelastic[-1])


@pytest.mark.parametrize("units", [{}, {"length": "ft", "time": "hour"}])
def test_terzaghi_consolidation(site, units):
    """Beds 2 m thick, whose faces lose 10 m of head at once. The time factor is t / 100 days."""
    hold(site, [40] * 6, steps=40)
    site.settings["boundary"][0]["head"]["unit"] = "m"
    site.settings["aquifer"] = {"top": "60 m", "initial_head": "50 m"}
    site.settings["layer"][0]["thickness"] = "20 m"
    beds = {"thickness": "10 m", "elastic_ss": "1e-5 /m", "inelastic_ss": "1e-3 /m"}
    site.add("clay", "interbeds", **beds, bed_thickness="2 m", kv="1e-5 m/day")
    time_factor = np.cumsum([31, 28, 31, 30, 31, 30])[:, None] / 100
    roots = np.pi * (np.arange(50) + 0.5)
    degree = 1 - (2 / roots**2 * np.exp(-(roots**2) * time_factor)).sum(axis=1)
    metres = 0.3048 if units else 1
    assert metres * sunk(site.run({"units": units})) == pytest.approx(0.1 * degree, rel=0.01)


def test_clay_that_is_still_draining_compacts_under_a_steady_head(site):
    hold(site, [50] * 12, steps=3)
    site.add("clay", "interbeds", **CLAY, bed_thickness=1, kv=1e-5, initial_head=54)
    assert sunk(site.run())[-1] == pytest.approx(10 * 1e-3 * 4, rel=1e-3)


def test_clay_in_a_patch_and_in_two_layers_releases_its_exact_volume(site):
    site.settings["layer"] = [{"thickness": 20, "kh": 5, "kv": 1} for _ in range(2)]
    hold(site, [45])
    site.settings["boundary"][0]["layers"] = [1, 2]
    patch = site.shapes(shapely.box(130, 70, 330, 220))
    site.add("clay", "interbeds", **CLAY, geometry=patch, layers=[1, 2], preconsolidation_margin=1)
    per_area = 10 * (1e-5 * 1 + 1e-3 * 4)
    assert net(site.run(), "clay") == pytest.approx(2 * 200 * 150 * per_area)


def test_clay_above_the_water_table_compacts_no_further(site):
    """Half of the layer is wet at first. A bed at the height z in it can lose only 10 - z."""
    site.settings["layer"] = [
        {"thickness": 20, "kh": 5, "kv": 100, "type": "convertible", "sy": 0.001},
        {"thickness": 50, "kh": 5, "kv": 100},
    ]
    hold(site, [45, 30, 20], steps=3)
    site.settings["boundary"][0]["layers"] = [2]
    site.add("clay", "interbeds", **CLAY)
    assert sunk(site.run()) == pytest.approx([0.01875, 0.025, 0.025], rel=1e-3)


@pytest.mark.parametrize("size", [200, 130])
def test_a_restart_on_any_mesh_keeps_the_clays_memory_and_the_subsidence(site, size):
    hold(site, [42, 50, 45, 40], steps=2)
    site.add("clay", "interbeds", **CLAY, bed_thickness=2, kv=1e-5)
    whole = sunk(site.run())
    site.case({"time.end": "2021-03-01"}).run(site.folder / "first")
    later = site.run({"time.start": "2021-03-01", "time.start_from": "first", "mesh.size": size})
    assert sunk(later) == pytest.approx(whole[2:])
    assert later.report["warnings"] == []


def test_clay_that_a_restart_adds_has_its_own_preconsolidation_head(site):
    hold(site, [40, 50, 45])
    site.settings["mesh"]["size"] = 60
    site.add("clay", "interbeds", **CLAY)
    west = {"boundary.clay.geometry": site.shapes(shapely.box(0, 0, 300, 400))}
    site.case(west | {"time.end": "2021-03-01"}).run(site.folder / "first")
    later = site.run({"time.start": "2021-03-01", "time.start_from": "first"})
    assert sunk(later) == pytest.approx([0.05])
    with rasterio.open(later.export("geotiff") / "subsidence.tif") as raster:
        assert next(raster.sample([(700, 200)])) == pytest.approx([0.05])


@pytest.fixture
def pumped(site):
    """A closed basin loses 1000 m3 a day for 100 days, nearly all from its clay."""
    site.settings["mesh"]["size"] = 200
    site.settings["aquifer"]["top"] = 60
    site.add("wells", "well", pumping=1000)
    site.add("clay", "interbeds", **CLAY)
    site.transient("2021-01-01", "2021-04-11", "50 day", 50, storativity=1e-9)
    site.settings["observations"] = {"wells": site.table("name,x,y,max_subsidence\nw,500,200,0.1")}
    return site


def test_safe_yield_keeps_to_a_limit_on_subsidence(pumped):
    results = pumped.run()
    assert results.subsidence_thresholds.greatest.tolist() == pytest.approx([0.25])
    assert "sinks by more than max_subsidence at 'w'" in " ".join(results.report["warnings"])
    study = pumped.case().safe_yield(workers=1)
    assert study.report["factor"] == pytest.approx(0.4, abs=0.002)


def test_calibration_finds_the_storage_that_gives_a_measured_subsidence(site):
    hold(site, [45, 40])
    site.add("clay", "interbeds", **CLAY)
    measured = site.table("name,date,subsidence [cm]\no0,2021-02-01,2\no0,2021-03-01,4")
    site.settings["target"] = [{"type": "subsidence", "file": measured}]
    site.settings["parameter"] = [{"name": "s", "sets": "boundary.clay.inelastic_ss", "log": True}]
    site.case().calibrate(workers=1)
    fitted = pd.read_csv(site.folder / "calibration" / "parameters.csv")
    assert fitted.value[0] == pytest.approx(4e-4, rel=0.01)


def test_scenarios_compare_subsidence(pumped):
    pumped.settings["scenario"] = [{"name": "half", "multiply": {"boundary.wells.pumping": 0.5}}]
    pumped.case().scenarios(workers=1)
    table = pd.read_csv(pumped.folder / "scenarios" / "subsidence.csv")
    assert table.change.tolist() == pytest.approx([-0.0625, -0.125])
    summary = pd.read_csv(pumped.folder / "scenarios" / "summary.csv")
    assert summary.storage_change.tolist() == pytest.approx([50_000])


def test_the_slope_of_the_release_matches_differences():
    random = np.random.default_rng(0)
    clay = Clay(np.full(200, 1.0), np.full(200, 80.0), 10 ** random.uniform(-3, 1, 200))
    own = random.uniform(9, 11, (200, len(DELAY_SLICES)))
    state = np.stack([own, own - random.uniform(0, 0.5, own.shape)], axis=1)
    head = random.uniform(7, 12, 200)
    lower, middle, higher = (
        release_from_clay(clay, DELAY_SLICES, state, head + step, 0.1, state[:0])
        for step in (-1e-7, 0, 1e-7)
    )
    assert middle[1] == pytest.approx((lower[0] - higher[0]) / 2e-7, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"elastic_ss": 0.01}, "not swapped"),
        ({"thickness": -1}, "boundary.clay.thickness"),
        ({"inelastic_ss": None}, "boundary.clay.inelastic_ss"),
        ({"kv": 1e-5}, "both kv and bed_thickness"),
        ({"initial_head": 55}, "clay without delay"),
        ({"preconsolidation_head": 40, "preconsolidation_margin": 1}, "Keep one"),
        ({"thickness": {"monthly": list(range(12))}}, "cannot change in time"),
    ],
)
def test_bad_values_are_refused(site, keys, message):
    hold(site, [45, 40])
    site.add("clay", "interbeds", **{k: v for k, v in (CLAY | keys).items() if v is not None})
    with pytest.raises(InputError, match=message):
        site.run()
