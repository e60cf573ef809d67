"""The past does not depend on the future, a restart gives one run, and fallow land is dry."""

import numpy as np
import pandas as pd
import pytest

METHODS = ["daily", "monthly"]


@pytest.fixture
def fields(site):
    """Built-in crops that change in October 2021, under rain that differs in every month."""
    months = pd.date_range("2020-10-01", periods=25, freq="MS")
    rain = np.random.default_rng(0).gamma(1, 0.004, len(months))
    rows = [f"{month:%Y-%m-%d},{rate}" for month, rate in zip(months, rain, strict=True)]
    use = "field,2021,2022\na,rice,corn\nb,corn,alfalfa\nc,almonds,rice"
    site.settings["rootzone"] = {
        "precipitation": {"series": site.table("\n".join(["date,rain", *rows])), "column": "rain"},
        "reference_et": 0.003,
        "land_use": {"file": site.table(use), "key": "field"},
        "cropped_share": 0.7,
        "vadose": {"thickness": 10},
    }
    site.plant([200, 700, 1000], field=list("abc"), soil=["loam"] * 3)
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2020-10-01", "2022-04-01", "month", 10)
    return site


def volumes(results):
    return results.rootzone_budget.select_dtypes("number").to_numpy()


def halves(site, changes, middle):
    first = site.case(changes | {"time.end": middle}).run(site.folder / "first")
    return first, site.run(changes | {"time.start": middle, "time.start_from": "first"})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("middle", ["2021-03-01", "2021-10-01"])
def test_two_runs_give_what_one_would(fields, method, middle):
    changes = {"rootzone.method": method}
    whole = volumes(fields.run(changes))
    first, second = halves(fields, changes, middle)
    assert np.vstack([volumes(first), volumes(second)]) == pytest.approx(whole, abs=1e-3)
    assert not any("start_from" in warning for warning in second.report["warnings"])


@pytest.mark.parametrize(
    ("changes", "middle", "interval"),
    [
        ({"rootzone.supply": 100}, "2021-03-01", "water year"),
        ({"rootzone.method": "monthly"}, "2021-03-15", "month"),
        ({"rootzone.storm_depth": 0.02}, "2021-03-15", "month"),
    ],
)
def test_a_restart_that_splits_a_balance_warns(fields, changes, middle, interval):
    _, second = halves(fields, changes, middle)
    assert any(f"starts within a {interval}" in each for each in second.report["warnings"])


@pytest.fixture
def bare(district):
    """All rain percolates, into a store so deep that it hardly responds."""
    soils = district.table("soil,wilting_point,field_capacity,initial_water_content\ns,0.1,0.2,0.2")
    district.plant([1000], crop=["scrub"])
    rain = {"monthly": [0.004] + [0] * 11}
    keys = {"soils": soils, "land_use_factor": 0, "precipitation": rain}
    district.settings["rootzone"] |= keys | {"vadose": {"thickness": 1e7}}
    return district


@pytest.mark.parametrize(
    ("changes", "january", "february"),
    [
        ({}, 4, 4 * 31 / 59),
        ({"rootzone.vadose.initial_recharge": "1 mm/day"}, 1, 1),
        ({"rootzone.vadose.initial_recharge": "mean"}, 4 * 31 / 59, 4 * 31 / 59),
        ({"aquifer.initial_head": "steady"}, 4 * 31 / 59, 4 * 31 / 59),
        (
            {"aquifer.initial_head": "steady", "time.steady_during": ["2021-01-01", "2021-02-01"]},
            4,
            4,
        ),
    ],
)
def test_the_start_of_the_vadose_zone(bare, changes, january, february):
    results = bare.run(changes)
    expected = [400 * 31 * january, 400 * 28 * february]
    assert list(results.rootzone_budget.recharge) == pytest.approx(expected, rel=1e-4)
    assert any("initial_recharge" in each for each in results.report["warnings"]) == (not changes)


def test_a_steady_vadose_zone_stores_nothing(bare):
    budget = bare.run({"time": None, "rootzone.vadose.thickness": 30}).rootzone_budget
    assert budget.recharge[0] == pytest.approx(400 * 4 * 31 / 365.25)


@pytest.fixture
def paddy(site):
    """Saturated soil that takes 5 mm a day for ET, 2 to percolate and 1 to flow through."""
    rows = "\n".join(f"paddy,{month},1,1,0.5,0.001" for month in range(1, 13))
    site.settings["rootzone"] = {
        "crops": site.table("crop,kind,curve_number\npaddy,ponded,90"),
        "calendar": site.table("crop,month,kc,irrigate,root_depth,pond_return\n" + rows),
        "soils": site.table(
            "soil,wilting_point,field_capacity,porosity,pore_size_index,ksat,initial_water_content"
            "\ns,0.2,0.35,0.45,0.15,0.002,0.45"
        ),
        "precipitation": 0,
        "reference_et": 0.005,
    }
    site.plant([1000], crop=["paddy"])
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2021-07-01", "2021-09-01", "month", 10)
    return site


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_only_the_cropped_share_is_flooded(paddy, share):
    budget = paddy.run({"rootzone.cropped_share": share}).rootzone_budget
    assert list(budget.pumping) == pytest.approx([400 * 31 * 8 * share] * 2)


def test_water_is_kept_when_the_cropped_share_changes(paddy):
    share = {"monthly": [1, 0.5, 0, 0.9, 0.01, 1, 0, 1, 0.3, 0.6, 0.2, 1]}
    changes = {"rootzone.cropped_share": share, "rootzone.precipitation": 0.001}
    budget = paddy.run(changes | {"time.end": "2022-07-01"}).rootzone_budget
    losses = ["runoff", "return_flow", "pond_drainage", "et", "deep_percolation", "storage_change"]
    assert list(budget.precipitation + budget.applied) == pytest.approx(
        list(budget[losses].sum(axis=1))
    )


def test_fallow_land_that_drains_is_not_irrigated(fields):
    fields.plant([1000], field=["b"], soil=["sand"])
    changes = {"rootzone.cropped_share": 0, "rootzone.precipitation": 0}
    assert fields.run(changes).rootzone_budget.applied.sum() == 0
