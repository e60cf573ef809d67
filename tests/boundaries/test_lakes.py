"""Lakes against closed forms. The pond covers 20,000 m2, over an aquifer that is held at 10."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from builders import line, net

from valleyflow import InputError

# The flow over a weir that is 1 m wide, in m3/day, under 1 m of water.
WEIR = 2 / 3 * 0.61 * np.sqrt(2 * 9.80665) * 86400
SEALED = {"boundary.pond.resistance": 1e15}


@pytest.fixture
def pond(site):
    site.add("held", "fixed_head", head=10)
    shore = site.shapes(shapely.box(410, 130, 610, 230))
    site.add("pond", "lake", geometry=shore, bed=15, resistance=100)
    return site


def in_time(site, stage, steps=1):
    """Five periods of ten days."""
    site.transient("2021-01-01", "2021-02-20", "10 day", 10, steps=steps)
    site.settings["boundary"][1]["initial_stage"] = stage


@pytest.mark.parametrize(("bed", "stage"), [(15, 17), (5, 12)])
def test_a_steady_stage_leaks_what_comes_in(pond, bed, stage):
    """Over a water table that is below the bed, only the depth of the water drives the leakage."""
    rates = {"inflow": 450, "precipitation": 0.001, "evaporation": 0.003, "withdrawal": 10}
    pond.settings["boundary"][1] |= rates | {"bed": bed}
    results = pond.run()
    assert results.lake_budget.stage[0] == pytest.approx(stage, abs=1e-3)
    assert net(results, "pond") == pytest.approx(400)


def test_a_pit_fills_from_the_aquifer(pond):
    in_time(pond, "dry", steps=50)
    budget = pond.run({"boundary.pond.bed": 6}).lake_budget
    assert list(budget.stage) == pytest.approx(10 - 4 * np.exp(-np.arange(1, 6) / 10), abs=0.005)
    assert budget.from_aquifer.sum() == pytest.approx(budget.volume.iloc[-1])


def test_a_pond_goes_dry_and_then_loses_no_more(pond):
    in_time(pond, 15.25, steps=2)
    budget = pond.run(SEALED | {"boundary.pond.evaporation": "10 mm/day"}).lake_budget
    assert list(budget.stage) == pytest.approx([15.15, 15.05, 15, 15, 15], abs=1e-3)
    assert budget.evaporation.sum() == pytest.approx(5000, rel=0.003)
    assert budget.area.iloc[-1] < 1


def test_a_weir_passes_the_inflow(pond):
    pond.settings["boundary"][1] |= {"inflow": 2 * WEIR / 8, "outlet_level": 16, "outlet_width": 2}
    assert pond.run(SEALED).lake_budget.stage[0] == pytest.approx(16.25)


def test_a_rating_table_passes_the_inflow(pond):
    rating = pond.table("stage,flow [m3/s]\n16,0\n16.5,1\n17,4")
    pond.settings["boundary"][1] |= {"inflow": "2.5 m3/s", "outlet_rating": rating}
    assert pond.run(SEALED).lake_budget.stage[0] == pytest.approx(16.75)


@pytest.mark.parametrize("source", ["table", "ground"])
def test_the_area_follows_the_stage(pond, source):
    """The area grows by 5000 m2 for each metre, so the volume is 2500 depth^2."""
    in_time(pond, "dry")
    pond.settings["boundary"][1] |= {"inflow": 450, "bed": "12 + (x - 410) / 50"}
    if source == "table":
        pond.settings["boundary"][1]["stage_area"] = pond.table("stage,area [ha]\n12,0\n16,2")
    budget = pond.run(SEALED | {"mesh.size": 15}).lake_budget
    depth = np.sqrt(4500 * np.arange(1, 6) / 2500)
    assert list(budget.stage) == pytest.approx(12 + depth, abs=0.02)
    assert list(budget.area) == pytest.approx(5000 * depth, rel=0.05)


def test_a_restart_on_another_mesh_keeps_the_stage(pond):
    in_time(pond, 17)
    whole = pond.run().lake_budget
    pond.case({"time.end": "2021-01-21"}).run(pond.folder / "first")
    later = pond.run({"time.start": "2021-01-21", "time.start_from": "first", "mesh.size": 80})
    assert list(later.lake_budget.stage) == pytest.approx(list(whole.stage[2:]))


def test_a_steady_start_fills_the_lake(pond):
    pond.transient("2021-01-01", "2021-01-11", "10 day", "steady")
    budget = pond.run({"boundary.pond.inflow": 400}).lake_budget
    assert budget.stage[0] == pytest.approx(17, abs=1e-3)


def add_creeks(site):
    """The upper creek brings 1000 to the pond, and the lower one leaves it. Neither leaks."""
    courses = [line((0, 180), (410, 180)), line((610, 180), (1000, 180))]
    geometry = site.shapes(courses, name=["upper", "lower"], q=[1000, 0])
    bed = {"bed": "18 - x / 200", "width": 2, "roughness": 0.03, "resistance": 1e15}
    site.add("creeks", "stream", geometry=geometry, inflow={"column": "q"}, **bed)


def test_a_stream_passes_through_a_lake(pond):
    add_creeks(pond)
    pond.settings["boundary"][1] |= {"outlet_level": 17, "outlet_width": 100, "to": "lower"}
    results = pond.run()
    lower = results.streamflow.set_index("name").loc["lower"]
    assert results.lake_budget.received[0] == pytest.approx(1000)
    assert [lower.from_lakes, lower.outflow] == pytest.approx([600, 600], abs=0.5)
    assert results.report["basin_balance_error"] < 1e-5
    assert results.report["warnings"] == []


def test_a_diversion_fills_a_recharge_basin(pond):
    geometry = pond.shapes(line((0, 350), (1000, 350)))
    bed = {"bed": "18 - x / 200", "width": 2, "roughness": 0.03, "resistance": 1e15}
    pond.add("creek", "stream", geometry=geometry, inflow=300, **bed)
    intake = {"name": "intake", "geometry": pond.table("x,y\n500,350"), "rate": 500, "to": "pond"}
    assert net(pond.run({"diversion": [intake]}), "pond") == pytest.approx(300)


def test_an_outflow_that_would_come_back_is_refused(pond):
    add_creeks(pond)
    pond.settings["boundary"][1] |= {"outlet_level": 17, "outlet_width": 1, "to": "upper"}
    with pytest.raises(InputError, match="would come back"):
        pond.run()


def test_a_lake_with_a_weir_can_be_the_only_outlet(site):
    """All the rain leaves over the weir."""
    site.add("rain", "flux", rate=0.001)
    shore = site.shapes(shapely.box(410, 130, 610, 230))
    weir = {"outlet_level": 12, "outlet_width": 400 / WEIR}
    site.add("pond", "lake", geometry=shore, bed=5, resistance=10, **weir)
    assert site.run().lake_budget.stage[0] == pytest.approx(13, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial_stage": None}, 'or "dry"'),
        ({"inflow": -5}, "boundary.pond.inflow"),
        ({"outlet_level": 16}, "boundary.pond.outlet_width"),
        ({"to": "creek"}, "no outlet"),
        ({"to": "creek", "outlet_level": 16, "outlet_width": 1}, "no routed stream or lake"),
        ({"stage_area": "stage,area\n15,100\n16,50"}, "less area"),
        ({"stage_area": "stage,area\n15,100"}, "two or more rows"),
        ({"outlet_rating": "stage,flow\n16,5\n17,50"}, "flow is 0"),
        ({"outlet_rating": "stage,flow\n0,0\n1,50"}, "not depths"),
    ],
)
def test_bad_values_are_refused(pond, keys, message):
    in_time(pond, 16)
    keys = {key: pond.table(value) if "\n" in str(value) else value for key, value in keys.items()}
    with pytest.raises(InputError, match=message):
        pond.run({f"boundary.pond.{key}": value for key, value in keys.items()})


def warnings(results):
    return " ".join(results.report["warnings"])


@pytest.mark.parametrize("cuts", [[0, 1000], [0, 410, 610, 1000]])
def test_a_stream_that_passes_a_lake_is_reported(pond, cuts):
    courses = [line((start, 180), (end, 180)) for start, end in pairwise(cuts)]
    bed = {"bed": "18 - x / 200", "width": 2, "roughness": 0.03, "resistance": 1e15}
    pond.add("creeks", "stream", geometry=pond.shapes(courses), **bed)
    assert "does not feed it" in warnings(pond.run())


def test_stages_and_beds_that_cannot_be_meant_are_reported(pond):
    assert "above the highest ground" in warnings(pond.run({"boundary.pond.inflow": 20_000}))
    depths = pond.table("name,stage,area\npond,0,0\npond,4,20000\npnod,5,21000")
    changes = {"boundary.pond.stage_area": depths, "aquifer.top": 420, "boundary.held.head": 410}
    found = warnings(pond.run(changes))
    assert "below the base of the aquifer" in found
    assert "the rows of 'pnod'" in found


def test_a_dry_lake_gives_no_more_than_comes_in(pond):
    results = pond.run({"boundary.pond.inflow": 100, "boundary.pond.withdrawal": 500})
    assert results.lake_budget.shortfall[0] == pytest.approx(400, abs=0.01)
    assert "could not pump 400" in warnings(results)


def test_a_restart_takes_the_stage_of_a_steady_run(pond):
    pond.settings["boundary"][1] |= {"inflow": 400, "initial_stage": 15.5}
    pond.case().run(pond.folder / "first")
    pond.transient("2021-01-01", "2021-01-02", "day", 10, start_from="first")
    assert pond.run().lake_budget.stage[0] == pytest.approx(17, abs=1e-3)
    assert "does not take over the stage of 'pond'" in warnings(pond.run({"boundary.2.name": "p"}))


def test_an_inflow_that_differs_within_a_lake_is_refused(pond):
    halves = pond.shapes(shapely.box([410, 500], 130, [500, 610], 230), name=["a"] * 2, q=[300, 0])
    with pytest.raises(InputError, match="differs within the lake 'a'"):
        pond.run({"boundary.pond.geometry": halves, "boundary.pond.inflow": {"column": "q"}})


@pytest.mark.parametrize("outlet", ["weir", "rating"])
def test_a_chain_of_lakes_may_end_in_one_with_no_outlet(pond, outlet):
    shores = shapely.box([100, 600], 100, [300, 800], 200)
    columns = {"q": [1000, 0], "crest": [17, None], "next": ["low", None]}
    keys = {"inflow": {"column": "q"}, "to": {"column": "next"}}
    if outlet == "weir":
        keys |= {"outlet_level": {"column": "crest"}, "outlet_width": 1000}
    else:
        keys["outlet_rating"] = pond.table("name,stage,flow\nhigh,17,0\nhigh,18,1e9")
    geometry = pond.shapes(shores, name=["high", "low"], **columns)
    pond.settings["boundary"][1] |= keys | {"geometry": geometry}
    assert list(pond.run().lake_budget.stage) == pytest.approx([17, 18], abs=0.002)


def test_overlapping_polygons_are_refused_and_a_crest_below_the_bed_is_reported(pond):
    weir = {"boundary.pond.outlet_level": 13, "boundary.pond.outlet_width": 1}
    assert "outlet_level is below the bed of 'pond'" in warnings(pond.run(weir))
    with pytest.raises(InputError, match="50% of their area would count twice"):
        pond.run({"boundary.pond.geometry": pond.shapes([shapely.box(0, 0, 90, 90)] * 2)})
