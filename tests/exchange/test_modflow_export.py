"""The export, as FloPy loads it and, where `mf6` is on the PATH, as MODFLOW 6 solves it."""

import flopy
import meshio
import numpy as np
import pytest
import shapely
from builders import REFERENCE, grid_mesh, line, net
from modflow_runs import needs_modflow, our_heads, solve
from scipy.spatial import Delaunay
from valleys import EXTRAS, Valley

from valleyflow import Case, InputError


def load(case, folder):
    case.export("modflow6", folder)
    return flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model()


def cell_polygons(model):
    grid = model.modelgrid
    return np.array([shapely.Polygon(grid.verts[ring]) for ring in grid.iverts])


@pytest.mark.parametrize("meshing", ["gmsh", "grid"])
def test_cells_are_the_voronoi_cells_of_the_nodes(site, meshing):
    domain = shapely.box(0, 0, 1000, 400)
    if meshing == "grid":
        site.settings["mesh"] = grid_mesh(site, 10)
    else:
        domain = domain.difference(shapely.Point(700, 200).buffer(80, 3))
        creek = {"geometry": site.shapes(line((0, 50), (300, 350), (560, 100))), "size": 12}
        site.settings["mesh"] = {"domain": site.shapes(domain), "size": 60, "refine": [creek]}
    site.add("west", "fixed_head", geometry=site.west, head=1)
    model = load(site.case(), site.folder / "mf6")
    cells = cell_polygons(model)
    assert shapely.is_valid(cells).all()
    assert not shapely.is_ccw(shapely.get_exterior_ring(cells)).any()
    assert shapely.area(cells).sum() == pytest.approx(domain.area)
    nodes = shapely.multipoints(np.c_[model.modelgrid.xcellcenters, model.modelgrid.ycellcenters])
    exact = shapely.get_parts(shapely.voronoi_polygons(nodes, extend_to=domain, ordered=True))
    differences = shapely.symmetric_difference(cells, shapely.intersection(exact, domain))
    assert shapely.area(differences).sum() < 1e-4 * domain.area


@pytest.mark.parametrize("seed", range(3))
def test_cells_tile_a_mesh_with_long_edges_on_its_outline(site, seed):
    inner = np.random.default_rng(seed).uniform([5, 5], [995, 395], (100, 2))
    points = np.vstack([[(0, 0), (1000, 0), (1000, 400), (0, 400)], inner])
    triangles = [("triangle", Delaunay(points).simplices)]
    meshio.write_points_cells(
        site.folder / "rough.vtu", np.pad(points, ((0, 0), (0, 1))), triangles
    )
    site.settings["mesh"] = {"file": "rough.vtu"}
    site.add("leak", "general_head", head=1, resistance=100)
    cells = cell_polygons(load(site.case(), site.folder / "mf6"))
    assert shapely.is_valid(cells).all()
    assert shapely.area(cells).sum() == pytest.approx(1000 * 400)
    assert "too obtuse" in " ".join(site.case().export("modflow6"))


def test_flopy_reads_properties_and_binary_stresses(tmp_path):
    case = Case.load(REFERENCE / "valley").with_changes({"mesh.refine": [], "mesh.size": 200})
    model = load(case, tmp_path)
    assert model.simulation.tdis.perioddata.array[1].tolist() == (30, 4, 1)
    assert model.npf.k.array[1] == pytest.approx(20)
    assert model.npf.k33.array[2] == pytest.approx(0.06)
    assert model.sto.ss.array[1] == pytest.approx(30 * 1e-4)
    assert model.get_package("recharge").recharge.get_data(1) == pytest.approx(0.00176)
    wells = model.get_package("wells").stress_period_data.get_data(0)
    in_second = [layer == 1 for layer, _ in wells["cellid"]]
    assert (wells["q"].sum(), wells["q"][in_second].sum()) == pytest.approx((-2000, -1400))
    wadi = model.get_package("wadi").stress_period_data.get_data(0)
    assert wadi["cond"].sum() == pytest.approx(3600 * 8 / 4)
    assert wadi["stage"] - wadi["rbot"] == pytest.approx(0.9)
    assert model.get_package("wadi_drn").stress_period_data.get_data(8)[
        "cond"
    ].sum() == pytest.approx(7200)


def test_resistances_become_conductivities(site):
    site.settings["layer"] = [
        {"thickness": 10, "kh": 1, "resistance": c} for c in (500, 30, 900, 1)
    ]
    site.add("west", "fixed_head", geometry=site.west, head=1)
    half = 5 / load(site.case(), site.folder / "mf6").npf.k33.array[:, 0]
    assert half.min() > 0
    assert half[:-1] + half[1:] == pytest.approx([500, 30, 900])


def test_what_cannot_be_expressed_is_refused_by_name(site):
    site.settings["layer"] = [{"thickness": 10, "kh": 1, "resistance": c} for c in (1, 5000, 1, 1)]
    site.add("sink", "river", stage=1, resistance=100, infiltration_resistance=10)
    with pytest.raises(InputError) as error:
        site.case().export("modflow6")
    assert {problem.key for problem in error.value.faults} == {
        "layer.1.resistance",
        "boundary.sink",
    }
    assert not list(site.folder.glob("modflow6/[!.]*"))


@needs_modflow
@pytest.mark.parametrize("name", ["valley", "root-zone-daily", "pumping-test"])
def test_modflow_finds_the_same_heads(name, tmp_path):
    case = Case.load(REFERENCE / name)
    ours = our_heads(case.run(tmp_path / "ours"))
    theirs, _ = solve(case, tmp_path / "mf6")
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 0.02


@needs_modflow
def test_modflow_finds_the_same_budget_in_feet_with_steps_that_differ(site):
    stage = {
        "series": site.table("date,s\n2020-01-01,16\n2020-01-08,\n2020-01-13,9\n2020-02-01,9"),
        "column": "s",
    }
    creek = site.shapes(line((100, 50), (900, 330)))
    site.add("rain", "flux", geometry=site.shapes(shapely.Point(300, 200).buffer(150)), rate=0.01)
    site.add(
        "creek",
        "wadi",
        geometry=creek,
        stage=stage,
        bed=8,
        width=3,
        resistance=2,
        infiltration_resistance=9,
    )
    site.add("lake", "river", geometry=site.east, stage=11, conductance=0.4)
    site.transient("2020-01-01", "2020-01-21", "10 day", "steady", steps=3, multiplier=1.5)
    changes = {
        "crs": "EPSG:26910",
        "units.length": "ft",
        "mesh.refine": [{"geometry": creek, "size": 20}],
    }
    results = site.run(changes)
    heads, volumes = solve(site.case(changes), site.folder / "mf6")
    assert len(heads) == 6
    for name in ("rain", "creek", "lake"):
        inflow, outflow = (
            volumes.filter(regex=rf"\({name.upper()}.*_{way}").sum() for way in ("IN", "OUT")
        )
        assert inflow - outflow == pytest.approx(net(results, name).sum(), rel=0.01)


@needs_modflow
def test_modflow_agrees_on_water_tables_streams_and_diversions(site):
    """Layer 1 is dry on the high ground, and layer 2 is absent under the low."""
    site.settings["mesh"]["size"] = 25
    site.settings["aquifer"] = {"top": "20 + x / 100", "initial_head": 17}
    layer = {"type": "convertible", "kh": 20, "kv": 1, "sy": 0.1, "ss": 1e-5}
    site.settings["layer"] = [
        layer | {"thickness": 10},
        layer | {"thickness": "max(x / 40 - 5, 0)"},
    ]
    site.settings["time"] = {"start": "2020-01-01", "end": "2020-07-01", "period": "month"}
    lines = site.shapes([line((1000, 300), (400, 200)), line((900, 50), (400, 200), (0, 200))])
    bed = {"bed": "top - 3", "bed_thickness": 0.5, "width": 2, "roughness": 0.03, "resistance": 4}
    site.add("creeks", "stream", geometry=lines, inflow={"monthly": [50, 900, 400] * 4}, **bed)
    site.add("well", "well", geometry=site.shapes(shapely.Point(700, 180)), pumping=150, layers=[2])
    gate = site.shapes(shapely.Point(300, 200))
    site.settings["diversion"] = [{"name": "gate", "geometry": gate, "rate": 300}]
    results = site.run()
    theirs, volumes = solve(site.case(), site.folder / "mf6")
    ours = our_heads(results)
    assert np.sqrt(np.mean((ours - theirs)[abs(theirs) < 1e9] ** 2)) < 0.03
    assert (theirs[-1, 1] > 1e9).any()
    assert volumes["SFR(SFR)_IN"] - volumes["SFR(SFR)_OUT"] == pytest.approx(
        net(results, "creeks").sum(), rel=0.01
    )


def test_a_thick_bed_stays_in_its_layer_and_a_dry_start_at_the_base(site):
    layer = {"type": "convertible", "kh": 5, "kv": 1, "sy": 0.1, "ss": 1e-5}
    site.settings["layer"] = [layer | {"thickness": 2}, layer | {"thickness": 18}]
    site.settings["time"] = {"start": "2020-01-01", "end": "2020-01-02", "period": 1}
    site.settings["aquifer"]["initial_head"] = -50
    bed = {"bed": 18.5, "bed_thickness": 1, "width": 4, "roughness": 0.03, "resistance": 2}
    site.add("creek", "stream", geometry=site.west, inflow=500, **bed)
    model = load(site.case(), site.folder / "mf6")
    reaches = [row for row in model.sfr.packagedata.array if row["rtp"]]
    assert {row["cellid"][0] for row in reaches} == {0}
    assert (reaches[0]["rbth"], reaches[0]["rhk"]) == pytest.approx((0.5, 0.25), rel=1e-5)
    assert model.ic.strt.array == pytest.approx(0.001)


@needs_modflow
@pytest.mark.parametrize("absent", [0, 1, 2])
def test_recharge_on_layers_of_which_one_pinches_out(site, absent):
    site.settings["layer"] = [{"thickness": 10, "kh": 5, "kv": 1} for _ in range(3)]
    site.settings["layer"][absent]["thickness"] = "where(x > 600, 0, 10)"
    site.add("rain", "flux", rate=0.001, layers=[1, 2, 3])
    site.add("west", "general_head", geometry=site.west, head=15, conductance=5)
    _, volumes = solve(site.case(), site.folder / "mf6")
    assert volumes.filter(regex="RAIN.*_IN").sum() == pytest.approx(0.001 * 1000 * 400)


@needs_modflow
def test_no_storativity_is_lost_where_a_layer_pinches_out(site):
    """0.1 of rain on a length of 1000 fills a storativity of 0.1 on lengths of 600 and 1000."""
    site.settings["mesh"] = grid_mesh(site, 10)
    layer = {"thickness": 10, "kh": 1e7, "kv": 1000}
    site.settings["layer"] = [layer | {"thickness": "where(x > 590, 0, 10)"}, layer]
    site.transient("2020-01-01", "2020-01-11", "10 day", 15)
    site.add("rain", "flux", rate=0.01)
    heads, _ = solve(site.case(), site.folder / "mf6")
    assert heads[-1, 1] == pytest.approx(15 + 1000 / 1600, abs=0.001)


@needs_modflow
@pytest.mark.parametrize("bed", [18.5, 15, -2])
@pytest.mark.parametrize("head", [-30, 19])
def test_a_stream_bed_below_a_confined_layer_changes_no_flow(site, bed, head):
    site.settings["layer"] = [{"thickness": b, "kh": 20, "kv": 0.1} for b in (2, 18)]
    channel = {"bed_thickness": 1, "width": 2, "roughness": 0.03, "slope": 0.001, "resistance": 4}
    site.add("creek", "stream", geometry=site.east, inflow=5000, bed=bed, **channel)
    site.add("west", "general_head", geometry=site.west, head=head, conductance=5, layers=[2])
    _, volumes = solve(site.case(), site.folder / "mf6")
    leakage = volumes["SFR(SFR)_IN"] - volumes["SFR(SFR)_OUT"]
    assert leakage == pytest.approx(net(site.run(), "creek").sum(), rel=0.002)
    assert "deepened" in " ".join(site.case().export("modflow6"))


@needs_modflow
@pytest.mark.parametrize("kinds", ["cu", "uc", "cuc", "uu"])
@pytest.mark.parametrize("bed", [18.5, 15, -30])
def test_modflow_accepts_a_stream_bed_at_any_depth(site, kinds, bed):
    types = {"c": "confined", "u": "convertible"}
    site.settings["layer"] = [
        {"type": types[kind], "thickness": 18 if index else 2, "kh": 5, "kv": 1}
        for index, kind in enumerate(kinds)
    ]
    channel = {"bed_thickness": 1, "width": 2, "roughness": 0.03, "slope": 0.001, "resistance": 4}
    site.add("creek", "stream", geometry=site.east, inflow=5000, bed=bed, **channel)
    site.add("west", "general_head", geometry=site.west, head=17, conductance=5, layers=[2])
    solve(site.case(), site.folder / "mf6")
    assert site.case().export("modflow6")


@needs_modflow
@pytest.mark.parametrize("entries", [[[1, 2, 3]], [[1], [2]], [[1, 2]]])
def test_fixed_heads_below_their_layer_hold_each_cell_once(site, entries):
    layer = {"type": "convertible", "kh": 5, "kv": 1}
    site.settings["layer"] = [layer | {"thickness": b} for b in (3, 3, 14)]
    for number, layers in enumerate(entries):
        site.add(f"west {number}", "fixed_head", geometry=site.west, head=12, layers=layers)
    heads, _ = solve(site.case(), site.folder / "mf6")
    assert heads[-1, 2] == pytest.approx(12, abs=1e-3)


@needs_modflow
def test_a_level_is_raised_to_the_base_that_is_written(site):
    """Leaving out a layer of half a millimetre lifts the base by as much."""
    layer = {"type": "convertible", "kh": 5, "kv": 1}
    site.settings["layer"] = [layer | {"thickness": b} for b in ("max(x / 100 - 2, 0.0005)", 20)]
    site.add("ditch", "drain", geometry=site.west, elevation=-1, conductance=5)
    site.add("rain", "flux", rate=0.001)
    _, volumes = solve(site.case(), site.folder / "mf6")
    taken = volumes["DRN(DITCH)_OUT"] + volumes["WEL(DITCH_WEL)_OUT"]
    assert taken == pytest.approx(400, rel=1e-3)


@needs_modflow
def test_a_confined_layer_is_drawn_below_its_base(site):
    layer = {"thickness": 10, "kh": 5, "kv": 1}
    site.settings["layer"] = [layer | {"type": "convertible"}, layer]
    site.add("west", "fixed_head", geometry=site.west, head=12)
    site.add("east", "well", geometry=site.east, pumping=400, layers=[2])
    heads, volumes = solve(site.case(), site.folder / "mf6")
    assert heads.min() < -5
    assert volumes["CHD(WEST)_IN"] == pytest.approx(400, rel=1e-3)


@needs_modflow
def test_evapotranspiration_may_reach_below_the_base(site):
    site.settings["layer"] = [{"type": "convertible", "thickness": 3, "kh": 5}]
    site.add("west", "fixed_head", geometry=site.west, head=19)
    site.add("et", "evapotranspiration", rate=0.003, surface=20, extinction_depth=5)
    heads, _ = solve(site.case(), site.folder / "mf6")
    assert heads.min() == pytest.approx(15, abs=0.01)


@needs_modflow
@pytest.mark.parametrize(
    ("seed", "extras"), [(seed, []) for seed in range(6)] + [(3, [each]) for each in EXTRAS]
)
def test_modflow_agrees_on_random_valleys(tmp_path, seed, extras):
    valley = Valley(tmp_path, seed, every_feature=seed % 2 == 1, extras=extras)
    ours = our_heads(valley.run())
    theirs, volumes = solve(valley.case(), tmp_path / "mf6")
    assert volumes["TOTAL_IN"] == pytest.approx(volumes["TOTAL_OUT"], rel=1e-4)
    differences = (ours[-1] - theirs[-1])[np.abs(theirs[-1]) < 1e9]
    assert np.sqrt(np.mean(differences**2)) < 0.3


@needs_modflow
def test_a_level_below_the_base_draws_as_much_as_it_would(site):
    """MODFLOW needs the level raised to the base, which alone would draw half as much."""
    site.settings["layer"][0] |= {"type": "convertible", "kh": 500}
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("deep", "general_head", geometry=site.east, head=-10, conductance=0.01)
    _, volumes = solve(site.case(), site.folder / "mf6")
    assert volumes["CHD(WEST)_IN"] == pytest.approx(0.01 * 400 * 20, rel=0.01)


def test_a_dry_layer_passes_its_share_of_a_well_to_the_wet_one(site):
    layer = {"thickness": 10, "kh": 50, "kv": 1}
    site.settings["layer"] = [layer | {"type": "convertible"}, layer]
    site.add("west", "fixed_head", geometry=site.west, head=8, layers=[2])
    site.add("well", "well", geometry=site.east, pumping=100, layers=[1, 2])
    rows = load(site.case(), site.folder / "mf6").get_package("well").stress_period_data.get_data(0)
    assert rows["q"][[layer == 1 for layer, _ in rows["cellid"]]].sum() == pytest.approx(-100)
    assert rows["q"].sum() == pytest.approx(-100)
    assert "out of a dry layer" in " ".join(site.case().export("modflow6"))


def test_wells_are_exported_as_given_if_the_case_cannot_be_solved(site):
    site.settings["layer"][0]["type"] = "convertible"
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("w", "well", geometry=site.table("x,y\n500,200"), pumping=100, screen_bottom=2)
    site.transient("2020-01-01", "2020-03-01", "month", 15)
    changes = {"layer.1.sy": 0.1, "solver": {"max_iterations": 1, "head_tolerance": 1e-12}}
    assert "could not be solved" in " ".join(site.case(changes).export("modflow6"))
    assert (site.folder / "modflow6" / "w.wel").is_file()


@needs_modflow
def test_a_steady_start_is_steady_for_modflow_too(site):
    """The water thins towards the outlet, so MODFLOW's thickness from upstream is too great."""
    site.settings["mesh"] = grid_mesh(site, 10)
    site.settings["layer"][0] |= {"type": "convertible", "sy": 0.2, "ss": 1e-5}
    site.add("outlet", "general_head", geometry=site.east, head=2, conductance=50)
    site.add("rain", "flux", rate=0.001)
    site.settings["time"] = {"start": "2020-01-01", "end": "2022-01-01", "period": "year"}
    site.settings["aquifer"]["initial_head"] = "steady"
    _, volumes = solve(site.case(), site.folder / "mf6")
    assert volumes.filter(like="STO").sum() < 0.002 * volumes["TOTAL_IN"]


def test_a_correction_of_the_steady_start_that_does_not_settle_is_left_out(site):
    """Water lies on a clay that rises out of it, over an aquifer that is far from full."""
    site.settings["aquifer"] = {"top": "40 + x / 40", "initial_head": "steady"}
    layer = {"type": "convertible", "thickness": 10, "sy": 0.1, "ss": 1e-5}
    site.settings["layer"] = [layer | {"kh": k, "kv": k / 20} for k in (25, 0.01, 5, 5)]
    site.add("lake", "general_head", geometry=site.west, head=38, conductance=50, layers=[1])
    site.add("deep", "general_head", geometry=site.west, head=5, conductance=0.5, layers=[4])
    site.settings["time"] = {"start": "2020-01-01", "end": "2020-01-02", "period": "day"}
    ours = our_heads(site.run())[0]
    site.case().export("modflow6")
    start = np.fromfile(site.folder / "modflow6" / "arrays" / "strt_4.bin", offset=52)
    assert start == pytest.approx(ours[3], abs=0.01)
