"""Weather that varies across a large field. A millimetre on the whole district is 400 m3."""

import numpy as np
import pytest


@pytest.fixture
def tilted(district):
    """January's rain rises from nothing in the west to 260 mm. The beans need 130 mm of it."""
    district.settings["fields"] = {"gauge": {"monthly": [130] * 12, "unit": "mm/month"}}
    district.settings["rootzone"]["precipitation"] = "gauge * x / 500"
    return district


def in_january(results, term):
    return results.rootzone_budget[term][0] / 400


def has_warning(results):
    return any("divided into bands" in warning for warning in results.report["warnings"])


def test_the_dry_half_of_a_field_pumps(tilted):
    """It lacks 65 mm on average, and irrigates with an efficiency of 0.8."""
    results = tilted.run()
    assert in_january(results, "pumping") == pytest.approx(65 / 2 / 0.8, rel=2e-3)
    assert in_january(results, "precipitation") == pytest.approx(130)
    assert has_warning(results)
    assert not has_warning(tilted.run({"rootzone.values_at": "bands"}))


def test_the_weather_can_be_taken_at_one_point(tilted):
    results = tilted.run({"rootzone.values_at": "points"})
    assert in_january(results, "pumping") == pytest.approx(0, abs=1e-9)


def test_scattered_points_give_bands_too(tilted):
    points = tilted.table("x,y,share\n0,0,0\n0,400,0\n1000,0,2\n1000,400,2")
    tilted.settings["fields"]["share"] = {"file": points, "column": "share", "method": "linear"}
    results = tilted.run({"rootzone.precipitation": "gauge * share"})
    assert in_january(results, "pumping") == pytest.approx(65 / 2 / 0.8, rel=2e-3)


def test_a_curved_pattern_keeps_its_volume(tilted):
    """Its square root has no value beyond the land. The mean of 1.5 sqrt(x / 1000) is 1."""
    results = tilted.run({"rootzone.precipitation": "gauge * 1.5 * sqrt(x / 1000)"})
    assert in_january(results, "precipitation") == pytest.approx(130, rel=2e-3)


def test_small_fields_take_the_weather_at_their_middles(tilted):
    edges = np.linspace(0, 1000, 51)[1:]
    tilted.plant(edges, crop=["beans"] * 50)
    results = tilted.run()
    lacking = np.maximum(130 - 130 * (edges - 10) / 500, 0).mean()
    assert in_january(results, "pumping") == pytest.approx(lacking / 0.8)
    assert not has_warning(results)
