"""Rasters, zones and points on the mesh: classes, volumes, places, order and units."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from builders import grid_mesh, heads, line, net, node_heads, write_features, write_raster

from valleyflow import InputError
from valleyflow.boundaries.registry import case_schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Rule, Sites
from valleyflow.common.units import LENGTH, NUMBER, VELOCITY
from valleyflow.mesh import ground
from valleyflow.simulation.build import read_first_stages

ACROSS = np.array([[3.0, 5], [9, 5], [11, 5], [17, 5]])


def evaluate(site, given, points=ACROSS, dimension=NUMBER, **fields):
    """Return a value at some points, and the warnings."""
    files = CaseFiles(case_schema()(**site.settings | {"fields": fields}), site.folder)
    value = read_first_stages(files, []).values.read(given, "key", Rule(dimension))
    return value.fixed_at(Sites(np.array(points, float))).tolist(), " ".join(files.warnings)


def warnings_of(results):
    return " ".join(results.report["warnings"])


def codes(site, left=1, right=3):
    return write_raster(site.folder / "codes.tif", [[left, right]], 0, 10, 10)


def ponds(site, elsewhere=0.0, inside=0.1):
    """Cells of 10 m: 20 of a pond at x = 420 to 470 and y = 170 to 210, and 1 in a corner."""
    cells = np.full((40, 100), elsewhere, float)
    cells[19:23, 42:47] = cells[0, -1] = inside
    return write_raster(site.folder / "ponds.tif", cells, 0, 400, 10, nodata=-9999)


@pytest.mark.parametrize(
    "formula",
    [
        "where(zone == 1, 10, where(zone == 3, 20, 0))",
        "where(zone != 3, 10, where(zone > 2.9, 20, 0))",
        "10 * is_sand + 20 * (zone * 2 == 6)",
        "where(is_sand, 10, 20 * zone / 3)",
        "where(zone < 1.1, 10, where(zone < 2.9, 0, 20))",
        "where(zone - 1, 20, 10)",
    ],
)
def test_classes_are_not_interpolated(site, formula):
    values, warning = evaluate(site, formula, zone=codes(site), is_sand="zone == 1")
    assert values == [10, 10, 20, 20]
    assert "codes.tif is read as classes" in warning


def test_a_stated_method_is_used_without_a_word(site):
    nearest = {"file": codes(site), "method": "nearest"}
    assert evaluate(site, nearest) == ([1, 1, 3, 3], "")
    assert evaluate(site, "z == 1", z=nearest | {"method": "linear"}) == ([1, 0, 0, 0], "")


def test_a_surface_that_is_only_compared_stays_smooth(site):
    values, warning = evaluate(site, "where(z > 2, z, 0)", z=codes(site, 1.5, 3.5))
    assert values == pytest.approx([0, 2.3, 2.7, 3.5])
    assert not warning


def test_a_colour_table_marks_classes(site):
    keys = {"height": 1, "width": 2, "count": 1, "dtype": "uint8"}
    place = rasterio.Affine(10, 0, 0, 0, -10, 10)
    with rasterio.open(site.folder / "use.tif", "w", transform=place, **keys) as raster:
        raster.write(np.array([[1, 3]], np.uint8), 1)
        raster.write_colormap(1, {1: (255, 0, 0, 255), 3: (0, 0, 255, 255)})
    assert evaluate(site, "use.tif")[0] == [1, 1, 3, 3]


def test_classes_that_are_fractions_or_points(site):
    rounded = codes(site, np.float32(0.1), np.float32(0.3))
    assert evaluate(site, "z == 0.1", z=rounded)[0] == [1, 1, 0, 0]
    assert evaluate(site, "z == 16777217", z=codes(site, 2**24 + 1, 2**24))[0] == [1, 1, 0, 0]
    logs = {"file": site.table("x,y,code\n0,5,1\n20,5,3"), "column": "code"}
    assert evaluate(site, "z == 3", z=logs)[0] == [0, 0, 1, 1]
    twice = {"file": site.table("x,y,code\n0,5,1\n0,5,3\n20,5,3"), "column": "code"}
    with pytest.raises(InputError, match="different classes at x = 0"):
        evaluate(site, "z == 3", z=twice)


@pytest.mark.parametrize("size", [15, 130, 400])
def test_a_fine_rate_keeps_its_volume(site, size):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("all", "flux", rate=ponds(site))
    ring = shapely.box(5, 5, 455, 395) - shapely.box(425, 175, 435, 185)
    site.add("part", "flux", rate="ponds.tif", geometry=site.shapes(ring))
    site.add("ditch", "flux", rate="ponds.tif", geometry=site.shapes(line((0, 185), (900, 185))))
    site.add("formula", "flux", rate="where(pond > 0.07, 0.2, 0) - pond / 4 * x / 445")
    results = site.run({"mesh.size": size, "fields.pond": "ponds.tif"})
    assert net(results, "all") == pytest.approx(21 * 100 * 0.1)
    assert net(results, "part") == pytest.approx((35 * 40 - 100) * 0.1)
    assert net(results, "ditch") == pytest.approx(50 * 0.1, rel=1e-5)
    assert net(results, "formula") == pytest.approx(420 - 2.5 * (20 + 995 / 445))


def test_a_fine_rate_enters_where_it_lies(site):
    """The share that leaves a strip by its eastern end is the source's x over the length."""
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("east", "fixed_head", geometry=site.east, head=10)
    site.add("ponds", "flux", rate={"file": ponds(site, -9999), "fill": 0})
    results = site.run({"mesh.size": 250})
    assert net(results, "east") == pytest.approx(-(200 * 0.445 + 10 * 0.995), rel=1e-5)
    assert "ponds.tif has detail that the mesh" in warnings_of(results)


def test_coarse_classes_keep_their_area(site):
    cells = [[1, 1, 3, 1, 1], [1, 1, 1, 1, 1]]
    site.settings["fields"] = {"use": write_raster(site.folder / "use.tif", cells, 0, 400, 200)}
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rice", "flux", rate="0.001 * (use == 3)")
    assert net(site.run({"mesh.size": 70}), "rice") == pytest.approx(40)


def test_fine_rain_keeps_its_volume_on_a_watershed(site):
    cells = np.zeros((40, 100))
    cells[7, 13] = 0.1
    rain = write_raster(site.folder / "rain.tif", cells, 0, 800, 10)
    site.add("west", "fixed_head", geometry=site.west, head=10)
    above = site.shapes(shapely.box(0, 400, 1000, 800))
    site.add("front", "mountain_front", geometry=above, precipitation=rain, et_coefficient=0)
    assert net(site.run(), "front") == pytest.approx(10, rel=1e-3)


def test_a_hole_between_the_nodes_needs_a_fill(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rain", "flux", rate=ponds(site, 0.001, -9999))
    with pytest.raises(InputError, match=r"ponds\.tif has no data"):
        site.run({"mesh": grid_mesh(site, 4)})


def test_interpolation_can_be_insisted_on(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("ponds", "flux", rate={"file": ponds(site), "method": "linear"})
    # Only the node in the north-eastern corner, with a third of 250 by 200, lies in a pond.
    assert net(site.run({"mesh": grid_mesh(site, 4)}), "ponds") == pytest.approx(5000 / 3)


def test_fine_rates_that_change_in_time_and_come_in_batches(site, monkeypatch):
    monkeypatch.setattr(ground, "_FRAGMENTS_AT_ONCE", 300)
    site.transient("2021-01-01", "2021-01-03", "1 day", head=10)
    site.add("scaled", "flux", rate="pond * q / 2")
    site.add("capped", "flux", rate="min(pond, q)")
    series = {"series": site.table("date,q\n2021-01-01,0.04\n2021-01-02,2"), "column": "q"}
    results = site.run({"mesh.size": 300, "fields": {"pond": ponds(site), "q": series}})
    assert net(results, "scaled") == pytest.approx([4.2, 210])
    assert net(results, "capped") == pytest.approx([84, 210])


def test_a_fine_raster_in_degrees_on_a_round_domain(site):
    longitude, latitude = -121.8, 38.8
    cells = np.zeros((200, 200))
    cells[98:101, 103:107] = 0.1
    rate = write_raster(site.folder / "r.tif", cells, longitude, latitude, 1e-4, "EPSG:4269")
    to_map = pyproj.Transformer.from_crs(4269, 26910, always_xy=True).transform
    pond = shapely.box(longitude + 0.0103, latitude - 0.0101, longitude + 0.0107, latitude - 0.0098)
    pond = shapely.transform(pond, to_map, interleaved=False)
    domain = write_features(site.folder / "d.geojson", pond.centroid.buffer(700), "EPSG:26910")
    site.add("sink", "general_head", head=10, resistance=100)
    site.add("pond", "flux", rate=rate)
    site.add("rain", "flux", rate="0.001 + r")
    changes = {"crs": "EPSG:26910", "mesh.domain": domain, "mesh.size": 400, "fields.r": rate}
    results = site.run(changes)
    assert net(results, "pond") == pytest.approx(0.1 * pond.area, rel=1e-3)
    whole = 0.1 * pond.area + 0.001 * pond.centroid.buffer(700).area
    assert net(results, "rain") == pytest.approx(whole, rel=1e-3)


def test_fine_resistances_act_side_by_side(site):
    site.add("hold", "fixed_head", head=10)
    site.add("leak", "general_head", head=11, resistance=ponds(site, 1e6, 10))
    assert net(site.run({"mesh.size": 200}), "leak") == pytest.approx(2100 / 10 + 397_900 / 1e6)


def test_fine_rain_keeps_its_volume_in_the_root_zone(site):
    site.transient("2021-01-01", "2021-02-01", "month", head=10)
    site.settings["rootzone"] = {"precipitation": ponds(site), "reference_et": 0}
    site.plant([450, 1000], crop=["alfalfa"] * 2, soil=["loam"] * 2)
    budget = site.run().rootzone_budget
    assert budget["precipitation"].sum() == pytest.approx(31 * 210)


@pytest.mark.parametrize(
    ("kind", "keys", "shape"),
    [
        ("river", {"stage": "top", "conductance": 10}, line((0, 235), (1000, 235))),
        ("river", {"stage": "top", "conductance": 10}, shapely.box(0, 220, 1000, 250)),
        ("fixed_head", {"head": "top"}, line((0, 235), (1000, 235))),
        ("general_head", {"head": "top", "conductance": 10}, shapely.Point(410, 235)),
    ],
)
def test_a_level_is_taken_in_the_channel(site, kind, keys, shape):
    cells = np.full((40, 100), 20.0)
    cells[15:18] = 12
    site.settings["aquifer"]["top"] = write_raster(site.folder / "dem.tif", cells, 0, 400, 10)
    site.settings["mesh"] = grid_mesh(site, 8)
    site.add("water", kind, geometry=site.shapes(shape), **keys)
    site.observe([(500, 100)])
    results = site.run()
    assert heads(results) == pytest.approx(12)
    assert 'values_at = "nodes"' in warnings_of(results)
    assert heads(site.run({"boundary.water.values_at": "nodes"})) == pytest.approx(20)


def test_an_even_slope_is_left_as_it_is(site):
    """Water that stands everywhere at the aquifer's own head exchanges nothing with it."""
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("east", "fixed_head", geometry=site.east, head=20)
    across = site.shapes(line((310, 0), (480, 400)))
    site.add("river", "river", geometry=across, stage="10 + x / 100", conductance=10)
    x, _, head = node_heads(site.run())
    assert head == pytest.approx(10 + x / 100, abs=1e-6)


def test_cutting_a_line_in_two_changes_nothing(site):
    site.settings["mesh"] = grid_mesh(site, 8)
    whole = site.shapes(line((0, 130), (430, 216), (1000, 330)))
    halves = site.shapes([line((430, 216), (1000, 330)), line((0, 130), (430, 216))])
    site.add("river", "river", stage="10 + (x / 300) ** 2", conductance=1)
    one, two = (site.run({"boundary.river.geometry": name}) for name in (whole, halves))
    assert node_heads(one)[2] == pytest.approx(node_heads(two)[2], abs=1e-6)


@pytest.mark.parametrize("step", [1, -1])
def test_the_smaller_of_overlapping_zones_wins(site, step):
    def zones(*boxes):
        return {"file": site.shapes(boxes[::step], k=[1, 2][::step]), "column": "k"}

    inset = zones(shapely.box(0, 0, 20, 10), shapely.box(8, 2, 12, 8))
    values, warning = evaluate(site, inset)
    assert values == [1, 2, 2, 1]
    assert ("overlap" in warning) == (step == -1)
    last = [1, 2, 2, 1] if step == 1 else [1] * 4
    assert evaluate(site, inset | {"overlap": "last"}) == (last, "")
    values, warning = evaluate(site, zones(shapely.box(0, 0, 12, 10), shapely.box(10, 0, 20, 10)))
    assert values == [1, 1, 2, 2]
    assert "overlap" in warning
    side_by_side = zones(shapely.box(0, 0, 9, 10), shapely.box(9, 0, 18, 10))
    assert evaluate(site, side_by_side) == ([1, 2, 2, 2], "")


@pytest.mark.parametrize("step", [1, -1])
def test_fixed_heads_that_meet(site, step):
    sides = [line((0, 0), (0, 400)), line((0, 0), (1000, 0))][::step]
    levels = [10, 14][::step]
    site.observe([(0, 0)])
    site.add("both", "fixed_head", geometry=site.shapes(sides, h=levels), head={"column": "h"})
    results = site.run()
    assert heads(results) == pytest.approx(12)
    assert "takes their mean" in warnings_of(results)
    site.settings["boundary"] = []
    for name, side, level in zip("ab", sides, levels, strict=True):
        site.add(name, "fixed_head", geometry=site.shapes(side), head=level)
    results = site.run()
    assert heads(results) == pytest.approx(levels[0])
    assert "Their order decides" in warnings_of(results)


@pytest.mark.parametrize("level", [15.7, 15.1])
def test_a_stage_at_a_bed_that_was_rounded(site, level):
    """As a float32, 15.7 falls and 15.1 rises. A river at its bed is wet, and a wadi is dry."""
    bed = write_raster(site.folder / "bed.tif", [[np.float32(level)]], 0, 1000, 1000)
    site.add("rain", "flux", rate=0.001)
    site.add("river", "river", stage=level, bed=bed, resistance=100)
    site.observe([(500, 200)])
    assert heads(site.run()) == pytest.approx(level + 0.1, abs=1e-4)


def with_unit(site, unit):
    name = write_raster(site.folder / "r.tif", [[3937]], 0, 20, 20)
    with rasterio.open(site.folder / name, "r+") as raster:
        raster.units = [unit]
    return name


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        *(
            (unit, 1200)
            for unit in ("US survey feet", "Foot_US", "ftUS", "us-ft", "US survey foot")
        ),
        *((unit, 3937 * 0.3048) for unit in ("Feet", "feet above NAVD88", "international foot")),
        *((unit, 3937) for unit in ("Meter", "m a.s.l.", "masl", "unknown")),
    ],
)
def test_a_bands_unit_in_any_spelling(site, unit, metres):
    values, warning = evaluate(site, with_unit(site, unit), dimension=LENGTH)
    assert values == pytest.approx([metres] * 4, rel=1e-9)
    assert "no unit for" not in warning


def test_a_bands_unit_that_does_not_fit(site):
    with pytest.raises(InputError, match="in mm, which is a depth and not a rate"):
        evaluate(site, with_unit(site, "mm"), dimension=VELOCITY)
    values, _ = evaluate(site, {"file": "r.tif", "unit": "mm/day"}, dimension=VELOCITY)
    assert values == pytest.approx([3.937] * 4)
    for unit in ("metre", "frobs"):
        values, warning = evaluate(site, with_unit(site, unit), dimension=VELOCITY)
        assert values == [3937] * 4
        assert f"in {unit}, which is no unit for this value" in warning
