"""The monthly method, the vadose zone and changing land, against values worked by hand.

A millimetre on the whole district is 400 m3.
"""

import numpy as np
import pytest
import shapely
from builders import net, write_raster
from scipy.integrate import solve_ivp

from valleyflow import InputError


def budget(site, changes=None):
    """Run the case, and return the root zone's budget by period and district."""
    return site.run(changes).rootzone_budget


def test_demand_counts_stored_water_rain_and_efficiency(district):
    """January needs (150 - 20 - 30) / 0.8 and keeps 25; February needs (150 - 25 - 30) / 0.8."""
    got = budget(district, {"rootzone.precipitation": {"monthly": [30] * 12, "unit": "mm/month"}})
    assert list(got.pumping / 400) == pytest.approx([125, 118.75])
    assert list(got.et / 400) == pytest.approx([150, 150])
    assert list(got.storage_change / 400) == pytest.approx([5, -1.25])


def test_partly_irrigated_and_native_land_use_only_what_they_have(district):
    district.plant([500, 1000], crop=["pasture", "scrub"], district=["a", "b"])
    got = budget(district)[:2]
    assert list(got.applied / 200) == pytest.approx([130 / 0.5 * 0.25, 0])
    assert list(got.et / 200) == pytest.approx([85, 20])


def test_short_supply_is_shared_by_demand_and_a_surplus_by_area(district):
    """In January the served beans need 162.5 mm and the pasture 65, each on 100,000 m2."""
    district.plant(
        [250, 500, 1000],
        crop=["beans", "pasture", "beans"],
        source=["mixed", "surface", "groundwater"],
    )
    short = budget(district, {"rootzone.supply": 9100 / 31}).iloc[0]
    assert (short.surface_water, short.pumping) == pytest.approx((9100, 13_650 + 32_500))
    ample = budget(district, {"rootzone.supply": 32_750 / 31}).iloc[0]
    # The surplus of 100 mm goes to the served beans alone, which had room for 67.5.
    assert (ample.pumping, ample.deep_percolation) == pytest.approx((32_500, 3250))


def test_supply_that_no_land_can_take_is_reported(district):
    district.plant([1000], crop=["pasture"], source=["surface"])
    results = district.run({"rootzone.supply": 1000})
    assert results.rootzone_budget.unused_supply[0] == pytest.approx(31_000 - 26_000)
    assert any("rootzone.supply" in warning for warning in results.report["warnings"])


def test_land_use_factor_from_county_acreages(district):
    """The recipe in the manual: (30 * 120 + 15 * 40) / (30 * 100 + 15 * 100) = 14 / 15."""
    acreage = district.table("date,cotton,grain\n2020-10-01,120,40\n2021-10-01,100,100")
    changes = {
        **{f"fields.{crop}": {"series": acreage, "column": crop} for crop in ("cotton", "grain")},
        "rootzone.land_use_factor": "(30 * cotton + 15 * grain) / (30 * 100 + 15 * 100)",
        "rootzone.cropped_share": 0.95,
    }
    assert budget(district, changes).et[0] == pytest.approx(400 * 140 * 0.95)


def test_rain_by_averaged_stations_and_scaled_by_a_map(district):
    district.plant(
        [500, 1000], crop=["scrub"] * 2, district=["a", "b"], station=["Hill", "between"]
    )
    rain = district.table("date,hill,dale\n2021-01-01,40,10\n2021-02-01,0,0")
    changes = {
        "fields.gauge": {
            "series": rain,
            "key": "station",
            "unit": "mm/month",
            "averages": {"between": ["hill", "dale"]},
        },
        "fields.isohyets": write_raster(district.folder / "mean.tif", [[300, 150]], 0, 450, 500),
        "rootzone.precipitation": "gauge * isohyets / 200",
    }
    assert list(budget(district, changes).precipitation[:2] / 200) == pytest.approx([60, 18.75])


@pytest.mark.parametrize("method", ["monthly", "daily"])
def test_crop_et_by_type_of_water_year(district, method):
    rows = [
        f"almonds,{m},{kind},{et},1"
        for kind, et in (("", 62), ("Dry", 93), ("wet", 31))
        for m in range(1, 13)
    ]
    calendar = district.table("\n".join(["crop,month,year_type,et [mm],root_depth", *rows]))
    district.plant([1000], crop=["almonds"], soil=["loam"])
    changes = {
        "time.start": "2020-09-01",
        "time.end": "2020-11-01",
        "rootzone.method": method,
        "rootzone.crops": None,
        "rootzone.soils": None,
        "rootzone.calendar": calendar,
        "rootzone.year_types": district.table("year,type\n2020,dry\n2021,WET"),
    }
    assert list(budget(district, changes).et / 400) == pytest.approx([93, 31])
    usual = {"rootzone.year_types": district.table("year,type\n2020,normal\n2021,wet")}
    assert list(budget(district, changes | usual).et / 400) == pytest.approx([62, 31])
    with pytest.raises(InputError, match="lacks the water year 2022"):
        district.case(changes | {"time.end": "2021-11-01"}).check()


@pytest.mark.parametrize(
    "table",
    [
        "field,2020,2021\nf,beans,scrub",
        "field,year,crop\nf,2021,scrub\nf,2015,beans",
        "field,year,beans,scrub,remarks\nf,2020,1,,late\nf,2021,0,1,",
    ],
)
def test_land_that_changes_its_crop_keeps_its_water(district, table):
    """The beans end September with 32.5 mm, which is all that the scrub has in October."""
    district.plant([1000], field=["f"])
    changes = {"time.start": "2020-09-01", "time.end": "2020-11-01"}
    got = budget(
        district, changes | {"rootzone.land_use": {"file": district.table(table), "key": "field"}}
    )
    assert list(got.applied / 400) == pytest.approx([162.5, 0])
    assert list(got.et / 400) == pytest.approx([150, 32.5])


@pytest.mark.parametrize("exponent", [1, 4])
def test_vadose_zone_against_an_ode_solver(district, exponent):
    """Rain of 5 and 0 mm a day passes straight through a full soil with no ET."""
    soils = district.table("soil,wilting_point,field_capacity,initial_water_content\ns,0.1,0.2,0.2")
    district.plant([1000], crop=["scrub"])
    changes = {
        "rootzone.soils": soils,
        "rootzone.land_use_factor": 0,
        "rootzone.precipitation": {"monthly": [0.005] + [0] * 11},
        "rootzone.vadose": {"thickness": 4, "porosity": 0.25, "ksat": 0.05, "exponent": exponent},
    }
    changes["rootzone.vadose"]["initial_recharge"] = "mean"
    stores = [(0.005 * 31 / 59 / 0.05) ** (1 / exponent)]
    for rain, days in ((0.005, 31), (0, 28)):
        path = solve_ivp(
            lambda _, v, q=rain: q - 0.05 * v**exponent,
            (0, days),
            stores[-1:],
            rtol=1e-10,
            atol=1e-12,
        )
        stores.append(path.y[0, -1])
    results = district.run(changes)
    expected = 400_000 * (np.array([0.155, 0]) - np.diff(stores))
    assert net(results, "rootzone recharge") == pytest.approx(expected, rel=1e-3)
    assert list(results.rootzone_budget.vadose_storage_change) == pytest.approx(
        400_000 * np.diff(stores), rel=1e-3
    )


def test_fast_thin_vadose_zone_cannot_be_overdrawn(district):
    changes = {
        "rootzone.precipitation": {"monthly": [0.05] + [0] * 11},
        "rootzone.vadose": {
            "thickness": 0.1,
            "ksat": 100,
            "exponent": 1.5,
            "initial_recharge": "mean",
        },
        "time.end": "2021-12-01",
    }
    got = budget(district, changes)
    start = 400_000 * 0.025 * (got.deep_percolation.sum() / 400_000 / 334 / 100) ** (1 / 1.5)
    assert got.recharge.min() >= 0
    assert (start + got.vadose_storage_change.cumsum()).min() > -1e-6


def test_pumping_by_place_and_from_named_wells(district):
    district.settings["layer"] = [{"thickness": 20, "kh": 5, "kv": 1, "storativity": 0}] * 3
    district.settings["boundary"] = []
    for layer in (1, 2, 3):
        district.add(f"held {layer}", "fixed_head", layers=[layer], head=10)
    district.plant([250, 1000], crop=["beans"] * 2, well=["Deep", None])
    changes = {
        "rootzone.wells": district.table("name,x,y,layer\ndeep,900,100,3\nidle,5,5,1"),
        "rootzone.pumping_layers": [1, 2],
        "rootzone.pumping_shares": ["where(x > 100, 0.2, 1)", "where(x > 100, 0.8, 0)"],
    }
    results = district.run(changes)
    assert [net(results, f"held {k}")[0] / 162.5 for k in (1, 2, 3)] == pytest.approx(
        [60, 240, 100]
    )


@pytest.mark.parametrize("method", ["monthly", "daily"])
def test_crop_names_alone_are_enough(district, method):
    """Ruud and others give almonds a kc of 0.9 in July, and towns 0.157 ft."""
    land = district.shapes(
        shapely.box([0, 500], 0, [500, 1000], 400), crop=["Almonds", "urban"], district=["a", "b"]
    )
    zone = {"method": method, "land": land, "precipitation": 0, "reference_et": "7 mm/day"}
    results = district.run({"rootzone": zone, "time.start": "2021-07-01", "time.end": "2021-08-01"})
    assert list(results.rootzone_budget.et / 200) == pytest.approx([0.9 * 7 * 31, 0.157 * 304.8])
    assert any("taken to be loam" in warning for warning in results.report["warnings"])


def test_overlaps_gaps_and_land_outside_are_reported_with_their_sizes(district):
    fields = [shapely.box(-100, 0, 400, 400), shapely.box(300, 0, 500, 100)]
    land = district.shapes(fields, crop=["beans"] * 2, soil=["s"] * 2, name=["big", "small"])
    warnings = " ".join(district.case({"rootzone.land": land}).check())
    for words in ("40,000 m2 of", "overlap on 10,000 m2", "'big' and 'small'", "230,000 m2 (57.5%"):
        assert words in warnings


def test_unknown_crop_is_named_with_its_nearest_match(district):
    district.plant([500, 1000], crop=["beens", "almond"])
    with pytest.raises(InputError, match=r"(?s)mean 'beans'.*mean 'almonds'"):
        district.case().check()


def test_vadose_zone_starts_in_balance_with_all_the_crops_to_come(district):
    """A store this deep hardly responds, so it passes on the mean of what will percolate."""
    district.plant([1000], field=["f"])
    changes = {
        "time.start": "2020-10-01",
        "time.end": "2022-10-01",
        "time.period": "year",
        "rootzone.land_use": {
            "file": district.table("field,2021,2022\nf,scrub,beans"),
            "key": "field",
        },
        "rootzone.supply": 5000,
        "rootzone.vadose": {"thickness": 1e6, "initial_recharge": "mean"},
    }
    got = budget(district, changes)
    assert list(got.recharge) == pytest.approx([got.deep_percolation.mean()] * 2, rel=1e-3)
    assert got.deep_percolation[0] == 0 < got.deep_percolation[1]
