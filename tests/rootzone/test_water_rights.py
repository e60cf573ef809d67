"""Pumping is the need that the delivered water leaves, whatever a diversion asks for."""

import numpy as np
import pytest
import shapely
from builders import line, net

from valleyflow import InputError
from valleyflow.fem.step import NotConverged
from valleyflow.rootzone.balance.account import Account
from valleyflow.simulation.stepping import Simulation

METHODS = ["daily", "monthly"]


@pytest.fixture
def town(site):
    """Land that needs 2,000 m3 a day in July and August, beside a creek that does not leak."""
    calendar = "\n".join(f"town,{month},0,1,0.155" for month in range(1, 13))
    site.settings["rootzone"] = {
        "crops": site.table("crop,kind,curve_number\ntown,urban,90"),
        "calendar": site.table("crop,month,kc,root_depth,urban_use\n" + calendar),
        "precipitation": 0,
    }
    site.plant([1000], crop=["town"], soil=["loam"])
    site.add("leak", "general_head", head=10, resistance=100)
    creek = site.shapes(line((1000, 200), (0, 200)))
    bed = {"bed": "19 + x / 1000", "width": 3, "roughness": 0.03, "resistance": 1e15}
    site.add("creek", "stream", geometry=creek, inflow=1500, **bed)
    gate = site.shapes(shapely.Point(800, 200))
    site.settings["diversion"] = [{"name": "gate", "geometry": gate, "district": "d", "rate": 2e4}]
    site.transient("2021-07-01", "2021-09-01", "month", 10)
    return site


def in_july_and_august(july, august):
    return {"monthly": [0] * 6 + [july, august] + [0] * 4}


def daily_rates(results):
    return results.rootzone_budget.select_dtypes("number") / 31


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("flow", "rate"), [(1500, 1800), (1500, 2e4), (2500, 2e4), (0, 2e4)])
def test_the_size_of_the_request_does_not_matter(town, method, flow, rate):
    changes = {"boundary.creek.inflow": flow, "diversion.gate.rate": rate, "time.steps": 3}
    results = town.run(changes | {"rootzone.method": method})
    rates = daily_rates(results)
    pumped = [max(2000 - flow, 0)] * 2
    assert list(rates.pumping) == pytest.approx(pumped, abs=1e-3)
    assert list(-net(results, "rootzone pumping") / 31) == pytest.approx(pumped, abs=1e-3)
    applied = max(flow, 2000) if method == "monthly" else 2000
    assert list(rates.applied) == pytest.approx([applied] * 2)
    assert (rates.surface_water + rates.unused_supply).mean() == pytest.approx(flow, abs=1e-3)


@pytest.mark.parametrize("period", ["month", 1])
@pytest.mark.parametrize(("method", "pumped"), [("daily", 500), ("monthly", 1000)])
def test_water_is_kept_for_the_rest_of_its_season(town, method, pumped, period):
    """July brings 3,000 a day. Only the daily method keeps the rest of that for August."""
    changes = {"diversion.gate.rate": in_july_and_august(2e4, 0), "boundary.creek.inflow": 3000}
    results = town.run(changes | {"rootzone.method": method, "time.period": period})
    assert results.rootzone_budget.pumping.sum() / 62 == pytest.approx(pumped)


def test_a_creek_that_dries_up(town):
    results = town.run({"boundary.creek.inflow": in_july_and_august(2500, 0)})
    rates = daily_rates(results)
    assert list(rates.pumping) == pytest.approx([0, 1500], abs=1e-3)
    assert list(rates.unused_supply) == [0, 0]
    assert any("diverted_supply" in warning for warning in results.report["warnings"])


def test_steps_that_are_cut_keep_the_account(town, monkeypatch):
    solve = Simulation._solve

    def only_short_steps(self, stresses, head, duration):
        if duration > 10:
            raise NotConverged.__new__(NotConverged)
        return solve(self, stresses, head, duration)

    monkeypatch.setattr(Simulation, "_solve", only_short_steps)
    results = town.run({"boundary.creek.inflow": in_july_and_august(2500, 0)})
    assert results.report["cuts"] > 0
    assert list(daily_rates(results).pumping) == pytest.approx([0, 1500], abs=1e-3)


def test_a_resumed_run_keeps_the_account(town, monkeypatch):
    changes = {"boundary.creek.inflow": in_july_and_august(2500, 0), "time.steps": 2}
    case = town.case(changes | {"aquifer.initial_head": "steady"})
    solve = Simulation._solve

    def stop_in_august(self, *arguments):
        if self.steps == 4:
            raise KeyboardInterrupt
        return solve(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Simulation, "_solve", stop_in_august)
        case.run()
    assert list(daily_rates(case.run(resume=True)).pumping) == pytest.approx([0, 1500], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_another_supply_adds_to_what_is_delivered(town, method):
    results = town.run({"rootzone.method": method, "rootzone.supply": 300})
    assert list(daily_rates(results).pumping) == pytest.approx([200, 200])


@pytest.mark.parametrize("method", METHODS)
def test_steady_state(town, method):
    """Twelve months of 155 mm in 365.25 days."""
    results = town.run({"rootzone.method": method, "time": None, "boundary.creek.inflow": 1000})
    assert results.rootzone_budget.pumping[0] == pytest.approx(12 * 62_000 / 365.25 - 1000)


@pytest.mark.parametrize(("method", "pumped"), [("daily", 1850), ("monthly", 18_500)])
def test_the_whole_request_may_be_counted_on(town, method, pumped):
    results = town.run({"rootzone.method": method, "rootzone.diverted_supply": "requested"})
    assert list(daily_rates(results).pumping) == pytest.approx([pumped] * 2)


def test_a_surplus_that_is_taken_upstream_is_reported_or_left_out(town):
    """Of 5,000 that flow in, 2,500 reach the gate."""
    above = {"name": "above", "geometry": town.shapes(shapely.Point(950, 200)), "rate": 2500}
    town.settings["diversion"].append(above)
    changes = {"rootzone.method": "monthly", "boundary.creek.inflow": 5000}
    assert any("155,000 m3 was pumped" in each for each in town.run(changes).report["warnings"])
    rates = daily_rates(town.run(changes | {"rootzone.diverted_supply": "needed"}))
    assert list(rates.pumping) == pytest.approx([0, 0], abs=1e-6)
    assert list(rates.unused_supply) == pytest.approx([500, 500])


def test_the_slope_of_the_account():
    random = np.random.default_rng(0)
    account = Account(*random.uniform(0, 1, (7, 3, 200)))
    shortfall, behind = random.uniform(0, 1, (2, 200))
    higher, lower = (account.settle(shortfall + e, behind).used for e in (1e-8, -1e-8))
    assert account.settle(shortfall, behind).slope == pytest.approx(
        (higher - lower) / 2e-8, abs=1e-5
    )


def test_pumping_beyond_the_need_has_its_own_column(town):
    """The well must give 500, and gives half as much again."""
    rates = daily_rates(town.run({"rootzone.pumping_factor": 1.5})).iloc[0]
    got = rates.surface_water, rates.pumping, rates.excess_pumping
    assert got == pytest.approx((1500, 750, 250))


def test_factors_above_and_below_one_in_a_run_and_in_demand(town):
    """The west is cut by half, and the east doubled, in August alone. Each half needs 1,000."""
    town.plant([500, 1000], crop=["town"] * 2, soil=["loam"] * 2, extra=[-0.5, 1])
    changes = {
        "diversion": None,
        "time.period": "2 month",
        "fields.extra": {"column": "extra"},
        "fields.august": in_july_and_august(0, 1),
        "rootzone.pumping_factor": "1 + extra * august",
    }
    tables = town.case(changes).demand().tables
    by_year = [tables[f"{name}_by_year"] for name in ("district", "crop", "field")]
    for table in [town.run(changes).rootzone_budget, *by_year]:
        sums = table[["surface_water", "pumping", "excess_pumping"]].sum() / 31
        assert list(sums) == pytest.approx([500, 4500, 1000])


@pytest.mark.parametrize("supplies", [[0, 700], [700, 0]])
def test_a_supply_that_differs_within_a_district_is_refused(town, supplies):
    town.plant([500, 1000], crop=["town"] * 2, soil=["loam"] * 2, q=supplies)
    with pytest.raises(InputError, match=r"rootzone.supply: .* differs between"):
        town.case({"rootzone.supply": {"column": "q"}}).check()


@pytest.mark.parametrize("supplies", [[None, 700], [700, None], [700, 700]])
def test_any_polygon_may_give_its_districts_supply(town, supplies):
    town.plant([500, 1000], crop=["town"] * 2, soil=["loam"] * 2, q=supplies)
    results = town.run({"rootzone.supply": {"column": "q"}, "diversion": None})
    assert list(daily_rates(results).pumping) == pytest.approx([1300] * 2)
