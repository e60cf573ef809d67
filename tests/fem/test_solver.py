"""The multigrid solver against SciPy's direct one, and convergence from hard starts."""

import numpy as np
import pytest
import shapely
from builders import heads, line, net, node_heads, write_raster
from scipy.ndimage import gaussian_filter

from valleyflow import InputError, RunError

METHODS = ["direct", "multigrid"]


def hilly(site, layers, decades):
    """Rough terrain over layers whose conductivity spans some orders of magnitude."""
    random = np.random.default_rng(layers)

    def noise(name, spread, power=False):
        cells = gaussian_filter(random.standard_normal((40, 100)), 3)
        cells = spread * (cells - cells.min()) / np.ptp(cells)
        return write_raster(site.folder / name, 10 ** (2 - cells) if power else cells, 0, 400, 10)

    creek = site.shapes(line((0, 130), (400, 260), (950, 170)))
    site.settings["mesh"] |= {"size": 20, "refine": [{"geometry": creek, "size": 6}]}
    site.settings["aquifer"]["top"] = noise("top.tif", 12)
    site.settings["layer"] = [
        {"thickness": 10, "kh": noise(f"k{k}.tif", decades, power=True), "kv": "kh / 100"}
        for k in range(layers)
    ]
    site.add("rain", "flux", rate=0.001)
    site.add(
        "creek", "wadi", geometry=creek, width=2, bed="top - 1", stage="top - 0.9", resistance=1
    )
    site.add("seepage", "drain", elevation="top", resistance=5)


def all_heads(results):
    return np.array([node_heads(results, k + 1)[2] for k in range(results.report["layers"])])


@pytest.mark.parametrize(("layers", "decades"), [(1, 1), (3, 6), (7, 2)])
def test_cold_steady_start_with_only_drains_and_wadis(site, layers, decades):
    hilly(site, layers, decades)
    direct = all_heads(site.run({"solver": {"method": "direct", "head_tolerance": 1e-8}}))
    for start in (None, -500, 500):
        results = site.run({"solver.method": "multigrid", "aquifer.initial_head": start})
        assert results.report["cycles"] > 0
        assert np.abs(all_heads(results) - direct).max() < 1e-3


def test_transient_with_every_nonlinear_law(site):
    hilly(site, 3, 3)
    site.add(
        "et",
        "evapotranspiration",
        surface="top",
        extinction_depth=0.3,
        rate={"monthly": [0, 0.02] * 6},
    )
    site.add(
        "lake",
        "river",
        geometry=site.east,
        width=9,
        stage=9,
        bed=8,
        resistance=1,
        infiltration_resistance=30,
    )
    site.add("held", "fixed_head", geometry=site.west, layers=[2, 3], head=2)
    site.transient("2020-01-01", "2020-07-01", "month", "top - 4", 0.01)
    direct = all_heads(site.run({"solver": {"method": "direct", "head_tolerance": 1e-8}}))
    assert np.abs(all_heads(site.run({"solver.method": "multigrid"})) - direct).max() < 1e-3


def test_parts_swept_by_several_threads_agree_with_the_direct_solver(site):
    hilly(site, 1, 2)
    site.settings["mesh"]["size"] = 6
    direct = all_heads(site.run({"solver": {"method": "direct", "head_tolerance": 1e-8}}))
    results = site.run({"solver.method": "multigrid"})
    assert results.report["nodes"] > 10_000
    assert np.abs(all_heads(results) - direct).max() < 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [-1000, 1000])
def test_steady_state_set_by_evapotranspiration_alone(site, method, start):
    site.add("rain", "flux", rate=0.001)
    site.add("et", "evapotranspiration", rate=0.004, surface=20, extinction_depth=2)
    results = site.run({"solver.method": method, "aquifer.initial_head": start})
    assert node_heads(results)[2] == pytest.approx(18.5, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_separate_parts_find_their_own_levels(site, method):
    domain = site.shapes([shapely.box(0, 0, 490, 400), shapely.box(500, 0, 1000, 400)])
    site.add("rain", "flux", rate=0.001)
    site.add("drains", "drain", elevation="where(x < 495, 5, 50)", resistance=1000)
    x, _, head = node_heads(site.run({"mesh.domain": domain, "solver.method": method}))
    assert head == pytest.approx(np.where(x < 495, 6, 51), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_aquifer_at_rest_has_a_budget_that_closes(site, method):
    stage = site.table("date,s\n2020-01-01,100.1\n2020-01-08,100.1\n2020-02-11,100.1")
    site.add(
        "river", "river", geometry=site.west, stage={"series": stage, "column": "s"}, conductance=50
    )
    site.transient("2020-01-01", "2020-03-01", "month", "steady")
    assert node_heads(site.run({"solver.method": method}))[2] == pytest.approx(100.1, abs=1e-9)


def test_steady_start_uses_the_mean_stresses_of_the_run(site):
    rain = site.table("date,r\n2020-01-01,0.004\n2020-01-02,0\n2020-01-05,9")
    site.add("rain", "flux", rate={"series": rain, "column": "r"})
    site.add("leak", "general_head", head=10, resistance=1000)
    site.transient("2020-01-01", "2020-01-05", "day", "steady")
    with site.run().heads as data:
        assert data.initial_head_layer_1.values == pytest.approx(11)


def test_closed_basin_stores_all_its_recharge(site):
    site.add("rain", "flux", rate=0.001)
    site.observe([(10, 10)])
    site.transient("2020-01-01", "2020-01-11", "10 day", 5)
    results = site.run()
    assert heads(results)[0] == pytest.approx([5.1])
    assert net(results, "storage") == pytest.approx([-4000])


def test_steady_model_with_nothing_to_fix_its_level(site):
    site.add("rain", "flux", rate=0.001)
    with pytest.raises(InputError, match="nothing fixes the level"):
        site.run()


def test_one_part_with_nothing_to_fix_its_level(site):
    domain = site.shapes([shapely.box(0, 0, 400, 400), shapely.box(600, 0, 1000, 400)])
    site.add("west", "fixed_head", geometry=site.west, head=1)
    with pytest.raises(InputError, match=r"part of the domain at x = (1000|[6-9]\d\d)"):
        site.run({"mesh.domain": domain})


def test_pumping_that_drains_cannot_supply(site):
    site.add("pumps", "flux", total=-70)
    site.add("drains", "drain", elevation=5, resistance=10)
    with pytest.raises(RunError, match="loses 70 m3/day however low"):
        site.run()


def test_failure_names_date_place_and_boundary(site):
    hilly(site, 1, 1)
    site.transient("2020-01-01", "2020-03-01", "month", "top + 1")
    with pytest.raises(
        RunError, match=r"step from 2020-01-01.*halving.*x = \d.*layer 1.*'seepage'"
    ):
        site.run({"solver.max_iterations": 1})


@pytest.mark.parametrize("method", METHODS)
def test_thin_evapotranspiration_ramp_on_steep_land(site, method):
    site.add("rain", "flux", rate=0.001)
    site.add("et", "evapotranspiration", rate=0.005, surface="top", extinction_depth=0.01)
    site.settings["mesh"] = {"domain": site.shapes(shapely.box(0, 0, 1000, 1000)), "size": 100}
    top = "1000 + 0.5 * abs(x - 500) + 0.3 * abs(y - 300)"
    results = site.run({"aquifer.top": top, "layer.1.kh": 25, "solver.method": method})
    assert net(results, "et") == pytest.approx([-1000], rel=1e-5)
