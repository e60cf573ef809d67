"""Warnings of results that nobody can have meant. The strip's ground is at 20 m, its base at 0."""

import re

import pytest
import shapely
from builders import line


def warnings_of(site, changes=None):
    return "\n".join(site.run(changes).report["warnings"])


@pytest.fixture
def strip(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rain", "flux", rate=0.001)
    return site


def test_an_ordinary_case_has_none(strip):
    assert warnings_of(strip) == ""


def test_heads_above_the_ground_and_below_the_base(strip):
    """At the far end, h = 10 + N L^2 / 2 T = 10 +- 50."""
    above = warnings_of(strip, {"boundary.rain.rate": 0.01})
    assert re.search(r"stands 40 m above the land surface at x = 1000.0.*wrong unit", above)
    below = warnings_of(strip, {"boundary.rain.rate": -0.01})
    assert re.search(r"lies 40 m below the base of the aquifer at x = 1000.0", below)


def test_the_limits_are_in_metres_whatever_the_unit(strip):
    """20 ft above the ground is not far."""
    assert warnings_of(strip, {"boundary.rain.rate": 0.006, "units.length": "ft"}) == ""


def test_a_confined_aquifer_may_be_given_heads_above_its_top(strip):
    assert warnings_of(strip, {"boundary.west.head": 60}) == ""
    water_table = {"boundary.west.head": 60, "layer.1.type": "convertible"}
    assert "above the land surface" in warnings_of(strip, water_table)


@pytest.mark.parametrize(
    ("kind", "keys", "pattern"),
    [
        ("river", {"stage": -28}, "stage of -28 m is 28 m below the base.*datum"),
        ("river", {"stage": 120}, "stage of 120 m is 100 m above the land surface.*unit"),
        ("general_head", {"head": -12}, "head of -12 m is 12 m below the base"),
        ("general_head", {"head": -999}, "head of -999 m.*mark for missing data"),
        ("drain", {"elevation": "-9998 cm"}, "elevation of -99.98 m.*mark for missing data"),
    ],
)
def test_levels_outside_the_aquifer(strip, kind, keys, pattern):
    strip.add("b", kind, geometry=strip.east, conductance=1e-6, **keys)
    assert re.search(f"boundary.b: its {pattern}", warnings_of(strip))


def test_one_bad_month_is_found_and_dated(strip):
    stage = {"monthly": [12, -60, *[12] * 10]}
    strip.add("b", "river", geometry=strip.east, conductance=1e-6, stage=stage)
    strip.transient("2020-01-01", "2020-06-01", "month", 10)
    assert re.search("stage of -60 m.* on 2020-02-01", warnings_of(strip))


def test_a_stream_that_is_far_too_deep(strip):
    creek = strip.shapes(line((0, 200), (1000, 200)))
    bed = {"bed": 15, "width": 1, "roughness": 0.03, "slope": 0.001, "conductance": 1e-6}
    strip.add("b", "stream", geometry=creek, inflow="9000 m3/s", **bed)
    assert re.search("boundary.b: its stage.*above the land surface", warnings_of(strip))


def test_rates_in_the_wrong_unit(strip):
    strip.add("seeps", "drain", elevation=20, resistance=1)
    assert re.search("'rain'.*averages 500 mm/day", warnings_of(strip, {"boundary.rain.rate": 0.5}))
    strip.add("pond", "flux", geometry=strip.shapes(shapely.box(0, 0, 90, 90)), rate=0.5)
    assert warnings_of(strip) == ""
    strip.add("et", "evapotranspiration", rate=4, surface=20, extinction_depth=2)
    strip.add("w", "well", geometry=strip.table("x,y\n0,200"), pumping="40 m3/s")
    found = warnings_of(strip)
    assert "boundary.et: its rate averages 4,000 mm/day" in found
    assert "'w' averages 3,456,000 m3/day at x = 0.0, y = 200.0" in found


def test_rain_on_the_land_in_the_wrong_unit(district):
    assert "its precipitation averages 2,000 mm/day" in warnings_of(
        district, {"rootzone.precipitation": 2}
    )


def test_an_observation_in_a_pumped_well(strip):
    strip.add("w", "well", geometry=strip.table("x,y\n500,200"), pumping=300)
    strip.observe([(500, 200), (600, 200)])
    assert "observations.wells: 'o0' lies at a well of 'w'" in warnings_of(strip)
    assert warnings_of(strip, {"boundary.w.pumping": 3}) == ""
