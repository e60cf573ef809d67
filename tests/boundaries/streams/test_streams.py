"""Routed streams, their network, and diversions."""

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import grid_mesh, line, net
from scipy.integrate import solve_ivp

from valleyflow import InputError
from valleyflow.postproc.store.stages import read_profile

MAIN = line((1000, 200), (0, 200))
BED = {"bed": "10 + x / 200", "width": 4, "roughness": 0.03, "slope": 0.005, "resistance": 2}
TIGHT = BED | {"resistance": 1e12}


def depth_of(flow, width=4, slope=0.005):
    return (flow / 86400 * 0.03 / (width * np.sqrt(slope))) ** 0.6


@pytest.fixture
def valley(site):
    """The water table is held far below every bed."""
    site.add("deep", "general_head", head=0, resistance=0.1)
    return site


def network(site, lines, names, keys=TIGHT, **columns):
    geometry = site.shapes(lines, name=names, **columns)
    inflow = {"column": "q"} if "q" in columns else 0
    site.add("creeks", "stream", geometry=geometry, inflow=inflow, **keys)


def outflows(results):
    return results.streamflow.groupby("name").outflow.sum().to_dict()


def stages(results):
    profile = read_profile(results.folder / "stages.nc", "creeks")
    return profile.points[:, 0], profile.stage[-1]


def test_a_perched_stream_loses_as_its_equation_says(valley):
    valley.settings["mesh"]["refine"] = [{"geometry": valley.shapes(MAIN), "size": 20}]
    network(valley, [MAIN], ["main"], BED | {"bed_thickness": 0.5}, q=[3000])
    exact = solve_ivp(
        lambda _, q: -2 * (depth_of(q) + 0.5), (0, 1000), [3000], dense_output=True, rtol=1e-10
    ).sol
    valley.settings["observations"] = {"gauges": valley.table("name,x,y\nbridge,410,205")}
    results = valley.run()
    assert outflows(results)["main"] == pytest.approx(exact(1000)[0], rel=1e-5)
    assert results.gauge_flows.flow[0] == pytest.approx(exact(590)[0], rel=0.005)
    x, stage = stages(results)
    assert stage == pytest.approx(10 + x / 200 + depth_of(exact(1000 - x)[0]), abs=1e-4)


def test_a_stream_runs_dry_and_starts_again(site):
    """It loses all that it carries to a low water table, and then drains a high one."""
    site.settings["layer"][0]["kh"] = 1e-6
    site.add("deep", "general_head", head="where(x > 300, 0, 10.5 + x / 200)", resistance=1e-5)
    site.settings["mesh"]["refine"] = [{"geometry": site.shapes(MAIN), "size": 10}]
    network(site, [MAIN], ["main"], BED | {"bed_thickness": 1}, q=[400])
    results = site.run()
    row, (x, stage) = results.streamflow.iloc[0], stages(results)
    gained = solve_ivp(lambda _, q: 2 * (0.5 - depth_of(abs(q))), (0, 300), [0], rtol=1e-8).y[0, -1]
    assert row.to_aquifer == pytest.approx(400)
    assert row.outflow == pytest.approx(gained, rel=0.02)
    assert np.isnan(stage[(x > 320) & (x < 780)]).all()
    assert not np.isnan(stage[(x < 290) | (x > 820)]).any()


def test_manning_holds_in_feet_and_hours_and_takes_the_slope_of_the_bed(valley):
    valley.settings["units"] = {"length": "ft", "time": "hour"}
    network(valley, [MAIN], ["main"], TIGHT | {"slope": None}, q=[36_000])
    x, stage = stages(valley.run())
    depth = (10 * 0.03 / (1.486 * 4 * np.sqrt(0.005))) ** 0.6
    assert stage - 10 - x / 200 == pytest.approx(depth, rel=1e-3)


def test_stage_comes_from_each_lines_rating(valley):
    rating = valley.table("name,flow,depth\na,0,0\na,100,1\na,300,2\nb,100,0.5\nb,200,0.7")
    keys = TIGHT | {"slope": None, "roughness": None, "rating": rating}
    lines = [line((1000, 200), (500, 200)), line((500, 200), (0, 200))]
    network(valley, lines, ["a", "b"], keys, q=[200, 100])
    x, stage = stages(valley.run())
    depth = stage - 10 - x / 200
    assert depth[x > 560] == pytest.approx(1.5, abs=0.15)
    assert np.median(depth[x < 440]) == pytest.approx(0.9, abs=0.01)


BRANCHES = {
    "upper": line((1000, 200), (600, 200)),
    "north": line((900, 390), (603, 204)),
    "lower": line((600, 200), (0, 200)),
    "south": line((700, 10), (300, 190)),
    "canal": line((450, 200), (300, 350), (100, 200)),
}


def test_a_branching_network_balances(site):
    """A confluence, a near miss in mid-line, and a canal that leaves the river and comes back."""
    site.settings["layer"] = [{"type": "convertible", "thickness": 20, "kh": 5, "sy": 0.1, "ss": 0}]
    site.settings["time"] = {
        "start": "2020-01-01",
        "end": "2020-04-01",
        "period": "month",
        "steps": 2,
    }
    site.settings["aquifer"]["initial_head"] = 12.5
    network(site, list(BRANCHES.values()), list(BRANCHES), BED, q=[900, 300, 0, 20, 0])
    gate = site.shapes(shapely.Point(450, 200))
    site.settings["diversion"] = [
        {"name": "gate", "geometry": gate, "rate": 200, "to": "canal"},
        {"name": "town", "geometry": site.shapes(shapely.Point(50, 200)), "rate": 100},
    ]
    results = site.run()
    table = results.streamflow
    gains = table[["inflow", "upstream", "runoff", "from_aquifer"]].sum(axis=1)
    assert gains.to_numpy() == pytest.approx(table.outflow + table.to_aquifer + table.diverted)
    sums = table.groupby("name").sum(numeric_only=True)
    assert sums.upstream.lower == pytest.approx(sums.outflow.drop("lower").sum())
    assert sums.upstream.canal == pytest.approx(200 * 91)
    assert sums.outflow.lower == pytest.approx((1220 - 100) * 91 - net(results, "creeks").sum())
    assert min(sums.to_aquifer.sum(), sums.from_aquifer.sum()) > 1000
    reaches = results.reach_budget.groupby("name").inflow.sum()
    assert reaches.to_numpy() == pytest.approx(sums.to_aquifer.to_numpy())


def test_the_order_of_lines_and_their_boundaries_do_not_matter(valley):
    names = ["lower", "south"], ["north", "upper"]
    for number, (group, flows) in enumerate(zip(names, ([0, 20], [300, 900]), strict=True)):
        network(valley, [BRANCHES[name] for name in group], group, q=flows)
        valley.settings["boundary"][-1]["name"] = f"part {number}"
    assert outflows(valley.run())["lower"] == pytest.approx(1220)


def test_flow_passes_lines_outside_the_domain_and_gaps_between_parts(valley):
    parts = shapely.MultiLineString([[(1200, 200), (700, 200)], [(600, 200), (-100, 200)]])
    network(valley, [line((1500, 300), (1200, 200)), parts], ["hills", "main"], q=[70, 5])
    assert outflows(valley.run()) == pytest.approx({"hills": 70, "main": 75})


def test_a_downstream_column_overrules_the_drawing(valley):
    lines = [line((1000, 100), (700, 100)), line((700, 100), (0, 100)), line((500, 300), (0, 300))]
    keys = TIGHT | {"downstream": {"column": "to", "key": "id"}}
    network(valley, lines, list("abc"), keys, q=[50, 1, 2], id=[1, 2, 3], to=[3, 0, 9])
    results = valley.run()
    assert outflows(results) == pytest.approx({"a": 50, "b": 1, "c": 52})
    assert any("no line has the id '9'" in warning for warning in results.report["warnings"])


def test_a_loop_is_reported_with_its_place(valley):
    corners = [(200, 100), (800, 100), (500, 300), (200, 100)]
    lines = [line(*corners[k : k + 2]) for k in range(3)]
    network(valley, lines, list("abc"), TIGHT | {"bed": 10})
    with pytest.raises(
        InputError, match=r"loop through 'a', 'b', 'c'.*x = 800, y = 100.*downstream"
    ):
        valley.run()


def test_a_fork_is_not_settled_by_guessing(valley):
    lines = [line((1000, 200), (500, 200)), *(line((500, 200), (0, y)) for y in (100, 300))]
    network(valley, lines, list("abc"))
    with pytest.raises(InputError, match=r"'a'\) ends where both .*'b'.*'c'.* start.*diversion"):
        valley.run()


def test_a_line_drawn_uphill_is_reported_and_can_be_turned(valley):
    lines = [
        line((1000, 200), (700, 200)),
        line((300, 200), (700, 200)),
        line((300, 200), (0, 200)),
    ]
    network(valley, lines, list("abc"), q=[40, 2, 0])
    with pytest.raises(InputError, match=r"feature 2 \('b'\) is drawn uphill.*2 m.*\"reverse\""):
        valley.run()
    assert outflows(valley.run({"boundary.creeks.uphill": "reverse"}))["c"] == pytest.approx(42)
    assert outflows(valley.run({"boundary.creeks.uphill": "keep"}))["c"] == 0


def test_a_bump_in_the_bed_between_sound_lines_is_let_pass(valley):
    lines = [line((a, 200), (b, 200)) for a, b in ((1000, 600), (600, 400), (400, 0))]
    bed = "where(x > 600, 7 + x / 200, where(x > 400, 16 - x / 100, 10 + x / 200))"
    network(valley, lines, list("abc"), TIGHT | {"bed": bed}, q=[40, 0, 0])
    results = valley.run()
    assert outflows(results)["c"] == pytest.approx(40)
    assert any("taken as drawn: 'b'" in warning for warning in results.report["warnings"])


def test_diversions_take_what_is_there_from_upstream_down(valley):
    network(valley, [MAIN], ["main"], q=[100])
    gates = valley.table("name,x,y,q\nlow,200,200,50\nhigh,800,200,70")
    entry = {"name": "gates", "geometry": gates, "rate": {"column": "q"}, "minimum_flow": 10}
    valley.settings["diversion"] = [entry]
    results = valley.run()
    table = results.diversion_budget.set_index("name")
    assert table.diverted.to_dict() == pytest.approx({"high": 70, "low": 20})
    assert table.shortfall.to_dict() == pytest.approx({"high": 0, "low": 30})
    assert outflows(results)["main"] == pytest.approx(10)


def test_measured_flows_stand_beside_ours_where_the_record_is_whole(valley):
    valley.transient("2020-01-01", "2020-01-07", 3, head=0)
    network(valley, [MAIN], ["main"], q=[100])
    days = [f"g,2020-01-0{day},{flow}" for day, flow in enumerate([1, 2, 3, 4, "", 6], 1)]
    flows = valley.table("\n".join(["name,date,flow [m3/hour]", *days]))
    valley.settings["observations"] = {"gauges": valley.table("name,x,y\ng,0,200"), "flows": flows}
    table = valley.run({"report": True}).gauge_flows
    assert table.flow.to_numpy() == pytest.approx(100)
    assert table.measured.to_numpy() == pytest.approx([48, np.nan], nan_ok=True)


@pytest.fixture
def farms(valley):
    """A district that needs 5 mm a day on 200,000 m2, beside a creek with 600 m3 a day."""
    valley.transient("2020-06-01", "2020-08-01", "month", head=0)
    months = "\n".join(f"c,{month},1,0.001" for month in range(1, 13))
    valley.settings["rootzone"] = {
        "method": "monthly",
        "crops": valley.table("crop\nc"),
        "calendar": valley.table("crop,month,kc,root_depth\n" + months),
        "soils": valley.table(
            "soil,wilting_point,field_capacity,initial_water_content\ns,0.1,0.2,0.1"
        ),
        "precipitation": 0,
        "reference_et": 0.005,
    }
    valley.plant([500, 1000], crop=["c", "c"], source=["mixed", "groundwater"])
    network(valley, [MAIN], ["main"], q=[600])
    gate = valley.shapes(shapely.Point(800, 200))
    valley.settings["diversion"] = [{"name": "gate", "geometry": gate, "district": "d"}]
    return valley


@pytest.mark.parametrize(("rate", "surface"), [(500, 500), (800, 600), (None, 600)])
def test_the_shortfall_of_a_diversion_is_pumped(farms, rate, surface):
    results = farms.run({"diversion.gate.rate": rate})
    land, days = results.rootzone_budget, np.array([30, 31])
    assert land.applied.to_numpy() == pytest.approx(2000 * days)
    assert land.surface_water.to_numpy() == pytest.approx(surface * days)
    assert land.pumping.to_numpy() == pytest.approx((2000 - surface) * days)
    assert net(results, "rootzone pumping") == pytest.approx(-(2000 - surface) * days)
    assert results.diversion_budget.requested.to_numpy() == pytest.approx((rate or 1000) * days)


def test_the_shortfall_is_pumped_on_the_land_that_lacked_it(farms):
    halves = farms.shapes(shapely.box([0, 500], 0, [500, 1000], 400), name=["west", "east"])
    farms.settings["zones"] = [{"name": "z", "geometry": halves, "column": "name"}]
    table = farms.run().zone_budget.query("component == 'rootzone pumping'")
    pumped = table.groupby("zone").outflow.sum() / 61
    assert (pumped.west, pumped.east) == pytest.approx((400, 1000))


def test_demand_alone_takes_a_diversion_as_delivered(farms):
    table = farms.case().demand().tables["district_by_year"]
    assert table.surface_water.sum() == pytest.approx(1000 * 61)


def test_runoff_and_return_flow_reach_the_stream_that_the_land_drains_to(valley):
    valley.transient("2020-01-01", "2020-03-01", "month", head=0)
    valley.settings["rootzone"] = {"precipitation": "40 mm/day", "reference_et": "3 mm/day"}
    lines = [line((1000, y), (0, y)) for y in (100, 300)]
    network(valley, lines, ["south", "north"])
    columns = {"crop": ["urban"] * 3, "soil": ["clay"] * 3, "source": ["groundwater"] * 3}
    valley.plant([300, 600, 1000], drains_to=["", "North", "none"], **columns)
    results = valley.run()
    land = results.rootzone_budget[["runoff", "return_flow", "pond_drainage"]].to_numpy().sum()
    assert land > 1e5
    assert pd.Series(outflows(results)).to_numpy() == pytest.approx(
        [0.45 * land, 0.15 * land], rel=0.05
    )
    assert results.streamflow.runoff.sum() == pytest.approx(0.6 * land)
    assert valley.run({"boundary.creeks.takes_runoff": False}).streamflow.outflow.max() < 1e-3


def test_a_wadi_that_is_partly_dry_keeps_its_mean_rate_in_stages_nc(valley):
    keys = {"bed": 10, "stage": "where(x > 500, 11, 10)", "width": 4, "resistance": 2}
    valley.add("creeks", "wadi", geometry=valley.shapes(MAIN), **keys)
    results = valley.run()
    inflow = read_profile(results.folder / "stages.nc", "creeks").inflow
    assert inflow.sum() == pytest.approx(net(results, "creeks")[0])


def test_a_closed_diversion_takes_no_share_of_the_demand(farms):
    farms.settings["diversion"].append(farms.settings["diversion"][0] | {"name": "shut", "rate": 0})
    requested = farms.run().diversion_budget.groupby("diversion").requested.sum()
    assert requested.to_dict() == pytest.approx({"gate": 1000 * 61, "shut": 0})


def test_a_study_works_out_the_root_zone_again_when_a_diversion_changes(farms):
    farms.settings["diversion"][0] |= {"name": "pumping_plant", "rate": 500}
    cut = {"name": "cut", "multiply": {"diversion.pumping_plant.rate": 0.2}}
    budget = farms.case({"scenario": [cut]}).scenarios(workers=1).tables["budget"]
    assert budget.groupby("component").change.sum()["rootzone pumping"] == pytest.approx(-400 * 61)


def test_a_downstream_column_may_name_a_line_of_another_boundary(valley):
    network(valley, [MAIN], ["main"], q=[5])
    valley.settings["boundary"][-1]["name"] = "river"
    keys = TIGHT | {"downstream": {"column": "to"}}
    network(valley, [line((500, 400), (500, 300))], ["side"], keys, q=[70], to=["main"])
    assert outflows(valley.run())["main"] == pytest.approx(75)


@pytest.mark.parametrize(
    ("other", "warning"),
    [
        (line((500, 400), (500, 10)), "'other' leaves the model beside another line"),
        (line((2000, 50), (1300, 50)), "'other' never reaches the domain"),
    ],
)
def test_water_that_misses_its_river_is_reported(valley, other, warning):
    network(valley, [line((1000, 50), (0, 50)), other], ["main", "other"], q=[5, 70])
    assert any(warning in found for found in valley.case().check())


def test_a_river_in_pieces_takes_its_inflow_once_or_says_so(valley):
    pieces = [line((1000, 200), (500, 200)), line((500, 200), (0, 200))]
    network(valley, pieces, ["main", "main"], rim=["main", ""])
    series = {"series": valley.table("date,main\n2020-01-01,70")}
    results = valley.run({"boundary.creeks.inflow": series | {"key": "rim"}})
    assert (outflows(results), results.report["warnings"]) == (pytest.approx({"main": 70}), [])
    twice = valley.case({"boundary.creeks.inflow": series | {"key": "name"}})
    assert "enters more than once" in twice.check()[0]


def test_a_gauge_in_other_coordinates_is_refused(valley):
    network(valley, [MAIN], ["main"], q=[5])
    gauges = valley.table("name,x,y\ng,600000,4300000")
    with pytest.raises(InputError, match=r"observations.gauges: the point at x = 600000.*crs"):
        valley.run({"observations.gauges": gauges})


def test_a_cut_in_a_steep_stream_makes_no_step_in_its_bed(valley):
    """The nodes beside the cut have a reach of each line, and both take the bed nearest to them."""
    pieces = [line((1000, 210), (435, 210)), line((435, 210), (0, 210))]
    network(valley, pieces, ["upper", "lower"], BED | {"bed": "10 + x / 10"}, q=[3000, 0])
    cut = stages(valley.run())[1]
    valley.settings["boundary"].pop()
    network(valley, [line((1000, 210), (0, 210))], ["all"], BED | {"bed": "10 + x / 10"}, q=[3000])
    whole = stages(valley.run())[1]
    assert len(cut) > len(whole)
    assert np.abs(cut[:, None] - whole).min(axis=1).max() < 0.01


def test_streams_that_are_equally_near_share_the_runoff(valley):
    """The nodes on y = 200 lie midway between the two, so by symmetry each gets half of all."""
    valley.settings["mesh"] = grid_mesh(valley, 4)
    valley.transient("2020-01-01", "2020-02-01", "month", head=0)
    valley.settings["rootzone"] = {"precipitation": "40 mm/day", "reference_et": "3 mm/day"}
    network(valley, [line((1000, y), (0, y)) for y in (0, 400)], ["south", "north"])
    valley.plant([1000], crop=["urban"], soil=["clay"], source=["groundwater"])
    south, north = valley.run().streamflow.runoff
    assert south > 1e4
    assert south == pytest.approx(north, rel=1e-9)
