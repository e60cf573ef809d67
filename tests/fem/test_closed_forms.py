"""Flow against closed forms, and the order at which it converges to them."""

import numpy as np
import pytest
import shapely
from builders import grid_mesh, heads, line, net, node_heads
from scipy.integrate import quad
from scipy.special import erfc, exp1

RADII = np.array([20.0, 60.0, 200.0])


def pumped(site, rate):
    """A well in the middle of a disc whose edge it does not reach."""
    well = site.shapes(shapely.Point(0, 0))
    site.settings["mesh"] = {
        "domain": site.shapes(shapely.Point(0, 0).buffer(20_000)),
        "size": 3000,
        "growth": 0.12,
        "refine": [{"geometry": well, "size": 1}],
    }
    site.add("well", "well", geometry=well, pumping=rate)
    site.observe(RADII[:, None] * [0.6, 0.8])


def theis(days, rate=500, transmissivity=100, storativity=1e-3):
    u = RADII**2 * storativity / (4 * transmissivity * np.maximum(days, 1e-12)[:, None])
    return rate / (4 * np.pi * transmissivity) * exp1(u)


def test_theis_with_the_pump_shut_off(site):
    pumping = site.table("date,q\n2020-01-01,500\n2020-01-04,0")
    pumped(site, {"series": pumping, "column": "q"})
    site.transient("2020-01-01", "2020-01-07", "day", 0, 1e-3, steps=150, multiplier=1.02)
    days = np.arange(1.0, 7)
    assert -heads(site.run()) == pytest.approx(theis(days) - theis(days - 3), abs=0.01)


def hantush(days, resistance):
    def well_function(u, rho):
        return quad(lambda y: np.exp(-y - rho**2 / (4 * y)) / y, u, np.inf)[0]

    u = RADII**2 * 1e-3 / (4 * 100 * days[:, None])
    return 500 / (400 * np.pi) * np.vectorize(well_function)(u, RADII / np.sqrt(100 * resistance))


@pytest.mark.parametrize("aquitard", ["general_head", "resistance", "kv"])
def test_hantush_leaky_aquifer(site, aquitard):
    pumped(site, 500)
    if aquitard == "general_head":
        site.add("leak", "general_head", head=0, resistance=800)
    else:
        # 20 / (2 * 0.1) + 14 / (2 * 0.01) = 800
        site.settings["layer"][0] |= (
            {"resistance": 800} if aquitard == "resistance" else {"kv": 0.1}
        )
        site.settings["layer"].append({"thickness": 14, "kh": 1, "kv": 0.01})
        site.add("source", "fixed_head", layers=[2], head=0)
    site.transient("2020-01-01", "2020-01-03", "12 hour", 0, 1e-3, steps=100, multiplier=1.02)
    assert -heads(site.run()) == pytest.approx(hantush(np.arange(1, 5) / 2, 800), abs=0.01)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_recharged_strip_beside_a_river(site, method):
    """h = stage + R L c / w + R (L x - x^2 / 2) / T."""
    site.add("rain", "flux", rate=0.001)
    site.add("river", "river", geometry=site.west, width=5, resistance=2, stage=10)
    results = site.run({"solver.method": method, "mesh.size": 25})
    x, _, head = node_heads(results)
    assert head == pytest.approx(10 + 0.4 + 1e-5 * (1000 * x - x**2 / 2), abs=1e-3)
    assert net(results, "river") == pytest.approx([-400], rel=1e-5)


def test_sudden_rise_of_a_river(site):
    """h = erfc(x sqrt(S / 4 T t)), and the river gives 2 sqrt(S T t / pi) per unit of length."""
    x = np.array([30.0, 100, 200])
    site.add("river", "fixed_head", geometry=site.west, head=1)
    site.observe(np.c_[x, [200] * 3])
    site.transient("2020-01-01", "2020-01-21", "20 day", 0, steps=200, multiplier=1.02)
    results = site.run({"mesh.size": 15})
    assert heads(results)[0] == pytest.approx(erfc(x * np.sqrt(0.1 / 8000)), abs=0.003)
    assert net(results, "river") == pytest.approx([400 * 2 * np.sqrt(200 / np.pi)], rel=0.003)


def test_two_zones_in_series(site):
    zones = site.shapes([shapely.box(0, 0, 300, 400), shapely.box(300, 0, 1000, 400)], k=[1, 20])
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("east", "fixed_head", geometry=site.east, head=0)
    border = {"geometry": site.shapes(line((300, 0), (300, 400))), "size": 50}
    results = site.run({"layer.1.kh": {"file": zones, "column": "k"}, "mesh.refine": [border]})
    assert net(results, "west") == pytest.approx([400 * 10 / (300 / 20 + 700 / 400)], rel=1e-6)


def test_evapotranspiration_beside_a_lake(site):
    """Within the ramp, h = base + (h0 - base) cosh((L - x) / a) / cosh(L / a), a^2 = T d / rate."""
    site.add("lake", "fixed_head", geometry=site.west, head=19.5)
    site.add("et", "evapotranspiration", rate=0.002, surface=20, extinction_depth=2)
    x, _, head = node_heads(site.run({"mesh.size": 20}))
    reach = np.sqrt(100 * 2 / 0.002)
    assert head == pytest.approx(
        18 + 1.5 * np.cosh((1000 - x) / reach) / np.cosh(1000 / reach), abs=1e-3
    )


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


@pytest.mark.parametrize("meshing", ["grid", "gmsh"])
def test_second_order_in_space(site, meshing):
    """h = exp(x / 500 + y / 400), with the source that makes it so."""
    exact = "exp(x / 500 + y / 400)"
    site.add(
        "edge",
        "fixed_head",
        geometry=site.shapes(shapely.box(0, 0, 1000, 400).exterior),
        head=exact,
    )
    site.add("source", "flux", rate=f"-100 * (1 / 500**2 + 1 / 400**2) * {exact}")
    errors = []
    for columns in (10, 20, 40, 80):
        mesh = (
            {"mesh": grid_mesh(site, columns)}
            if meshing == "grid"
            else {"mesh.size": 1000 / columns}
        )
        x, y, head = node_heads(site.run(mesh | {"solver.head_tolerance": 1e-8}))
        errors.append(np.sqrt(np.mean((head - np.exp(x / 500 + y / 400)) ** 2)))
    if meshing == "grid":
        assert orders(errors) == pytest.approx(2, abs=0.15)
    assert orders(errors).mean() > 1.8


def test_first_order_in_time(site):
    """A leaky tank: h = exp(-t / (S c))."""
    site.add("leak", "general_head", head=0, resistance=100)
    site.observe([(500, 200)])
    site.transient("2020-01-01", "2020-01-11", "10 day", 1)
    errors = [heads(site.run({"time.steps": steps}))[0, 0] - np.exp(-1) for steps in (10, 20, 40)]
    assert orders(errors) == pytest.approx(1, abs=0.05)
