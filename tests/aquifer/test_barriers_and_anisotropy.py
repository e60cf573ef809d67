"""Barriers and horizontal anisotropy against closed forms. The strip is 20 thick, with T = 100."""

import numpy as np
import pytest
import shapely
from builders import heads, line, net, node_heads
from scipy.special import exp1

from valleyflow import InputError


@pytest.fixture
def strip(site):
    site.add("west", "fixed_head", geometry=site.west, head=15)
    site.add("east", "fixed_head", geometry=site.east, head=5)
    return site


def add_fault(site, *points, **keys):
    fault = {"name": "fault", "geometry": site.shapes(line(*points)), "resistance": 300}
    site.settings["barrier"] = [fault | keys]
    return fault["geometry"]


@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize("is_followed", [False, True])
def test_a_leaky_barrier_in_a_strip(strip, is_followed, method):
    """The sand resists by 1000 / 5 = 200 days, so the Darcy flux is 10 / 500."""
    geometry = add_fault(strip, (430, 0), (430, 400))
    strip.settings["mesh"]["refine"] = [{"geometry": geometry, "size": 20}] * is_followed
    results = strip.run({"solver.method": method})
    assert net(results, "west") == pytest.approx(0.02 * 20 * 400, rel=1e-4)
    x, _, head = node_heads(results)
    assert head == pytest.approx(15 - 0.004 * x - 6 * (x > 430.001), abs=1e-3)


def test_a_barrier_in_a_water_table_resists_over_the_wet_thickness(strip):
    """Each part then carries a flow that is proportional to its drop in head squared."""
    add_fault(strip, (430, 0), (430, 400))
    results = strip.run({"layer.1.type": "convertible"})
    assert net(results, "west") == pytest.approx(400 * (15**2 - 5**2) / 2 / 500, rel=0.01)


def test_a_barrier_acts_only_in_its_layers(strip):
    strip.settings["layer"] = [{"thickness": 20, "kh": 5, "kv": 1e-9} for _ in range(2)]
    for boundary in strip.settings["boundary"]:
        boundary["layers"] = [1, 2]
    add_fault(strip, (430, -50), (430, 450), layers=[2])
    assert net(strip.run(), "west") == pytest.approx(400 + 160, rel=1e-4)


def test_a_barrier_along_the_flow_hardly_hinders_it(strip):
    add_fault(strip, (0, 170), (1000, 170), resistance=1e6)
    assert net(strip.run({"mesh.size": 15}), "west") == pytest.approx(400, rel=0.03)


def test_a_tight_bent_barrier_has_no_gaps(strip):
    add_fault(strip, (300, 0), (620, 130), (410, 260), (500, 400), resistance=1e9)
    assert net(strip.run(), "west") < 1e-3


def test_particles_and_zones_cross_a_barrier_with_the_water(strip):
    add_fault(strip, (430, 0), (430, 400))
    strip.settings["layer"][0]["porosity"] = 0.25
    start = {"name": "p", "geometry": strip.table("x,y\n100,123"), "depth": 0.5}
    zone = strip.shapes(shapely.box(0, 0, 430, 400), name=["before"])
    results = strip.run({"particles": [start], "zones": [{"name": "z", "geometry": zone}]})
    assert results.endpoints.travel_time[0] == pytest.approx(900 * 0.25 / 0.02, rel=1e-3)
    crossing = results.zone_budget.query("component == 'zone:unzoned'")
    assert (crossing.outflow - crossing.inflow).sum() == pytest.approx(160, rel=1e-3)


def test_an_observation_well_that_the_mesh_puts_on_both_sides_is_reported(strip):
    add_fault(strip, (430, 0), (430, 400))
    strip.observe([(431, 207)])
    assert "'o0' is so near barrier.fault" in " ".join(strip.run().report["warnings"])


BESIDE_THE_FAULT = {
    "well": (shapely.Point(431, 207), {"pumping": 100}),
    "multi_aquifer_well": (shapely.Point(431, 207), {"pumping": 100, "radius": 0.1}),
    "river": (line((445, 0), (440, 400)), {"stage": 9, "width": 5, "resistance": 1}),
    "fixed_head": (line((435, 50), (435, 350)), {"head": 9}),
    "lake": (shapely.box(430, 100, 600, 300), {"bed": 0, "resistance": 1, "inflow": 100}),
    "drain": (shapely.box(430, 0, 600, 400), {"elevation": 3, "resistance": 1}),
}


@pytest.mark.parametrize("is_followed", [False, True])
@pytest.mark.parametrize("kind", BESIDE_THE_FAULT)
def test_a_boundary_beside_a_tight_barrier_opens_no_way_through_it(strip, kind, is_followed):
    geometry = add_fault(strip, (430, 0), (430, 400), resistance=1e9)
    strip.settings["mesh"]["refine"] = [{"geometry": geometry, "size": 30}] * is_followed
    shape, keys = BESIDE_THE_FAULT[kind]
    strip.add("beside", kind, geometry=strip.shapes(shape), **keys)
    strip.settings["layer"][0]["porosity"] = 0.25
    zones = [{"name": "z", "geometry": strip.shapes(shapely.box(0, 0, 430, 400), name=["west"])}]
    results = strip.run({"zones": zones, "particles": [{"name": "p", "count": 5, "max_time": 9}]})
    assert abs(net(results, "west")) < 1e-3
    assert results.report["zone_correction"] < 1e-3


@pytest.mark.parametrize(
    ("second", "flow"), [([(430, 0), (430, 400)], 160), ([(430, 0), (431, 20)], 158)]
)
def test_a_line_that_repeats_or_joins_another_neither_leaks_nor_doubles_it(strip, second, flow):
    lines = strip.shapes([line((430, 0), (430, 400)), line(*second)])
    strip.settings["barrier"] = [{"name": "fault", "geometry": lines, "resistance": 300}]
    assert net(strip.run(), "west") == pytest.approx(flow, rel=0.03)


def test_a_barrier_along_the_outline_is_reported(strip):
    add_fault(strip, (1000, 0), (1000, 400))
    assert "does nothing" in " ".join(strip.run().report["warnings"])


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_the_anisotropic_theis_solution(site, method):
    """After Papadopulos (1965), with T = 400 along the azimuth 30 and 50 across it."""
    well = site.shapes(shapely.Point(0, 0))
    site.settings["mesh"] = {
        "domain": site.shapes(shapely.Point(0, 0).buffer(8000)),
        "size": 800,
        "growth": 0.08,
        "refine": [{"geometry": well, "size": 4}],
    }
    site.settings["layer"][0] |= {"kh": 20, "kh_across": 2.5, "kh_azimuth": 30}
    site.add("well", "well", geometry=well, pumping=1000)
    site.transient("2020-01-01", "2020-01-11", "10 day", 15, 1e-3, steps=60, multiplier=1.05)
    points = np.array([(100, 0), (0, 100), (150, 260), (260, -150), (-400, -300)])
    site.observe(points)
    along = points @ [np.sin(np.pi / 6), np.cos(np.pi / 6)]
    across = points @ [np.cos(np.pi / 6), -np.sin(np.pi / 6)]
    u = 1e-3 * (along**2 / 400 + across**2 / 50) / (4 * 10)
    drawdown = 1000 / (4 * np.pi * np.sqrt(400 * 50)) * exp1(u)
    assert 15 - heads(site.run({"solver.method": method}))[0] == pytest.approx(drawdown, rel=0.02)


@pytest.mark.parametrize("kind", ["confined", "convertible"])
def test_particles_follow_the_flux_and_not_the_gradient(site, kind):
    """K is 5 to the north-east and 1 across, so a gradient to the east gives the flux (3, 2) i."""
    rim = site.shapes(shapely.box(0, 0, 1000, 400).exterior)
    site.add("rim", "fixed_head", geometry=rim, head="19 - x / 10000", values_at="nodes")
    site.settings["layer"][0] |= {"kh_across": 1, "kh_azimuth": 45, "porosity": 0.2, "type": kind}
    start = {"name": "p", "geometry": site.table("x,y\n300,100"), "depth": 0.5, "max_time": 1e5}
    end = site.run({"particles": [start]}).endpoints
    assert [end.x[0], end.y[0]] == pytest.approx([450, 200], abs=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"barrier.fault.resistance": -1}, "barrier.fault.resistance"),
        ({"barrier.fault.resistance": "3 m"}, "barrier.fault.resistance"),
        ({"barrier.fault.layers": [3]}, "barrier.fault.layers"),
        ({"layer.1.kh_across": 1}, "kh_azimuth"),
        ({"layer.1.kh_azimuth": 10}, "kh_across"),
        ({"layer.1.kh_across": -1, "layer.1.kh_azimuth": 10}, "layer.1.kh_across"),
    ],
)
def test_bad_values_are_refused(strip, changes, message):
    add_fault(strip, (430, 0), (430, 400))
    with pytest.raises(InputError, match=message):
        strip.run(changes)
