"""Budgets of zones and reaches, on meshes that do not follow them."""

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import line, net, node_heads
from valleys import Valley

from valleyflow.postproc.budgets.zone_balance import close_exchange


def zone_net(results, zone, component):
    rows = results.zone_budget.query("zone == @zone and component == @component")
    return (rows.inflow - rows.outflow).to_numpy()


def test_oblique_border_in_uniform_flow(site):
    """T W dh/dx = 100 * 400 / 100 crosses any border from one side of the strip to the other."""
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("east", "fixed_head", geometry=site.east, head=0)
    left = shapely.Polygon([(-9, -9), (333, -9), (610, 190), (177, 409), (-9, 409)])
    island = shapely.box(700, 111, 830, 234)
    site.settings["zones"] = [
        {"name": "z", "geometry": site.shapes([left, island], name=["left", "island"])}
    ]
    results = site.run()
    assert zone_net(results, "left", "zone:unzoned") == pytest.approx([-400])
    through = results.zone_budget.query("zone == 'island' and component == 'zone:unzoned'")
    assert through.inflow.item() == pytest.approx(123, rel=0.1)
    assert through.outflow.item() == pytest.approx(through.inflow.item())


def test_many_fields_of_one_name_are_one_zone_though_another_lies_among_them(site):
    """The strip is drawn after the fields in the south and before those in the north."""
    site.add("rain", "flux", rate=0.001)
    site.add("east", "fixed_head", geometry=site.east, head=0)
    x = np.arange(0, 610, 61)
    south, north = shapely.box(x, 0, x + 61, 170), shapely.box(x, 170, x + 61, 400)
    shapes = [*south, shapely.box(100, 0, 290, 400), *north]
    names = ["fields"] * 10 + ["strip"] + ["fields"] * 10
    results = site.run({"zones": [{"name": "z", "geometry": site.shapes(shapes, name=names)}]})
    assert zone_net(results, "strip", "rain") == pytest.approx([0.001 * 190 * 170])
    assert zone_net(results, "strip", "zone:fields") == pytest.approx([-0.001 * 190 * 170])
    assert zone_net(results, "unzoned", "zone:fields") == pytest.approx([0.001 * 610 * 400])


def test_well_beside_a_border_is_wholly_in_its_zone(site):
    site.add("rain", "flux", rate=0.001)
    site.add("well", "well", geometry=site.table("x,y\n432,177"), pumping=300)
    site.add("east", "fixed_head", geometry=site.east, head=0)
    site.settings["zones"] = [
        {"name": "z", "geometry": site.shapes(shapely.box(0, 0, 433, 400), name=["a"])}
    ]
    results = site.run()
    assert [
        zone_net(results, "a", name)[0] for name in ("well", "rain", "zone:unzoned")
    ] == pytest.approx([-300, 173.2, 126.8])


def test_zones_by_layer_exchange_the_leakage(site):
    site.settings["layer"] = [{"thickness": 10, "kh": 5, "kv": 0.01}] * 3
    site.add("rain", "flux", rate=0.001)
    site.add("deep", "general_head", layers=[3], head=0, resistance=10)
    zones = {
        "name": "z",
        "geometry": site.shapes(shapely.box(0, 0, 433, 400), name=["a"]),
        "layers": [1, 2],
        "by_layer": True,
    }
    results = site.run({"zones": [zones]})
    assert zone_net(results, "a, layer 2", "zone:a, layer 1") == pytest.approx([173.2], rel=2e-3)
    assert zone_net(results, "a, layer 2", "zone:unzoned") == pytest.approx([-173.2], rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_every_zone_closes_and_the_zones_add_up_to_the_whole(district, seed):
    random, site = np.random.default_rng(seed), district
    site.settings["layer"] = [
        {"thickness": 10, "kh": "1 + x / 50", "kv": 0.05, "storativity": s} for s in (0.1, 0.001)
    ]
    site.plant([377, 1000], crop=["beans", "pasture"], district=["a", "b"])
    site.add(
        "creek",
        "wadi",
        geometry=site.shapes(line((0, 30), (500, 370), (1000, 90))),
        stage="9 + x / 500",
        bed=8,
        conductance=1,
    )
    site.add("west", "fixed_head", geometry=site.west, layers=[1, 2], head=9)
    site.add("front", "flux", geometry=site.east, total=80)
    cells = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(random.uniform(0, [1000, 400], (9, 2))))
    )
    site.settings["zones"] = [
        {"name": "cells", "geometry": site.shapes(cells[:7]), "by_layer": True},
        {"name": "districts", "geometry": site.settings["rootzone"]["land"], "column": "district"},
    ]
    results = site.run(
        {"time.steps": 2, "rootzone.pumping_layers": [2], "solver.method": "multigrid"}
    )
    table = results.zone_budget
    sums = table.groupby(["zoning", "zone", "end"])[["inflow", "outflow"]].sum()
    assert ((sums.inflow - sums.outflow).abs() <= 1e-5 * sums.inflow + 1e-9).all()
    whole = results.budget.set_index(["end", "component"])[["inflow", "outflow"]]
    for _, zoning in table.groupby("zoning"):
        added = zoning.groupby(["end", "component"])[["inflow", "outflow"]].sum().loc[whole.index]
        assert added.to_numpy() == pytest.approx(whole.to_numpy(), abs=1e-6)
    assert zone_net(results, "a", "rootzone pumping")[0] == pytest.approx(-162.5 * 0.4 * 377)
    assert zone_net(results, "a", "zone:b") == pytest.approx(-zone_net(results, "b", "zone:a"))


def test_reaches_and_water_years(site):
    reaches = site.shapes(
        [line((0, 50), (300, 50)), line((300, 50), (900, 50))],
        name=["losing", "gaining"],
        s=[11, 8],
    )
    site.add("held", "fixed_head", head=10)
    site.add("river", "river", geometry=reaches, stage={"column": "s"}, conductance=0.1)
    site.transient("2020-09-27", "2020-10-17", "10 day", 10)
    results = site.run()
    assert results.reach_budget[["inflow", "outflow"]].to_numpy()[:2] == pytest.approx(
        np.array([[300, 0], [0, 1200]])
    )
    years = pd.read_csv(results.folder / "budget_by_year.csv").query("component == 'river'")
    assert list(years.water_year) == [2020, 2021]
    assert list(years.net) == pytest.approx([-360, -1440])
    assert years.cumulative_net.iloc[-1] == pytest.approx(net(results, "river").sum())


@pytest.mark.parametrize("seed", range(4))
def test_outputs_change_nothing_and_zones_close(tmp_path, seed):
    valley = Valley(tmp_path, seed, every_feature=seed == 0)
    plain = valley.run()
    budget, (_, _, head) = plain.budget, node_heads(plain)
    valley.observe([(1000, 1000), (4000, 2000)])
    results = valley.run({"zones": valley.zonings(), "particles": [{"name": "p", "count": 9}]})
    assert results.budget.equals(budget)
    assert np.array_equal(node_heads(results)[2], head)
    table = results.zone_budget
    sums = table.groupby(["zoning", "zone", "end"], dropna=False)[["inflow", "outflow"]].sum()
    assert ((sums.inflow - sums.outflow).abs() <= 1e-5 * sums.inflow + 1e-9).all()
    # They were all but closed before the solver's error was passed on.
    assert results.report["zone_correction"] < 1e-3
    whole = budget.groupby("component")[["inflow", "outflow"]].sum()
    for _, zoning in table.groupby("zoning"):
        added = zoning.groupby("component")[["inflow", "outflow"]].sum().loc[whole.index]
        assert added.to_numpy() == pytest.approx(whole.to_numpy(), rel=1e-7, abs=1e-6)


def test_zones_on_districts_have_the_districts_recharge_and_pumping(tmp_path):
    """The mesh follows no field, and a diversion's shortfall is pumped in only one district."""
    valley = Valley(tmp_path, 1, every_feature=True)
    zones = {"name": "z", "geometry": valley.settings["rootzone"]["land"], "column": "district"}
    results = valley.run({"zones": [zones], "rootzone.pumping_layers": [2]})
    assert results.diversion_budget.shortfall.max() > 0
    for district, rows in results.rootzone_budget.groupby("district"):
        assert zone_net(results, district, "rootzone recharge") == pytest.approx(
            rows.recharge.values
        )
        assert -zone_net(results, district, "rootzone pumping") == pytest.approx(
            rows.pumping.values
        )


def test_bare_land_that_copies_its_neighbour_is_in_its_own_zone(district):
    """The field covers the west fifth, and its 162.5 mm of pumping is copied to the rest."""
    district.plant([200], crop=["beans"])
    east = district.shapes(shapely.box(600, -9, 1009, 409), name=["east"])
    results = district.run(
        {"rootzone.uncovered": "nearest", "zones": [{"name": "z", "geometry": east}]}
    )
    pumped = -zone_net(results, "east", "rootzone pumping")[0]
    assert pumped == pytest.approx(0.1625 * 400 * 400, rel=0.05)


def test_closing_passes_the_solvers_error_along_the_existing_flows():
    """10 enters the first of three zones in a row and leaves the last."""
    exchange = np.array([[0, 10.1, 0], [0, 0, 9.8], [0, 0, 0]])
    closed = close_exchange(exchange, np.array([10.0, 0, 0]), np.array([0, 0, 10.0]))
    assert closed == pytest.approx(np.array([[0, 10, 0], [0, 0, 10], [0, 0, 0]]))


@pytest.mark.parametrize("overlapping", [False, True])
def test_storage_belongs_to_the_ground_that_holds_it(site, overlapping):
    """All heads rise by 1 m, so the west stores 0.2 x 400 x 400 and the east 0.002 x 600 x 400."""
    halves = site.shapes(
        shapely.box([0, 400], 0, [400, 1000], 400), name=["w", "e"], s=[0.2, 0.002]
    )
    site.settings["mesh"]["refine"] = [{"geometry": halves, "size": 50}]
    site.add("held", "fixed_head", head=11)
    site.transient("2020-01-01", "2020-01-02", "day", 10, {"file": halves, "column": "s"})
    areas = shapely.box([0, 400, 0], 0, [400, 1000, 1000], 400)[: 2 + overlapping]
    target = {
        "type": "storage",
        "geometry": site.shapes(areas, name=["w", "e", "all"]),
        "file": site.table("name,date,change\ne,2020-01-02,1\nw,2020-01-02,1"),
    }
    results = site.run({"zones": [{"name": "z", "geometry": halves}], "target": [target]})
    assert [zone_net(results, zone, "storage")[0] for zone in "ew"] == pytest.approx([-480, -32000])
    assert list(results.targets.simulated) == pytest.approx([480, 32000])
