"""Parameters, targets and their fit. The synthetic data come from closed forms."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import grid_mesh, heads, net

from valleyflow import InputError
from valleyflow.studies.least_squares import fit_parameters
from valleyflow.studies.uncertainty import fit_uncertainty

X = np.arange(100, 1001, 100)


def mound(x, kh=5, rain=0.001):
    """Return the exact head in a strip 20 thick, held at 10 on its west side."""
    return 10 + rain * (1000 * x - x**2 / 2) / (20 * kh)


@pytest.fixture
def strip(site):
    site.settings["mesh"] = grid_mesh(site, 20)
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rain", "flux", rate=0.001)
    site.observe([(x, 200) for x in X])
    site.settings["parameter"] = [{"name": "k", "sets": "layer.1.kh", "value": 20, "log": True}]
    return site


def measure(site, values):
    rows = "\n".join(f"o{n},{value}" for n, value in enumerate(values))
    site.settings["observations"]["heads"] = site.table("name,head\n" + rows)


def estimates(site, changes=None):
    return site.case(changes).calibrate(workers=1).tables["estimates"].set_index("name")


def test_parameters_set_multiply_and_enter_formulas(strip):
    strip.settings["fields"] = {"power": 2}
    strip.settings["boundary"][1]["rate"] = "0.001 * 3 ** power"
    strip.settings["parameter"] += [{"name": "power"}, {"name": "m", "multiplies": "layer.1.kh"}]
    assert heads(strip.run())[0] == pytest.approx(mound(X, 20, 0.009), abs=1e-3)
    case = strip.case().with_parameters({"K": 4, "m": 2.5, "power": 1})
    assert heads(case.run())[0] == pytest.approx(mound(X, 10, 0.003), abs=1e-3)


def test_a_column_of_the_crop_table_can_be_multiplied(district):
    entry = {"name": "e", "multiplies": "rootzone.crops.efficiency", "value": 0.5}
    pumping = -net(district.run({"parameter": [entry]}), "rootzone pumping")
    # What the crop cannot use in January fills the soil, which holds 100 mm.
    assert pumping == pytest.approx(np.array([0.13, 0.05]) / 0.4 * 400_000)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"sets": "layer.1.hk"}, "no value at layer.1.hk.*'kh'"),
        ({"sets": "solver.max_iterations"}, "not a physical value"),
        ({"bounds": [5, 1]}, "no range"),
        ({"value": "x"}, "varies"),
        ({"bounds": [1, 2]}, "outside its bounds"),
    ],
)
def test_problems_in_a_parameter_are_named(strip, change, complaint):
    measure(strip, mound(X))
    strip.settings["parameter"][0] |= change
    with pytest.raises(InputError, match=f"parameter.k.*{complaint}"):
        estimates(strip)


def test_zones_are_recovered_and_run_takes_the_file(strip):
    halves = strip.shapes(shapely.box([0, 500], 0, [500, 1000], 400), id=["low land", "hills"])
    strip.settings["parameter"][0] |= {"zones": halves, "column": "id"}
    truth = np.where(X <= 500, mound(X, 8), mound(500, 8) + mound(X, 2) - mound(500, 2))
    measure(strip, truth)
    study = strip.case({"report": True}).calibrate(workers=1)
    fitted = study.tables["parameters"].set_index("name").value
    assert fitted.to_dict() == pytest.approx({"k.low_land": 8, "k.hills": 2}, rel=2e-3)
    again = strip.case().with_parameters(study.folder / "parameters.csv").run()
    assert heads(again)[0] == pytest.approx(truth, abs=2e-3)
    assert (study.folder / "report.html").read_text().count("<img") >= 5


def test_pilot_points_recover_a_trend(strip):
    """With kh = 2 exp(x / 1000), the head is the integral of R (L - x) / T."""
    u = X / 1000
    measure(strip, 10 + 0.001 * 1e6 / 40 * u * np.exp(-u))
    points = strip.table("name,x,y\nwest,0,200\neast,1000,200")
    found = estimates(strip, {"parameter.k.points": points})
    assert found.value.to_numpy() == pytest.approx([2, 2 * np.e], rel=0.01)


def test_heads_alone_cannot_tell_recharge_from_conductivity_but_a_flow_can(strip):
    measure(strip, mound(X) + np.random.default_rng(1).normal(0, 0.01, 10))
    strip.settings["layer"][0]["porosity"] = 0.2
    strip.settings["fields"] = {"idle": 1}
    strip.settings["parameter"] += [
        {"name": "r", "multiplies": "boundary.rain.rate", "value": 3, "log": True},
        {"name": "idle", "bounds": [0, 5]},
    ]
    study = strip.case().calibrate(workers=1)
    assert list(study.tables["estimates"].verdict) == ["confounded", "confounded", "unseen"]
    assert any("cannot see 'idle'" in warning for warning in study.report["warnings"])
    assert study.tables["correlations"].r[0] > 0.99
    flow = {"type": "flow", "file": strip.table("name,flow\nwest,400"), "error": 0.1}
    found = estimates(strip, {"target": [{"type": "head", "error": 0.01}, flow]})
    assert found.value[:2].to_numpy() == pytest.approx([5, 1], rel=0.01)
    assert list(found.verdict) == ["estimated", "estimated", "unseen"]


def test_a_bound_holds_and_a_prior_pulls(strip):
    measure(strip, mound(X))
    found = estimates(strip, {"parameter.k.bounds": [8, 50]}).loc["k"]
    assert (found.value, found.verdict) == (pytest.approx(8, rel=0.01), "at bound")
    k = np.geomspace(5, 20, 5001)
    objective = ((mound(X[:, None], k) - mound(X)[:, None]) ** 2).sum(0) + (
        np.log10(k / 20) / 0.1
    ) ** 2
    changes = {"parameter.k.prior": 0.1, "calibration.tolerance": 1e-5}
    assert estimates(strip, changes).value.k == pytest.approx(k[objective.argmin()], rel=0.005)


def test_intervals_through_the_whole_model_cover_the_truth(strip):
    """Of 20 intervals at 95%, fewer than 16 would cover once in 400 trials."""
    covered = 0
    for seed in range(20):
        measure(strip, mound(X) + np.random.default_rng(seed).normal(0, 0.2, 10))
        found = estimates(strip, {"parameter.k.value": 6}).loc["k"]
        covered += found.lower_95 < 5 < found.upper_95
        assert found.upper_95 / found.lower_95 < 1.2
    assert covered >= 16


@pytest.mark.parametrize("level", [0.6, 0.95])
def test_intervals_cover_as_often_as_they_claim(level):
    """The same fit and statistics on the closed form, which is cheap enough for 400 trials."""
    infinite = np.full(2, np.inf)
    start = np.array([1.0, 9])
    space = SimpleNamespace(names=["log k", "h"], start=start, current=start)
    space.low = -infinite
    space.high = space.prior = infinite
    space.scale = np.array([0.5, 1])
    covered = []
    for seed in range(400):
        data = mound(X) + np.random.default_rng(seed).normal(0, 0.2, 10)

        def residuals(vectors, _, data=data):
            return mound(X, 10 ** vectors[:, :1]) - 10 + vectors[:, 1:] - data

        found = fit_parameters(space, residuals, 20, 1e-4)
        half_width = fit_uncertainty(space, found, 10, level).half_width
        covered.append(np.abs(found.vector - [np.log10(5), 10]) < half_width)
    assert np.mean(covered, axis=0) == pytest.approx(
        level, abs=3 * np.sqrt(level * (1 - level) / 400)
    )


@pytest.fixture
def tank(site):
    """Heads that decay as exp(-t / (S c)) towards a drain, from 1 above it."""
    site.transient("2020-01-01", "2020-02-10", 5, head=11, storativity=0.3, steps=20)
    site.settings["mesh"]["size"] = 200
    site.add("tiles", "drain", elevation=10, resistance=200)
    site.settings["parameter"] = [{"name": "s", "sets": "layer.1.storativity", "log": True}]
    return site


def dated(days, values, name):
    dates = np.datetime64("2020-01-01") + days
    return "\n".join(f"{name},{date},{value}" for date, value in zip(dates, values, strict=True))


def test_storage_change_and_drainflow_are_targets(tank):
    days = np.array([10, 20, 40])
    decay = np.exp(-days / 20)
    zones = tank.shapes(shapely.box(0, 0, 330, 400), name=["north"])
    storage = tank.table("name,date,change\n" + dated(days, 0.1 * 132_000 * (decay - 1), "north"))
    mean_flow = 0.1 * 400_000 * (np.exp(-0.5) - np.exp(-1)) / 10
    flow = tank.table(f"name,start,end,flow\ntiles,2020-01-11,2020-01-21,{mean_flow}")
    for target in (
        {"type": "storage", "file": storage, "geometry": zones},
        {"type": "flow", "file": flow},
    ):
        assert estimates(tank, {"target": [target]}).value.s == pytest.approx(0.1, rel=0.02)


def test_later_years_and_held_out_wells_do_not_move_the_fit(tank):
    tank.observe([(100, 100), (900, 300)])
    days = np.array([5, 10, 20, 30, 40])
    truth = 10 + np.exp(-days / 20)
    rows = [dated(days, truth + 5 * (days > 20), "o0"), dated(days, truth + 2, "o1")]
    tank.settings["observations"]["heads"] = tank.table("\n".join(["name,date,head", *rows]))
    tank.settings["calibration"] = {"end": "2020-01-21", "hold_out": ["o1"]}
    study = tank.case({"report": True}).calibrate(workers=1)
    assert study.tables["estimates"].value[0] == pytest.approx(0.1, rel=0.01)
    bias = study.tables["fit"].set_index("set").bias.to_dict()
    assert bias == pytest.approx(
        {"calibration": 0, "validation period": -5, "held out": -2}, abs=0.01
    )


def test_clustered_wells_and_repeated_readings_share_their_weight(strip):
    strip.observe([(100, 200), (110, 200), (120, 200), (900, 200)])
    rows = "name,head,weight\no0,1,\no1,1,\no2,1,\no3,1,\no3,1,2"
    strip.settings["observations"]["heads"] = strip.table(rows)
    target = {"type": "head", "error": "50 cm", "decluster": 100}
    weight = strip.run({"target": [target]}).targets.weight
    assert weight.to_numpy() == pytest.approx(2 * np.sqrt([1 / 3, 1 / 3, 1 / 3, 1 / 2, 2]))


def test_pest_files_drive_the_case(strip):
    pyemu = pytest.importorskip("pyemu")
    measure(strip, mound(X))
    strip.settings["parameter"][0] |= {"bounds": [1, 100], "prior": 0.5}
    (strip.folder / "case.toml").write_text(
        f"""crs = "local"
        mesh.file = "grid.vtu"
        aquifer.top = 20
        layer = [{{ thickness = 20, kh = 5 }}]
        boundary = [
            {{ name = "west", type = "fixed_head", geometry = "{strip.west}", head = 10 }},
            {{ name = "rain", type = "flux", rate = 0.001 }},
        ]
        observations.wells = "{strip.settings["observations"]["wells"]}"
        observations.heads = "{strip.settings["observations"]["heads"]}"
        parameter = [{{ name = "k", sets = "layer.1.kh", log = true, bounds = [1, 9], prior = 1 }}]
        """
    )
    command, folder = [sys.executable, "-m", "valleyflow"], strip.folder / "pest"
    subprocess.run([*command, "export", strip.folder, "--to", "pest"], check=True)
    control = pyemu.Pst(str(folder / "case.pst"))
    assert (control.npar_adj, control.nnz_obs, control.nprior) == (1, 10, 1)
    control.parameter_data.loc["k", "parval1"] = 2.5
    control.write_input_files(str(folder))
    subprocess.run([*command, *control.model_command[0].split()[1:]], cwd=folder, check=True)
    found = pd.DataFrame(control.process_output_files(str(folder))).obsval[control.obs_names]
    assert found.to_numpy() == pytest.approx(mound(X, 2.5), abs=1e-3)


def test_a_field_may_use_the_land_surface_and_a_parameter(strip):
    strip.settings["fields"] = {"rain": "top * k * 1e-5"}
    assert net(strip.run({"boundary.rain.rate": "rain"}), "rain") == pytest.approx(0.004 * 400_000)


def test_the_fitted_values_leave_out_a_scenarios_factors(strip):
    measure(strip, mound(X, rain=0.0005))
    strip.settings["scenario"] = [{"name": "half", "multiply": {"boundary.rain.rate": 0.5}}]
    study = strip.case().with_scenario("half").calibrate(workers=1)
    fitted = strip.case().with_parameters(study.folder / "parameters.csv")
    assert heads(fitted.run())[0] == pytest.approx(mound(X), abs=0.02)


def test_an_unseen_parameter_with_no_bounds_is_reported_and_not_drawn(strip):
    measure(strip, mound(X))
    strip.settings["parameter"].append({"name": "idle", "value": 1, "log": True})
    study = strip.case({"report": True}).calibrate(workers=1)
    assert study.tables["estimates"].upper_95[1] == np.inf
    assert "unseen" in (study.folder / "report.html").read_text()
    with pytest.raises(InputError, match=r"parameter.idle: has nothing to be drawn from"):
        strip.case().ensemble(calibration=study.folder)


def test_an_unseen_parameter_keeps_its_prior_however_good_the_fit(strip):
    measure(strip, mound(X) + np.random.default_rng(1).normal(0, 0.01, 10))
    strip.settings["parameter"].append({"name": "idle", "value": 1, "log": True, "prior": 0.5})
    found = estimates(strip).loc["idle"]
    assert np.log10([found.lower_95, found.upper_95]) == pytest.approx([-0.98, 0.98], abs=0.001)


def test_a_row_of_no_weight_counts_for_nothing(strip):
    rows = f"name,head,weight\no4,{mound(500)},1\no4,9999,0\no5,9999,0"
    strip.settings["observations"]["heads"] = strip.table(rows)
    results = strip.run({"target": [{"type": "head", "decluster": 150}], "parameter.k.value": 5})
    assert list(results.targets.weight) == [1, 0, 0]
    assert results.report["fit"]["rmse"] < 0.01


def test_a_flow_is_fitted_only_if_its_whole_period_is_in_the_calibration(strip):
    strip.transient("2020-01-01", "2020-03-01", "month", head=10)
    flows = strip.table("name,date,flow\nwest,2020-01-20,1\nwest,2020-03-01,2")
    changes = {"target": [{"type": "flow", "file": flows}], "calibration.start": "2020-02-01"}
    assert list(strip.run(changes).targets["set"]) == ["validation period", "calibration"]
