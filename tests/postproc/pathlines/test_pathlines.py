"""Pathlines against closed forms. The aquifer is 20 thick, with T = 100 and porosity 0.25."""

import numpy as np
import pytest
import shapely
from builders import line

from valleyflow import InputError


@pytest.fixture
def sand(site):
    site.settings["layer"][0]["porosity"] = 0.25
    return site


@pytest.fixture
def uniform(sand):
    """Water moves east at 0.2 a day."""
    sand.add("west", "fixed_head", geometry=sand.west, head=10)
    sand.add("east", "fixed_head", geometry=sand.east, head=0)
    return sand


def release(site, points, **keys):
    rows = "\n".join(["name,x,y", *(f"p{n},{x},{y}" for n, (x, y) in enumerate(points))])
    site.settings["particles"] = [{"name": "g", "geometry": site.table(rows), "depth": 0.5, **keys}]


def test_uniform_flow_is_tracked_exactly(uniform):
    release(uniform, [(100, 123), (0, 0), (5000, 0)])
    results = uniform.run()
    ends = results.endpoints
    assert list(ends.fate) == ["east", "east", "outside"]
    assert ends[["x", "y", "z", "travel_time"]].to_numpy()[:2] == pytest.approx(
        np.array([[1000, 123, 10, 4500], [1000, 0, 10, 5000]]), abs=1e-3
    )
    path = results.pathlines.query("name == 'p0'")
    assert len(path) > 20
    assert list(path.x) == pytest.approx(list(100 + 0.2 * path.travel_time))
    assert any("'p2'" in warning for warning in results.report["warnings"])


def test_travel_time_to_a_well(sand):
    """t = pi n b r^2 / Q."""
    disc, well = shapely.Point(0, 0).buffer(1000, 32), sand.shapes(shapely.Point(0, 0))
    sand.settings["mesh"] = {
        "domain": sand.shapes(disc),
        "size": 80,
        "growth": 0.1,
        "refine": [{"geometry": well, "size": 2}],
    }
    sand.add("edge", "fixed_head", geometry=sand.shapes(disc.exterior), head=0)
    sand.add("well", "well", geometry=well, pumping=500)
    radius = np.array([100, 300, 700])
    release(sand, radius[:, None] * [0.6, -0.8])
    ends = sand.run().endpoints
    assert set(ends.fate) == {"well"}
    assert list(ends.travel_time) == pytest.approx(np.pi * 5 * radius**2 / 500, rel=0.01)


def test_width_of_a_capture_zone(sand):
    """Far upstream the well takes the share Q / q of the strip's flow: 100 of 400."""
    well = sand.shapes(shapely.Point(700, 200))
    sand.settings["mesh"] |= {"size": 20, "refine": [{"geometry": well, "size": 2}]}
    sand.add("inflow", "flux", geometry=sand.west, total=400)
    sand.add("east", "fixed_head", geometry=sand.east, head=0)
    sand.add("well", "well", geometry=well, pumping=100)
    sand.settings["particles"] = [{"name": "g", "boundary": "inflow", "count": 400, "depth": 0.5}]
    captured = np.flatnonzero(sand.run().endpoints.fate == "well")
    assert (captured.min(), captured.max(), len(captured)) == pytest.approx((150, 249, 100), abs=2)


def test_path_through_a_leaky_layer(sand):
    """Recharge of 0.002 sinks through 20 at porosity 0.25, and then through 5 at 0.4."""
    aquitard = {"thickness": 5, "kh": 0.01, "kv": 0.001, "porosity": 0.4}
    sand.settings["layer"] = [sand.settings["layer"][0] | {"kv": 1}, aquitard, aquitard]
    sand.add("rain", "flux", rate=0.002)
    sand.add("deep", "general_head", layers=[3], head=0, resistance=10)
    release(sand, [(321, 123)], depth=0)
    end = sand.run().endpoints.iloc[0]
    assert (end.x, end.y, end.z, end.layer, end.fate) == (
        pytest.approx(321),
        pytest.approx(123),
        pytest.approx(-5),
        3,
        "deep",
    )
    assert end.travel_time == pytest.approx((5 + 2) / 0.002)


@pytest.mark.parametrize("transient", [False, True])
def test_backward_path_retraces_a_forward_one(uniform, transient):
    layer = {
        "thickness": "10 + y / 100",
        "kh": "exp(2 * abs(x - 2 * y) / 500)",
        "kv": 0.05,
        "porosity": 0.2,
    }
    uniform.settings["layer"] = [layer, dict(layer)]
    uniform.add("rain", "flux", rate={"monthly": [0.004, 0] * 6})
    if transient:
        uniform.transient("2020-01-01", "2021-01-01", "month", 5, steps=2)
    starts = np.array([(150.0, 100), (420, 310), (600, 60)])
    release(uniform, starts, depth=0.9, max_time=366)
    there = uniform.run().endpoints
    assert set(there.fate) == {"max_time"}
    assert np.hypot(*(there[["x", "y"]].to_numpy() - starts).T).min() > 5
    there["depth"] = (20 - there.z) / (10 + there.y / 100) - (there.layer - 1)
    back = {
        "name": "b",
        "geometry": uniform.table(there.to_csv()),
        "direction": "backward",
        "max_time": 366,
    }
    home = uniform.run(
        {"particles": [back | {name: {"column": name} for name in ("layer", "depth")}]}
    ).endpoints
    assert home[["x", "y"]].to_numpy() == pytest.approx(starts, abs=1e-4)
    assert list(home.z) == pytest.approx(20 - 0.9 * (10 + starts[:, 1] / 100), abs=1e-4)


def test_transient_and_mean_flow(sand):
    """The water moves 0.2 a day in January, and 0.6 in February."""
    sand.add("inflow", "flux", geometry=sand.west, total={"monthly": [400, 1200] * 6})
    sand.add("east", "fixed_head", geometry=sand.east, head=0)
    sand.transient("2021-01-01", "2021-03-01", "month", 0, storativity=0)
    release(sand, [(100, 200)], start="2021-01-22")
    end = sand.run().endpoints.iloc[0]
    assert (end.x, end.travel_time, end.fate) == (
        pytest.approx(100 + 2 + 16.8),
        pytest.approx(38),
        "end of run",
    )
    end = sand.run({"particles.g.flow": "mean"}).endpoints.iloc[0]
    assert (end.travel_time, end.fate) == (pytest.approx(900 * 59 / 23), "east")


def test_rule_for_weak_sinks(uniform):
    uniform.add("trickle", "well", geometry=uniform.shapes(line((500, 0), (500, 400))), pumping=4)
    release(uniform, [(100, 200)])
    assert list(uniform.run().endpoints.fate) == ["east"]
    assert list(uniform.run({"particles.g.weak_sink_share": 0}).endpoints.fate) == ["trickle"]


def test_every_particle_ends_with_a_reason(sand):
    sand.settings["aquifer"]["top"] = "20 + 3 * abs(y - 200) / 200"
    sand.add("rain", "flux", rate=0.002)
    sand.add(
        "creek",
        "wadi",
        geometry=sand.shapes(line((100, 190), (900, 230))),
        stage=18,
        bed=17,
        conductance=2,
    )
    sand.add("well", "well", geometry=sand.shapes(shapely.Point(300, 80)), pumping=200)
    sand.settings["particles"] = [{"name": "all", "count": 4000}]
    shares = sand.run({"mesh.size": 15}).endpoints.fate.value_counts(normalize=True)
    assert shares.to_dict() == pytest.approx({"well": 0.25, "creek": 0.75}, abs=0.03)


def test_water_at_rest_and_missing_porosity(sand):
    sand.add("held", "fixed_head", geometry=sand.west, head=20)
    release(sand, [(100, 200)])
    assert list(sand.run().endpoints.fate) == ["stalled"]
    with pytest.raises(InputError, match=r"layer\.1\.porosity: missing"):
        sand.case({"layer.1.porosity": None}).check()
