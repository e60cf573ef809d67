"""Wells with their own level against Thiem's formula. The head is held at 50, 1000 m away."""

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import heads, net

from valleyflow import InputError

LOSS = np.log(1000 / 0.2)


@pytest.fixture
def island(site):
    disc = shapely.Point(0, 0).buffer(1000, 32)
    site.settings["mesh"] = {"domain": site.shapes(disc), "size": 100}
    site.rim = site.shapes(disc.exterior)
    site.centre = site.table("name,x,y\nw,0,0")
    site.add("rim", "fixed_head", geometry=site.rim, head=50)
    site.add("bore", "multi_aquifer_well", geometry=site.centre, radius=0.2, pumping=500)
    return site


def level(results):
    return results.well_budget.level.iloc[-1]


@pytest.mark.parametrize(("size", "at_the_well"), [(150, None), (60, None), (100, 5)])
def test_thiems_well_on_three_meshes(island, size, at_the_well):
    refine = [{"geometry": island.centre, "size": at_the_well}] if at_the_well else []
    results = island.run({"mesh.size": size, "mesh.refine": refine, "boundary.bore.skin": 2})
    assert 50 - level(results) == pytest.approx(500 / (200 * np.pi) * (LOSS + 2), rel=0.005)
    assert net(results, "bore") == pytest.approx(-500)


def test_injection_raises_the_level(island):
    results = island.run({"boundary.bore.pumping": -500})
    assert level(results) - 50 == pytest.approx(500 / (200 * np.pi) * LOSS, rel=0.005)


def test_dupuits_well_in_a_water_table(island):
    changes = {"aquifer.top": 60, "layer.1.type": "convertible", "layer.1.thickness": 30}
    depth = np.sqrt(20**2 - 500 / (np.pi * 5) * LOSS)
    assert 50 - level(island.run(changes)) == pytest.approx(20 - depth, rel=0.01)


def test_a_well_in_an_anisotropic_layer(island):
    """The rim is an ellipse that is a circle of 1000 m once the plane is made isotropic."""
    ellipse = shapely.affinity.scale(shapely.Point(0, 0).buffer(1000, 32), 2, 0.5)
    island.settings["mesh"] = {"domain": island.shapes(ellipse), "size": 60}
    island.settings["boundary"][0]["geometry"] = island.shapes(ellipse.exterior)
    island.settings["layer"][0] |= {"kh": 20, "kh_across": 1.25, "kh_azimuth": 90}
    drawdown = 500 / (200 * np.pi) * np.log(1000 / (0.2 * 1.25))
    assert 50 - level(island.run()) == pytest.approx(drawdown, rel=0.01)


@pytest.fixture
def two_aquifers(island):
    """T is 100 above and 300 below, where the rim is held 8 m lower."""
    island.settings["layer"] = [{"thickness": 20, "kh": kh, "resistance": 1e12} for kh in (5, 15)]
    island.add("deep rim", "fixed_head", geometry=island.rim, head=42, layers=[2])
    return island


@pytest.mark.parametrize("pumping", [0, 500, 3000])
def test_flow_divides_between_layers_by_their_heads(two_aquifers, pumping):
    results = two_aquifers.run({"boundary.bore.pumping": pumping})
    expected = 44 - pumping * LOSS / (2 * np.pi * 400)
    assert level(results) == pytest.approx(expected, abs=0.05)
    from_above = 2 * np.pi * 100 * (50 - expected) / LOSS
    assert net(results, "rim") == pytest.approx(from_above, rel=0.005)
    assert results.well_budget.to_aquifer[0] == pytest.approx(max(from_above - pumping, 0), abs=3)


def test_a_screen_is_open_only_to_the_layers_that_it_spans(two_aquifers):
    results = two_aquifers.run({"boundary.bore.screen_top": 0})
    assert 42 - level(results) == pytest.approx(500 * LOSS / (600 * np.pi), rel=0.005)
    assert net(results, "rim") == pytest.approx(0, abs=1e-3)


def test_the_rate_falls_when_the_level_reaches_the_pump(island):
    results = island.run({"boundary.bore.pump_level": 46})
    assert -net(results, "bore") == pytest.approx(200 * np.pi * 4 / LOSS, rel=0.005)
    assert level(results) == pytest.approx(46, abs=0.01)
    assert results.well_budget.requested[0] == pytest.approx(500)
    assert "fell to the pump" in " ".join(results.report["warnings"])


def test_observations_and_safe_yield_can_use_the_level_in_the_well(island):
    wells = island.table("name,x,y,in_well,threshold\ninside,0,0,w,46\nbeside,0,0,,")
    island.settings["observations"] = {"wells": wells}
    results = island.run()
    inside, beside = heads(results)[0]
    assert inside == level(results) < beside - 3
    factor = island.case().safe_yield(workers=1).report["factor"]
    assert 500 * factor == pytest.approx(200 * np.pi * 4 / LOSS, rel=0.01)


def test_a_dry_well_shows_the_head_below_its_screen(island):
    island.settings["layer"][0] |= {"type": "convertible", "thickness": 70}
    results = island.run({"aquifer.top": 70, "boundary.bore.screen_bottom": 60})
    assert level(results) == pytest.approx(50, abs=1e-3)
    assert results.well_budget.pumped[0] == pytest.approx(0, abs=1e-3)


def test_blank_levels_take_their_defaults_and_close_wells_are_reported(island):
    wells = island.table("name,x,y,top,pump\na,0,0,,\nb,3,0,18,30")
    keys = {"geometry": wells, "screen_top": {"column": "top"}, "pump_level": {"column": "pump"}}
    island.settings["boundary"][1] |= keys | {"pumping": 100}
    results = island.run()
    assert list(results.well_budget.pumped) == pytest.approx([100, 100])
    assert "so near another well" in " ".join(results.report["warnings"])
    assert "pump_level is above the ground" in " ".join(results.report["warnings"])


def test_scenarios_compare_the_levels(island):
    island.settings["scenario"] = [{"name": "off", "set": {"boundary.bore.pumping": 0}}]
    island.case().scenarios(workers=1)
    table = pd.read_csv(island.folder / "scenarios" / "levels.csv")
    assert table.value.tolist() == pytest.approx([50], abs=1e-3)


def test_particles_end_in_the_well(island):
    island.settings["layer"][0]["porosity"] = 0.25
    start = {"name": "p", "geometry": island.table("x,y\n420,-560"), "depth": 0.5}
    refine = [{"geometry": island.centre, "size": 5}]
    end = island.run({"particles": [start], "mesh.refine": refine}).endpoints
    assert end.fate[0] == "bore"
    assert end.travel_time[0] == pytest.approx(np.pi * 5 * 700**2 / 500, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary.bore.radius": 0}, "boundary.bore.radius"),
        ({"boundary.bore.radius": None}, "boundary.bore.radius"),
        ({"boundary.bore.screen_top": 80, "boundary.bore.screen_bottom": 60}, "not depths"),
        ({"boundary.bore.screen_top": 5, "boundary.bore.screen_bottom": 15}, "screen"),
        ({"boundary.bore.geometry": None}, "geometry of points"),
    ],
)
def test_bad_values_are_refused(island, changes, message):
    with pytest.raises(InputError, match=message):
        island.run(changes)
