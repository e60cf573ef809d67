"""Mountain fronts, towns, gauged stages, and the manual's recipes."""

import numpy as np
import pytest
import shapely
from builders import line, net, node_heads, write_raster
from shapely.affinity import rotate

from valleyflow import InputError
from valleyflow.postproc.store.stages import read_profile

INCH, ACRE_FOOT = 0.0254, 43_560 * 0.3048**3


@pytest.fixture
def year(site):
    site.add("held", "fixed_head", head=10)
    site.transient("2020-10-01", "2021-10-01", "month", 10)
    return site


def test_twenty_inches_of_rain_yield_three_and_a_quarter(year):
    watersheds = year.shapes(
        [shapely.box(-2000, 0, 0, 100), shapely.box(1000, 0, 2000, 400)], f=[1.5, 1], rain=[20, 10]
    )
    rain = {"column": "rain", "unit": "inch/year"}
    year.add(
        "front", "mountain_front", geometry=watersheds, precipitation=rain, factor={"column": "f"}
    )
    volumes = net(year.run(), "front")
    assert volumes.sum() == pytest.approx(1.5 * 200_000 * 3.24 * INCH, rel=2e-3)
    published = [3.0, 4.9, 10.2, 14.2, 15.2, 15.4, 13.6, 10.3, 5.1, 3.1, 2.6, 2.4]
    assert 100 * volumes / volumes.sum() == pytest.approx(published)


def test_yield_follows_each_water_years_rain_and_the_watersheds_mean(year):
    rain = year.table("date,p [inch/month]\n2019-10-01,1\n2020-10-01,4\n2021-04-01,1\n2021-10-01,1")
    cells = np.tile(np.linspace(0.525, 1.475, 20), (4, 1))
    year.settings["fields"] = {
        "p": {"series": rain, "column": "p"},
        "m": write_raster(year.folder / "m.tif", cells, -2000, 400, 100),
    }
    front = {"geometry": year.shapes(shapely.box(-2000, 0, 500, 400)), "precipitation": "p * m"}
    year.add("front", "mountain_front", **front, et_coefficient=2, et_exponent=0.5)
    results = year.run({"time.start": "2020-09-01", "time.end": "2020-11-01"})
    expected = [0.024 * (12 - 2 * 12**0.5), 0.03 * (30 - 2 * 30**0.5)]
    assert net(results, "front") == pytest.approx(800_000 * INCH * np.array(expected), rel=2e-3)


def test_fitted_parametersreach_the_rain_of_a_front(site):
    site.add("east", "fixed_head", geometry=site.east, head=0)
    front = {"geometry": site.west, "area": "1 km2", "precipitation": "rain"}
    site.add("front", "mountain_front", **front, et_coefficient=2, et_exponent=0.5)
    site.settings["fields"] = {"rain": {"monthly": [8 / 12] * 12, "unit": "inch/month"}}
    site.transient("2020-10-01", "2021-10-01", "year", head=0)
    site.settings["parameter"] = [{"name": "wetter", "multiplies": "fields.rain", "value": 2}]
    assert net(site.run(), "front") == pytest.approx(1e6 * (16 - 2 * 4) * INCH)


def test_front_enters_along_its_own_stretch(site):
    """It drives flow through T W = 40,000 from the west side, as it does when drawn as a line."""
    site.add("east", "fixed_head", geometry=site.east, head=0)
    site.add(
        "front",
        "mountain_front",
        geometry=site.shapes(shapely.box(-2500, 0, 0, 400)),
        precipitation="20 inch/year",
    )
    flow = 1e6 * (20 - 2.32 * 20**0.66) * INCH / 365.25
    for changes in ({}, {"boundary.front.geometry": site.west, "boundary.front.area": "1 km2"}):
        x, _, head = node_heads(site.run(changes))
        assert head == pytest.approx(flow * (1000 - x) / 40_000, abs=0.005)


@pytest.mark.parametrize("angle", [0, 17, 40])
def test_a_front_ends_at_the_corners_however_the_map_is_turned(site, angle):
    """The sides meet the front almost squarely."""
    corners = [(0, 0), (1000, -50), (1000, 450), (0, 400)]
    shapes = [shapely.Polygon(corners), shapely.box(-2000, 0, 0, 400), line(corners[0], corners[3])]
    domain, watershed, front = (site.shapes(rotate(shape, angle, (0, 0))) for shape in shapes)
    site.settings["mesh"]["domain"] = domain
    site.add("leak", "general_head", head=0, resistance=1)
    site.add("front", "mountain_front", geometry=watershed, precipitation=0.003, area="1 km2")
    from_watershed = node_heads(site.run())[2]
    from_line = node_heads(site.run({"boundary.front.geometry": front}))[2]
    assert from_watershed == pytest.approx(from_line, abs=1e-6 * from_line.max())


def test_watershed_far_from_the_basin(year):
    year.add(
        "front",
        "mountain_front",
        geometry=year.shapes(shapely.box(9000, 0, 9500, 400)),
        precipitation=0.002,
    )
    with pytest.raises(InputError, match="feature 1: is far from the domain"):
        year.case().check()


def test_fifty_thousand_people_use_15190_acre_feet(year):
    towns = year.shapes(
        [shapely.box(0, 0, 300, 300), shapely.box(500, 0, 900, 300)],
        people=[50_000, None],
        af=[None, 2000],
    )
    volume = {"column": "af", "unit": "acre-ft/year"}
    year.add("towns", "urban", geometry=towns, population={"column": "people"}, pumping=volume)
    pumped = -net(year.run(), "towns") / ACRE_FOOT
    assert pumped.sum() == pytest.approx(15_190 + 2000, abs=5)
    with pytest.raises(InputError, match="pumping: is blank for a town that has no population"):
        year.run({"boundary.towns.pumping": {"column": "people"}})
    assert pumped[10] / pumped.sum() == pytest.approx(0.153)


def stage_of(site, geometry, stage):
    """The stage at the observation points, read off an aquifer that can only follow it."""
    site.add("water", "fixed_head", geometry=geometry, head=stage)
    return site.run().hydrographs["head"].to_numpy()


def test_stage_is_linear_along_a_bent_river_and_constant_beyond_its_gauges(site):
    river = site.shapes([line((0, 50), (900, 50), (900, 350)), line((899.99, 350), (0, 350))])
    site.settings["mesh"]["refine"] = [{"geometry": river, "size": 50}]
    gauges = site.table("name,x,y\nlow,300,355\nhigh,300,48")
    series = site.table("date,high,low\n2020-01-01,20,5\n2020-02-01,20,5")
    site.observe([(100, 50), (600, 50), (900, 200), (600, 350), (100, 350)])
    assert stage_of(site, river, {"gauges": gauges, "series": series}) == pytest.approx(
        [20, 17, 12.5, 8, 5], abs=1e-4
    )


def test_bypass_floods_only_where_its_rated_stage_is_above_the_ground(year):
    """The stage falls from 12 to 10.5. The ground is at 20 in the west half, and 8 in the east."""
    ground = year.shapes([shapely.box(0, 0, 500, 400), shapely.box(500, 0, 1000, 400)], z=[20, 8])
    stage = {
        "gauges": year.table("name,x,y\nweir,0,200\noutlet,1000,200"),
        "series": year.table(
            "date,weir,outlet\n2020-10-01,200,50\n2020-11-01,-99,-99\n2021-10-01,0,0"
        ),
        "rating": year.table("name,flow,stage\nweir,0,10\nweir,400,14\noutlet,0,10\noutlet,100,11"),
    }
    year.add("bypass", "wadi", stage=stage, bed={"file": ground, "column": "z"}, resistance=1000)
    results = year.run()
    assert net(results, "bypass")[:2] == pytest.approx([31 * 200 * 0.875, 30 * 200 * -2], rel=1e-4)

    profile = read_profile(results.folder / "stages.nc", "bypass")
    x, wet = profile.points[:, 0], ~np.isnan(profile.stage[0])
    assert wet[x > 600].all() and not wet[x < 400].any() and np.isnan(profile.stage[1]).all()
    assert profile.stage[0, wet] == pytest.approx(12 - 0.0015 * x[wet], abs=1e-4)
    assert results.profile("bypass", date="2020-10-15").read_bytes().startswith(b"\x89PNG")


def test_reservoir_is_dry_at_minus_99(year):
    levels = {
        "series": year.table("date,z\n2020-10-01,14\n2020-11-01,-99\n2021-10-01,0"),
        "column": "z",
    }
    year.add(
        "lake",
        "river",
        geometry=year.shapes(shapely.box(0, 0, 100, 100)),
        stage=levels,
        resistance=1,
    )
    assert net(year.run(), "lake")[:2] == pytest.approx([31 * 40_000, 0])


@pytest.mark.parametrize(
    ("kv", "expected"),
    [
        ("1 / (coarse / sand + (1 - coarse) / clay)", 0.5866),
        ("sand ** coarse * clay ** (1 - coarse)", 4.155),
    ],
)
def test_conductivity_from_texture(site, kv, expected):
    """A quarter sand at 3,500 m a year, and the rest clay at 0.44."""
    logs = site.table("x,y,coarse\n0,0,0.25\n900,300,0.25")
    site.settings["units"] = {"length": "m", "time": "year"}
    site.settings["fields"] = {
        "sand": 3500,
        "clay": 0.44,
        "coarse": {"file": logs, "column": "coarse", "method": "idw"},
    }
    site.settings["layer"] = [
        {"thickness": 20, "kh": "coarse * sand + (1 - coarse) * clay", "kv": kv}
    ] * 2
    site.add("upper", "fixed_head", head="1 + x / 1000")
    site.add("lower", "fixed_head", head="x / 1000", layers=[2])
    assert net(site.run(), "upper") == pytest.approx([400_000 * expected / 20], rel=1e-3)


def test_drain_conductance_from_the_density_of_laterals(year):
    field = year.shapes(shapely.box(0, 0, 500, 400), laterals=[8900])
    year.settings["fields"] = {
        "density": {"column": "laterals", "unit": "m/km2"},
        "drain_k": "100 m/year",
    }
    year.add("tiles", "drain", geometry=field, elevation=9, conductance="drain_k * density")
    assert net(year.run(), "tiles")[0] == pytest.approx(-100 * 8900 * 0.2 * 31 / 365.25)
