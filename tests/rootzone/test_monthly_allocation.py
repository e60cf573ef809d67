"""Root uptake, shortage and carry-over, against a column that is worked out here.

The land is uniform, so the aquifer is one tank, with a storativity of 0.1. It leaks towards a head
through a resistance of 100 days. The beans' roots reach 1 m below the ground, which is at 20.
"""

import numpy as np
import pytest
import shapely
from builders import grid_mesh, heads, line, net
from scipy.optimize import brentq

from valleyflow import InputError

DAYS = np.array([31, 28, 31, 30, 31, 30])
RAIN = np.array([260, 40, 0, 0, 120, 0])
MILLIMETRE = 400  # m3
# With no rain, in mm. A fifth of January's water is still in the soil in February.
NEED = np.array([150 - 20, 150 - 32.5]) / 0.8


@pytest.fixture
def farm(district):
    district.settings["rootzone"] |= {"allocation": "monthly", "supply": 0}
    district.settings["mesh"]["size"] = 200
    district.observe([(500, 200)])
    return district


def depths(results, term):
    return results.rootzone_budget[term].to_numpy() / MILLIMETRE


def one_month(head, soil, rain, days, capacity):
    """Return ET, uptake, pumping, shortage, percolation and the soil's new water, in mm.

    The land is three buckets of 100 mm, whose water is then mixed. In the first, the roots take all
    150 mm from the water table, which they reach from 2 m below them. The second is irrigated at an
    efficiency of 0.8, and the third is left dry for lack of water.
    """
    tapping = np.clip((head - 17) / 2, 0, 1)
    demand = max(150 - soil - rain, 0) / 0.8
    pumping = min((1 - tapping) * demand, capacity * days)
    irrigated = pumping / demand if demand else 1 - tapping
    shares = np.array([tapping, irrigated, 1 - tapping - irrigated])
    water = soil + rain + np.array([0, demand, 0])
    from_soil = np.minimum([0, 150, 150], water)
    kept = np.minimum(water - from_soil, 100)
    uptake = 150 * tapping
    percolation = shares @ (water - from_soil - kept)
    return (
        shares @ from_soil + uptake,
        uptake,
        pumping,
        shares[2] * (150 - from_soil[2]),
        percolation,
        shares @ kept,
    )


def column(level, capacity):
    head, soil, rows = level, 20, []
    for rain, days in zip(RAIN, DAYS, strict=True):

        def imbalance(new, head=head, month=(soil, rain, days, capacity), days=days):
            _, uptake, pumping, _, percolation, _ = one_month(new, *month)
            gain = (percolation - uptake - pumping) / 1000 + (level - new) * days / 100
            return gain - 0.1 * (new - head)

        head = brentq(imbalance, 0, 30, xtol=1e-12)
        *terms, soil = one_month(head, soil, rain, days, capacity)
        rows.append([head, *terms])
    return np.transpose(rows)


@pytest.mark.parametrize(("level", "capacity"), [(18.2, 100), (17.4, 3), (10, 4), (19.3, 0)])
def test_uptake_and_shortage_agree_with_a_column(farm, level, capacity):
    farm.settings["rootzone"] |= {
        "precipitation": {"monthly": [*RAIN.tolist()] * 2, "unit": "mm/month"},
        "capillary_rise": 2,
        "pumping_capacity": f"{capacity} mm/day",
    }
    levels = {"boundary.leak.head": level, "aquifer.initial_head": level}
    results = farm.run(levels | {"time.end": "2021-07-01"})
    head, *expected = column(level, capacity)
    assert heads(results)[:, 0] == pytest.approx(head, abs=2e-4)
    terms = "et", "uptake", "pumping", "shortage", "deep_percolation"
    for term, values in zip(terms, expected, strict=True):
        assert depths(results, term) == pytest.approx(values, abs=0.02), term
    assert -net(results, "rootzone uptake") / MILLIMETRE == pytest.approx(expected[1], abs=0.02)
    assert results.report["basin_balance_error"] < 1e-5


@pytest.mark.parametrize("method", ["monthly", "daily"])
def test_with_nothing_lacking_both_allocations_agree(site, method):
    site.settings["rootzone"] = {
        "method": method,
        "precipitation": {
            "monthly": [90, 80, 50, 20, 5, 0, 0, 0, 5, 20, 60, 90],
            "unit": "mm/month",
        },
        "reference_et": "4 mm/day",
        "vadose": {"thickness": 5, "initial_recharge": "100 mm/year"},
    }
    crops = ["alfalfa", "rice", "urban", "native vegetation"]
    site.plant([330, 520, 700, 1000], crop=crops, soil=["loam"] * 4, source=["groundwater"] * 4)
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2020-08-01", "2021-12-01", "month", 10)
    planned = site.run().rootzone_budget.select_dtypes("number")
    monthly = site.run({"rootzone.allocation": "monthly"}).rootzone_budget[list(planned)]
    assert monthly.to_numpy() == pytest.approx(planned.to_numpy(), rel=1e-4, abs=0.1)


def test_land_with_no_well_goes_short(farm):
    """It needs 162.5 mm and gets 62, of which a fifth is left. Then it needs 172 and gets 56."""
    farm.plant([1000], crop=["beans"], source=["surface"])
    results = farm.run({"rootzone.supply": 800})
    assert depths(results, "pumping") == pytest.approx([0, 0])
    assert depths(results, "shortage") == pytest.approx([150 - 69.6, 150 - 57.2])
    assert depths(results, "et") == pytest.approx([20 + 0.8 * 62, 0.2 * 62 + 0.8 * 56])
    assert "went short by 69,280 m3" in " ".join(results.report["warnings"])


@pytest.mark.parametrize(("carry_over", "kept"), [(None, 0), (0.5, 50), (1, 100)])
def test_supply_that_is_left_may_be_carried_over(farm, carry_over, kept):
    """January brings 100 mm more than its need, and February nothing."""
    supply = {"monthly": [262.5 * MILLIMETRE] + [0] * 11, "unit": "m3/month"}
    results = farm.run({"rootzone.supply": supply, "rootzone.carry_over": carry_over})
    assert depths(results, "surface_water") == pytest.approx([162.5, kept])
    assert depths(results, "pumping") == pytest.approx([0, NEED[1] - kept])
    assert depths(results, "unused_supply") == pytest.approx([100 - kept, 0])
    held = results.basin_budget.query("component == 'supply in hand'")
    assert held.inflow.sum() == pytest.approx(held.outflow.sum())


def test_a_named_well_is_limited_to_its_capacity(farm):
    farm.plant([400, 1000], crop=["beans"] * 2, well=["w", ""])
    farm.settings["rootzone"]["wells"] = farm.table("name,x,y,capacity [m3/day]\nw,300,200,500")
    results = farm.run()
    lacking = 0.4 * MILLIMETRE * NEED[0] - 500 * 31
    assert results.rootzone_budget.shortage[0] == pytest.approx(0.8 * lacking)


def test_land_goes_short_when_its_wells_run_dry(farm):
    """The aquifer holds 50 mm, and its wells are cut back as the last of that goes."""
    farm.settings["boundary"] = []
    farm.settings["layer"][0] |= {"type": "convertible", "sy": 0.1, "storativity": 1e-9}
    results = farm.run({"aquifer.initial_head": 0.5})
    assert 45 < depths(results, "pumping").sum() <= 50
    assert depths(results, "shortage")[0] == pytest.approx(
        130 - 0.8 * depths(results, "pumping")[0]
    )
    assert -net(results, "rootzone pumping") == pytest.approx(results.rootzone_budget.pumping)


def test_evapotranspiration_is_counted_once(farm):
    """The beans cover 40% of the land, and the boundary is left with the rest."""
    farm.plant([400], crop=["beans"])
    farm.add("held", "fixed_head", head=19.5)
    farm.add("et", "evapotranspiration", rate="5 mm/day", surface=19, extinction_depth=3)
    results = farm.run({"rootzone.capillary_rise": 1})
    assert depths(results, "uptake") == pytest.approx([60, 60])
    assert depths(results, "pumping") == pytest.approx([0, 0])
    assert -net(results, "et") / MILLIMETRE == pytest.approx(0.6 * 5 * DAYS[:2])


@pytest.mark.parametrize("allocation", ["planned", "monthly"])
def test_a_stream_feeds_a_channel_that_supplies_the_land(farm, allocation):
    """The canal asks for 1500 a day, the creek has 1000, and a tenth is lost on the way."""
    bed = {"bed": "18 - x / 200", "width": 2, "roughness": 0.03, "resistance": 1e15}
    farm.add(
        "creek", "stream", geometry=farm.shapes(line((0, 350), (1000, 350))), inflow=1000, **bed
    )
    weir = {"name": "weir", "geometry": farm.table("x,y\n500,350"), "rate": 1500, "to": "canal"}
    canal = {"name": "canal", "loss": 0.1, "district": "d"}
    results = farm.run({"diversion": [weir], "channel": [canal], "rootzone.allocation": allocation})
    assert results.channel_budget.inflow.to_numpy() == pytest.approx(1000 * DAYS[:2])
    assert results.rootzone_budget.surface_water.to_numpy() == pytest.approx(900 * DAYS[:2])
    assert depths(results, "applied") == pytest.approx(NEED)
    assert results.report["basin_balance_error"] < 1e-5


def test_a_steady_state_has_uptake_too(farm):
    rain = farm.table("start,end,rain\n2021-01-01,2022-01-01,0")
    farm.settings["rootzone"]["precipitation"] = {"series": rain, "column": "rain"}
    farm.add("held", "fixed_head", head=18.5, geometry=farm.shapes(shapely.box(0, 0, 1000, 400)))
    results = farm.run({"time": None, "rootzone.capillary_rise": 2})
    assert 365 * depths(results, "uptake") == pytest.approx([0.75 * 1800])
    assert 365 * depths(results, "pumping") == pytest.approx([0.25 * 1800])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"allocation": "planned", "capillary_rise": 1}, 'needs allocation = "monthly"'),
        ({"carry_over": 1.5}, "rootzone.carry_over"),
        ({"capillary_rise": -1}, "rootzone.capillary_rise"),
        ({"pumping_capacity": "5 m3/day"}, "rootzone.pumping_capacity"),
        ({"diverted_supply": "needed"}, "rootzone.diverted_supply"),
    ],
)
def test_bad_values_are_refused(farm, changes, message):
    with pytest.raises(InputError, match=message):
        farm.run({f"rootzone.{key}": value for key, value in changes.items()})


@pytest.mark.parametrize("method", ["monthly", "daily"])
def test_a_restart_gives_what_one_run_would_while_the_crops_change(site, method):
    use = site.table("field,2020,2021,2022\na,alfalfa,corn,almonds\nb,corn,corn,alfalfa")
    site.settings["rootzone"] = {
        "method": method,
        "allocation": "monthly",
        "land_use": {"file": use, "key": "field"},
        "precipitation": "1 mm/day",
        "reference_et": "4 mm/day",
        "capillary_rise": 3,
        "pumping_capacity": "2 mm/day",
    }
    site.plant([430, 1000], field=["a", "b"], soil=["loam"] * 2, source=["groundwater"] * 2)
    site.add("leak", "general_head", head="15 + x / 300", resistance=100)
    site.transient("2020-06-01", "2022-02-01", "2 month", 17)
    site.settings["mesh"] = grid_mesh(site, 6)
    whole = site.run().rootzone_budget.select_dtypes("number").to_numpy()
    for periods, date in ((2, "2020-10-01"), (5, "2021-04-01")):
        site.case({"time.end": date}).run(site.folder / "first")
        later = site.run({"time.start": date, "time.start_from": "first"}).rootzone_budget
        assert later.select_dtypes("number").to_numpy() == pytest.approx(whole[periods:], abs=0.5)


def test_a_restart_gives_each_district_the_supply_that_it_kept(farm):
    """In January, a gets 100 mm more than it needs. The land is then listed the other way round."""
    supply = farm.table(
        "start,end,a,b\n2021-01-01,2021-02-01,1693.5484,0\n2021-02-01,2021-03-01,0,0"
    )
    farm.settings["rootzone"] |= {"supply": {"series": supply, "key": "district"}, "carry_over": 1}
    farm.plant([500, 1000], crop=["beans"] * 2, district=["a", "b"])
    farm.case({"time.end": "2021-02-01"}).run(farm.folder / "first")
    fields = shapely.box([500, 0], 0, [1000, 500], 400)
    land = farm.shapes(fields, crop=["beans"] * 2, soil=["s"] * 2, district=["b", "a"])
    later = farm.run(
        {"time.start": "2021-02-01", "time.start_from": "first", "rootzone.land": land}
    )
    used = later.rootzone_budget.set_index("district").surface_water
    assert used.to_dict() == pytest.approx({"a": 100 * 200, "b": 0}, abs=0.1)


def test_a_restart_under_the_other_method_starts_the_soil_afresh(site):
    weather = {"precipitation": 0, "reference_et": "5 mm/day"}
    site.settings["rootzone"] = {"method": "monthly", "allocation": "monthly", **weather}
    site.plant([1000], crop=["alfalfa"], soil=["loam"], source=["groundwater"])
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2021-06-01", "2021-07-01", "month", 10)
    site.case().run(site.folder / "first")
    july = {"time.start": "2021-07-01", "time.end": "2021-08-01", "rootzone.method": "daily"}
    afresh = depths(site.run(july), "applied")
    assert depths(site.run(july | {"time.start_from": "first"}), "applied") == pytest.approx(afresh)


def test_after_a_steady_start_the_vadose_zone_has_only_what_really_percolated(farm):
    farm.settings["rootzone"] |= {"pumping_capacity": 0, "vadose": {"thickness": 5}}
    results = farm.run({"aquifer.initial_head": "steady", "time.end": "2022-01-01"})
    assert depths(results, "recharge") == pytest.approx(0, abs=1e-6)
    assert heads(results) == pytest.approx(10)


def test_the_capacity_limits_what_is_really_pumped(farm):
    results = farm.run({"rootzone.pumping_capacity": "2 mm/day", "rootzone.pumping_factor": 2})
    assert depths(results, "pumping") == pytest.approx(2 * DAYS[:2])


@pytest.fixture
def alfalfa(site):
    """A summer under the daily method, with too little water from both the canal and the wells."""
    weather = {"precipitation": 0, "reference_et": "6 mm/day"}
    limits = {"supply": 500, "pumping_capacity": "1.5 mm/day"}
    site.settings["rootzone"] = {"allocation": "monthly", **weather, **limits}
    site.plant([1000], crop=["alfalfa"], soil=["loam"], source=["mixed"])
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2021-04-01", "2021-10-01", "month", 10)
    site.settings["mesh"]["size"] = 200
    return site


@pytest.mark.parametrize(
    "time", [{"time.period": "day"}, {"time.steps": 7, "time.multiplier": 1.2}]
)
def test_steps_within_a_month_do_not_change_its_allocation(alfalfa, time):
    by_month = alfalfa.run().rootzone_budget.sum(numeric_only=True)
    finer = alfalfa.run(time).rootzone_budget.sum(numeric_only=True)
    assert finer.to_dict() == pytest.approx(by_month.to_dict(), abs=1e-3)


def test_water_that_is_missing_from_the_soil_is_not_counted_again_each_month(alfalfa):
    short = alfalfa.run().rootzone_budget.sum(numeric_only=True)
    full = alfalfa.run({"rootzone.pumping_capacity": None}).rootzone_budget.sum(numeric_only=True)
    lacking = full.applied - short.applied - (full.storage_change - short.storage_change)
    assert short.shortage == pytest.approx(lacking, rel=0.15)
