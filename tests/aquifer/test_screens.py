"""Screens among sloping and drying layers."""

import pytest
from builders import heads, net


@pytest.fixture
def drained(site):
    """The water table is at 25 m, so the upper layer, from 50 down to 30 m, is dry."""
    site.settings["aquifer"]["top"] = 50
    sand = {"type": "convertible", "kh": 20, "kv": 2}
    site.settings["layer"] = [sand | {"thickness": 20}, sand | {"thickness": 30}]
    site.add("west", "fixed_head", geometry=site.west, head=25, layers=[2])
    site.well = {"geometry": site.table("x,y\n510,190"), "pumping": 100}
    return site


@pytest.mark.parametrize("opening", [{"screen_top": 50, "screen_bottom": 0}, {"layers": [1, 2]}])
def test_a_dry_layers_share_is_taken_from_the_wet_one(drained, opening):
    drained.add("w", "well", **drained.well, **opening)
    results = drained.run()
    assert net(results, "w") == pytest.approx([-100])
    assert results.shortfalls.empty
    assert "fixed_shares = true" in " ".join(results.report["warnings"])


@pytest.mark.parametrize(
    "keys",
    [{"screen_bottom": 0, "fixed_shares": True}, {"layers": [1, 2], "shares": [0.4, 0.6]}],
)
def test_fixed_shares_go_short(drained, keys):
    """The dry layer has 20 of the 50 m."""
    drained.add("w", "well", **drained.well, **keys)
    results = drained.run()
    assert net(results, "w") == pytest.approx([-60])
    assert results.shortfalls.shortfall.sum() == pytest.approx(40)


@pytest.mark.parametrize("lower", ["convertible", "confined"])
def test_a_screen_above_the_water_gives_nothing_but_takes_injection(drained, lower):
    drained.add("w", "well", **drained.well, screen_top=29, screen_bottom=27)
    results = drained.run({"layer.2.type": lower})
    assert net(results, "w") == pytest.approx([0], abs=1e-9)
    assert results.shortfalls.shortfall.sum() == pytest.approx(100)
    assert net(drained.run({"boundary.w.pumping": -100}), "w") == pytest.approx([100])


def test_pumping_stops_at_the_bottom_of_the_screen(drained):
    """A gallery draws the water down to 20 m, so by Dupuit Q = K W (25^2 - 20^2) / 2 L."""
    gallery = {"geometry": drained.east, "pumping": 1e4, "screen_top": 21, "screen_bottom": 20}
    drained.add("w", "well", **gallery)
    assert net(drained.run(), "w") == pytest.approx([-20 * 400 * 225 / 2000], rel=1e-3)


@pytest.fixture
def sloping(site):
    """Two sealed layers of 15 m that rise by 1 in 10, each fed by its own boundary."""
    site.settings["mesh"]["size"] = 400
    site.settings["aquifer"]["top"] = "100 + x / 10"
    site.settings["layer"] = [{"thickness": 15, "kh": 10, "kv": 1e-9}] * 2
    for layer, head in ((1, 210), (2, 220)):
        site.add(f"h{layer}", "fixed_head", geometry=site.west, head=head, layers=[layer])
    return site


@pytest.mark.parametrize(
    ("top", "bottom", "upper_share"), [(146, 140, 1), (136, 124, 1 / 3), (125, 125, 0)]
)
def test_a_screen_is_set_against_the_layers_at_the_well(sloping, top, bottom, upper_share):
    """At x = 470 the layers meet at 132 m."""
    well = sloping.table(f"name,x,y,screen_top,screen_bottom\nw,470,130,{top},{bottom}")
    ends = {end: {"column": end} for end in ("screen_top", "screen_bottom")}
    sloping.add("w", "well", geometry=well, pumping=1e-3, **ends)
    results = sloping.run({"observations.wells": well, "layer.1.kv": 1e-14})
    assert net(results, "h1") == pytest.approx([1e-3 * upper_share], abs=1e-6)
    assert heads(results)[0] == pytest.approx([220 - 10 * upper_share], abs=1e-3)
