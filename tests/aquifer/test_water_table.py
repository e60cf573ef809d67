"""Convertible layers, against closed forms."""

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from builders import grid_mesh, heads, line, net, node_heads, write_raster
from scipy.integrate import solve_ivp

from valleyflow import InputError

AREA = 1000 * 400
METHODS = pytest.mark.parametrize("method", ["direct", "multigrid"])


@pytest.fixture
def free(site):
    """One convertible layer from 0 to 20."""
    site.settings["layer"] = [{"type": "convertible", "thickness": 20, "kh": 5}]
    return site


def days(site, count, head, period=1, **storage):
    end = np.datetime64("2020-01-01") + count
    site.settings["time"] = {"start": "2020-01-01", "end": str(end), "period": period}
    site.settings["aquifer"]["initial_head"] = head
    for layer in site.settings["layer"]:
        layer |= {"sy": 0.1, "ss": 1e-4} | storage


def rates(site, *rows):
    table = "\n".join(["date,q", *(f"{np.datetime64('2020-01-01') + d},{q}" for d, q in rows)])
    return {"series": site.table(table), "column": "q", "fill": "previous"}


@METHODS
def test_flow_from_a_confined_to_a_free_zone(free, method):
    """The discharge potential is linear: K h2 / 2 under the top, K b (h - b / 2) above it."""
    free.add("west", "fixed_head", geometry=free.west, head=30)
    free.add("east", "fixed_head", geometry=free.east, head=4)
    results = free.run({"solver.method": method})
    x, _, head = node_heads(results)
    potential = 20 * (30 - 10) + (4**2 / 2 - 20 * (30 - 10)) * x / 1000
    exact = np.where(potential > 200, potential / 20 + 10, np.sqrt(2 * potential))
    assert head == pytest.approx(exact, abs=1e-3)
    assert net(results, "west") == pytest.approx(5 * 400 * (400 - 8) / 1000, rel=1e-4)


def test_error_on_a_sloping_base_is_of_second_order(free):
    """K (h - z) dh/dx = -R x, integrated from the outlet."""
    free.settings["aquifer"]["top"] = 60
    free.settings["layer"] = [{"type": "convertible", "bottom": "10 - x / 100", "kh": 5}]
    free.add("rain", "flux", rate=0.001)
    free.add("east", "fixed_head", geometry=free.east, head=8)
    exact = solve_ivp(
        lambda x, h: -0.001 * x / (5 * (h - 10 + x / 100)),
        (1000, 0),
        [8],
        dense_output=True,
        rtol=1e-11,
    ).sol
    errors = []
    for columns in (20, 40):
        results = free.run({"mesh": grid_mesh(free, columns), "solver.head_tolerance": 1e-8})
        x, _, head = node_heads(results)
        errors.append(np.sqrt(np.mean((head - exact(x)[0]) ** 2)))
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.5)


@METHODS
def test_a_thin_sheet_runs_down_a_steep_base(free, method):
    """Away from the ends the depth is the flow over K times the slope. Above the rain it is dry."""
    free.settings["aquifer"]["top"] = "120 - x / 10"
    free.settings["mesh"]["size"] = 20
    free.add("rain", "flux", rate=0.0002, geometry=free.shapes(shapely.box(200, 0, 400, 400)))
    free.add("east", "drain", geometry=free.east, elevation=0, conductance=100)
    x, _, head = node_heads(free.run({"solver.method": method}))
    depth = head - (100 - x / 10)
    assert depth[(x > 500) & (x < 900)].mean() == pytest.approx(0.0002 * 200 / 0.5, rel=0.03)
    assert depth[x < 150] == pytest.approx(0, abs=1e-4)


def test_a_head_that_rises_above_the_top_stores_elastically(free):
    days(free, 30, head=19, period=3)
    free.add("rain", "flux", rate=0.004)
    free.observe([(300, 100)])
    added = 0.004 * np.arange(3, 31, 3)
    exact = np.where(added < 0.1, 19 + added / 0.1, 20 + (added - 0.1) / (1e-4 * 20))
    assert heads(free.run())[:, 0] == pytest.approx(exact, abs=1e-4)


@METHODS
def test_a_layer_dries_and_rewets_and_passes_its_recharge_down(free, method):
    """So leaky a column is a bucket: two specific yields, one after the other."""
    layer = {"type": "convertible", "thickness": 10, "kh": 5, "kv": 1e4}
    free.settings["layer"] = [layer, layer | {"sy": 0.2}]
    days(free, 80, head=12, period=5, ss=0)
    free.settings["layer"][1]["sy"] = 0.2
    free.add("pump", "flux", layers=[2], rate=rates(free, (0, -0.02), (40, 0)))
    free.add("rain", "flux", rate=rates(free, (0, 0), (40, 0.025)))
    free.observe([(300, 100), (300, 100)], layer=[1, 2])
    time = np.arange(5, 81, 5)
    stored = 0.2 - 0.02 * np.minimum(time, 40) + 0.025 * np.maximum(time - 40, 0)
    exact = 10 + stored / np.where(stored > 0, 0.1, 0.2)
    results = free.run({"solver.method": method})
    assert heads(results) == pytest.approx(np.c_[exact, exact], abs=2e-4)
    assert exact.min() == pytest.approx(7)
    assert results.report["cuts"] == 0
    assert results.shortfalls.empty


def test_a_well_takes_what_there_is_and_the_rest_is_reported(free):
    days(free, 200, head=2, period=10)
    free.add(
        "pump", "well", pumping=1000, geometry=free.shapes(shapely.box(0, 0, 1000, 400), name=["A"])
    )
    free.add("rain", "flux", rate=rates(free, (0, 0), (190, 0.05)))
    results = free.run()
    pumped, short = -net(results, "pump"), results.shortfalls
    assert pumped[:3] == pytest.approx(10_000)
    assert (np.diff(pumped[:19]) < 1e-6).all()
    assert pumped[:19].sum() == pytest.approx(0.1 * 2 * AREA, rel=0.01)
    assert pumped[-1] == pytest.approx(10_000)
    assert set(short.name) == {"A"}
    assert short.shortfall.sum() == pytest.approx(200_000 - pumped.sum())
    assert (short.requested - short.delivered).to_numpy() == pytest.approx(short.shortfall)
    assert any("'pump' could not take" in warning for warning in results.report["warnings"])


def test_an_overdrawn_steady_well_gets_the_recharge(free):
    free.add("rain", "flux", rate=0.0001)
    free.add("pump", "well", geometry=free.shapes(shapely.Point(500, 200)), pumping=500)
    free.add("seepage", "drain", elevation="top", resistance=10)
    assert net(free.run(), "pump") == pytest.approx(-0.0001 * AREA, rel=1e-5)


@pytest.mark.parametrize("kind", ["confined", "convertible"])
def test_water_goes_round_a_layer_that_is_absent(site, kind):
    """Beyond x = 500 only the lower layer is there, and it gets the rain and the well."""
    site.settings["mesh"] = grid_mesh(site, 40)
    upper = {"type": kind, "thickness": "where(x <= 500, 10, 0)", "kh": "where(x <= 500, 5, 0)"}
    site.settings["layer"] = [upper | {"kv": 100}, {"bottom": 0, "kh": 5, "kv": 100}]
    site.add("west", "fixed_head", geometry=site.west, head=30, layers=[1, 2])
    site.add("rain", "flux", rate=0.001)
    site.add("well", "well", geometry=site.east, pumping=100, layers=[1])
    x, _, head = node_heads(site.run(), layer=2)
    exact = 30 + (0.001 * (1000 * x - x**2 / 2) - 100 / 400 * x) / 100
    assert head == pytest.approx(exact, abs=0.03)


def test_no_data_in_a_bottom_means_absent_with_pinch_out(site):
    cells = np.where(np.arange(10) < 5, -10.0, -9999) * np.ones((4, 1))
    bottom = write_raster(site.folder / "bottom.tif", cells, 0, 400, 100, nodata=-9999)
    kh = write_raster(
        site.folder / "kh.tif", np.where(cells > -99, 5, cells), 0, 400, 100, nodata=-9999
    )
    site.settings["layer"][0]["kv"] = 100
    site.settings["layer"].append({"bottom": bottom, "kh": kh, "kv": 100})
    site.add("west", "fixed_head", geometry=site.west, head=30, layers=[1, 2])
    site.add("east", "fixed_head", geometry=site.east, head=20, layers=[1, 2])
    with pytest.raises(InputError, match="no data there"):
        site.run()
    flow = net(site.run({"layer.2.pinch_out": True}), "west")
    assert flow == pytest.approx(10 * 400 / (550 / 150 + 450 / 100), rel=0.02)


def test_a_bottom_above_its_top_is_reported_with_its_repair(free):
    free.settings["layer"] = [
        {"bottom": "x / 40", "kh": 5, "kv": 1},
        {"bottom": -5, "kh": 5, "kv": 1},
    ]
    free.add("west", "fixed_head", geometry=free.west, head=30)
    with pytest.raises(
        InputError, match=r"layer.1.bottom.*by up to 5 m at x = 1000.0.*pinch_out = true"
    ):
        free.run()
    with free.run({"layer.1.pinch_out": True}).heads as data:
        assert data.bottom_layer_1.values == pytest.approx(np.minimum(data.node_x.values / 40, 20))


def test_sy_in_a_confined_layer_is_refused(site):
    site.add("west", "fixed_head", geometry=site.west, head=30)
    with pytest.raises(InputError, match=r"layer.1.sy.*convertible"):
        site.run({"layer.1.sy": 0.1})


def test_a_step_that_fails_is_cut_and_keeps_its_water(free):
    days(free, 300, head=1, period=300)
    free.add("west", "fixed_head", geometry=free.west, head=19)
    free.add("rain", "flux", rate=0.001)
    results = free.run({"solver.max_iterations": 5})
    assert results.report["cuts"] > 0
    assert net(results, "rain") == pytest.approx(0.001 * AREA * 300)


def test_a_steady_state_that_fails_is_crept_up_on(free):
    free.add("rain", "flux", rate=1e-5)
    free.add("east", "fixed_head", geometry=free.east, head=0.1)
    results = free.run({"solver.max_iterations": 4})
    x, _, head = node_heads(results)
    assert results.report["cuts"] > 0
    assert head == pytest.approx(np.sqrt(0.01 + 1e-5 / 5 * (1e6 - x**2)), abs=2e-3)


def test_travel_times_and_depths_follow_the_water_table(free):
    """Between two heads with no recharge, t = 2 n (h0**3 - h**3) K / (6 q**2)."""
    free.settings["mesh"]["size"] = 20
    free.settings["layer"][0]["porosity"] = 0.25
    free.add("west", "fixed_head", geometry=free.west, head=16)
    free.add("east", "fixed_head", geometry=free.east, head=6)
    start = free.shapes(shapely.Point(200, 190))
    free.settings["particles"] = [{"name": "p", "geometry": start, "depth": 0.5}]
    results = free.run()
    flow, first = 5 * (16**2 - 6**2) / 2000, np.sqrt(16**2 - 0.2 * (16**2 - 6**2))
    end = results.endpoints.iloc[0]
    assert end.travel_time == pytest.approx(0.25 * 5 * (first**3 - 6**3) / (3 * flow**2), rel=2e-3)
    assert (end.fate, end.z) == ("east", pytest.approx(3, abs=0.01))
    assert results.pathlines.z.iloc[0] == pytest.approx(first / 2, abs=0.01)


@pytest.mark.parametrize("upper", [{"thickness": 5}, {"thickness": 0}])
def test_particles_pass_a_dry_or_absent_layer(free, upper):
    """Under recharge R the age at a place of water that fell at x0 is (n b / R) ln(x / x0)."""
    layer = {"kh": 500, "kv": 1, "porosity": 0.25}
    free.settings["layer"] = [layer | upper | {"type": "convertible"}, layer | {"thickness": 10}]
    free.add("rain", "flux", rate=0.001)
    free.add("east", "fixed_head", geometry=free.east, head=14, layers=[2])
    starts = [free.shapes(shapely.Point(x, 190)) for x in (250, 800)]
    free.settings["particles"] = [
        {"name": "on", "geometry": starts[0]},
        {"name": "back", "geometry": starts[1], "layer": 2, "depth": 0.5, "direction": "backward"},
    ]
    ends = free.run().endpoints
    assert list(ends.fate) == ["east", "rain"]
    assert ends.travel_time.to_numpy() == pytest.approx(2500 * np.log([4, 2]), rel=0.01)
    assert ends.x.iloc[1] == pytest.approx(400, rel=0.01)


def test_zone_budgets_close_over_a_drying_layer(free):
    layer = {"type": "convertible", "kh": 5, "kv": 0.5}
    free.settings["aquifer"]["top"] = "20 + x / 50"
    free.settings["layer"] = [
        layer | {"thickness": 10},
        layer | {"thickness": "max(15 - x / 40, 0)"},
    ]
    days(free, 300, head=18, period=100)
    free.add("rain", "flux", rate=0.001)
    free.add(
        "creek",
        "drain",
        geometry=free.shapes(line((100, 0), (100, 400))),
        elevation=14,
        conductance=2,
    )
    halves = free.shapes(shapely.box([0, 430], 0, [430, 1000], 400), name=["low", "high"])
    free.settings["zones"] = [{"name": "z", "geometry": halves, "column": "name", "by_layer": True}]
    sums = free.run().zone_budget.groupby(["zone", "end"])[["inflow", "outflow"]].sum()
    assert sums.inflow.to_numpy() == pytest.approx(sums.outflow.to_numpy(), rel=1e-5, abs=1e-4)
    assert sums.inflow.max() > 1000


@pytest.mark.parametrize("seed", range(6))
def test_rough_ground_converges_on_defaults(free, seed):
    """Invented hills, with contrasts, pinch-outs, a creek and a well, from a steady start."""
    random = np.random.default_rng(seed)

    def rough(name, low, high):
        return write_raster(free.folder / name, random.uniform(low, high, (5, 11)), -50, 450, 100)

    free.settings["fields"] = {name: rough(f"{name}.tif", -1, 1) for name in "abcd"}
    free.settings["aquifer"]["top"] = "20 + x / 30 + 4 * a"
    layer = {"type": "convertible", "kh": "10 ** (1 + 1.5 * b)", "kv": "kh / 50", "pinch_out": True}
    free.settings["layer"] = [
        layer | {"thickness": "6 + 8 * c"},
        layer | {"thickness": "9 + 8 * d"},
    ]
    days(free, 720, head="steady", period=60)
    creek = free.shapes(line((1000, 250), (500, 150), (0, 200)))
    bed = {"bed": "top - 1", "bed_thickness": 0.5, "width": 3, "resistance": 0.3, "roughness": 0.04}
    flood = rates(free, (0, 0), (120, 20_000), (240, 30), (420, 0), (600, 5000))
    free.add("creek", "stream", geometry=creek, inflow=flood, uphill="keep", **bed)
    free.add("rain", "flux", rate=rates(free, (0, 0), (60, 0.004), (180, 0), (540, 0.002)))
    free.add("seepage", "drain", elevation="top", resistance=5)
    free.add("plants", "evapotranspiration", rate=0.003, surface="top", extinction_depth=3)
    free.add("well", "well", geometry=free.shapes(shapely.Point(700, 320)), pumping=800, layers=[2])
    direct, multigrid = (
        heads
        for heads in (
            node_heads(free.run({"solver.method": m}), 2)[2] for m in ("direct", "multigrid")
        )
    )
    assert direct == pytest.approx(multigrid, abs=5e-3)


@pytest.fixture
def over_dry(free):
    """A second layer, from -20 to 0, holds the water table."""
    free.settings["layer"] = [free.settings["layer"][0] | {"kv": 0.001, "porosity": 0.2}] * 2
    free.add("west", "fixed_head", geometry=free.west, head=-5, layers=[2])
    return free


def test_particles_on_the_water_table_do_not_rise_into_a_dry_layer(over_dry):
    over_dry.add("well", "well", geometry=over_dry.east, pumping=10, layers=[2])
    over_dry.settings["layer"][0]["kv"] = 1
    assert set(over_dry.run({"particles": [{"name": "p", "count": 40}]}).endpoints.fate) == {"well"}


def test_a_screen_gives_its_dry_layer_no_weight(over_dry):
    over_dry.add("rain", "flux", rate=0.0001)
    wells = over_dry.table("name,x,y,screen_top,screen_bottom\nlong,500,200,20,-20")
    exact = np.sqrt(15**2 + 0.0001 / 5 * (1000**2 - 500**2)) - 20
    assert heads(over_dry.run({"observations.wells": wells}))[0] == pytest.approx(exact, abs=0.005)


def test_a_restart_that_changes_the_water_says_so(free):
    days(free, 1, head=10)
    free.case().run(free.folder / "before")
    later = {"time.start": "2020-01-02", "time.end": "2020-01-03", "time.start_from": "before"}
    assert free.case(later | {"mesh.size": 30}).check() == []
    assert "+50%" in free.case(later | {"layer.1.thickness": 25}).check()[0]


def test_wet_cells_that_dry_ones_cut_off_do_not_stop_the_direct_solver(free):
    free.settings["mesh"] = {"domain": free.shapes(shapely.box(0, 0, 2000, 2000)), "size": 150}
    free.settings["aquifer"]["top"] = "100 + 0.1 * abs(y - 500) + 0.002 * (2000 - x)"
    free.settings["layer"][0] |= {"thickness": 30, "kh": 100}
    free.add("rain", "flux", rate=0.0003)
    bed = {"bed": "top - 1.5", "width": 5, "roughness": 0.035, "slope": 0.001, "resistance": 5}
    free.add("creek", "stream", geometry=free.shapes(line((0, 500), (2000, 500))), **bed)
    free.add("et", "evapotranspiration", surface="top", rate=0.006, extinction_depth=0.5)
    results = free.run({"solver.method": "direct"})
    assert net(results, "creek") + net(results, "et") == pytest.approx(-1200, rel=1e-5)


def test_a_particle_on_the_water_table_follows_the_water_down_to_a_deeper_well(over_dry):
    over_dry.settings["layer"][0]["kv"], over_dry.settings["boundary"][0]["head"] = 1, 15
    over_dry.add(
        "well", "well", geometry=over_dry.shapes(shapely.Point(700, 200)), pumping=50, layers=[2]
    )
    assert set(over_dry.run({"particles": [{"name": "p", "count": 40}]}).endpoints.fate) == {"well"}


def test_particles_go_on_beyond_the_edge_of_a_layer(free):
    free.settings["mesh"] = {"domain": free.shapes(shapely.box(0, 0, 2000, 2000)), "size": 250}
    layer = {"type": "convertible", "kh": 10, "kv": 1, "porosity": 0.2}
    wedge = {"thickness": "(x - 1000) / 50", "pinch_out": True}
    free.settings["layer"] = [layer | wedge, layer | {"bottom": -30}]
    free.add(
        "river",
        "river",
        geometry=free.shapes(line((0, 500), (2000, 500))),
        width=10,
        stage=15,
        resistance=1,
    )
    free.add("well", "well", geometry=free.shapes(shapely.Point(1000, 1200)), pumping=1000)
    assert set(free.run({"particles": [{"name": "p", "count": 40}]}).endpoints.fate) == {"well"}


def test_a_screen_counts_by_its_own_wet_length(over_dry):
    over_dry.settings["boundary"] = []
    over_dry.add("upper", "fixed_head", head=2, layers=[1])
    over_dry.add("lower", "fixed_head", head=12, layers=[2])
    wells = over_dry.table("name,x,y,screen_top,screen_bottom\na,500,200,2,-2\nb,500,200,20,-2")
    assert heads(over_dry.run({"observations.wells": wells}))[0] == pytest.approx(7)


def test_a_dry_layer_is_blank_in_maps(over_dry):
    over_dry.add("rain", "flux", rate=0.0001)
    results = over_dry.run()
    with rasterio.open(results.export("geotiff") / "heads.tif") as file:
        assert [np.isfinite(band).any() for band in file.read()] == [False, True]
    contours = pyogrio.raw.read(results.export("geopackage") / "results.gpkg", layer="contours")
    assert set(contours[3][0]) == {2}
