"""The daily root zone, against the IWFM Demand Calculator (IDC) and balances worked by hand."""

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import REFERENCE, net, node_heads

from valleyflow import InputError
from valleyflow.rootzone.balance.daily import begin, initial_state
from valleyflow.rootzone.balance.variables import COLUMN, KINDS, MONTH, ColumnBalance, Weather
from valleyflow.rootzone.balance.weather import gather_into_storms

IDC = REFERENCE / "idc-columns"


def idc_inputs():
    """Return the names, COLUMN records and calendar of the columns that IDC was run on."""
    table = pd.read_csv(IDC / "columns.csv")
    table = table.fillna(dict.fromkeys(table.select_dtypes("number"), 0))
    table = table.assign(
        kind=table.kind.map(KINDS.index),
        crop=table.index,
        station=0,
        efficiency=1,
        irrigated_fraction=1,
        ksat=table.ksat_mm_per_day,
        van_genuchten=table.conductivity_law == "van_genuchten",
        trigger_at_end=table.trigger_on == "end",
    )
    schedules = pd.read_csv(IDC / "schedules.csv").assign(urban_use=0, et=0)
    schedules.columns = schedules.columns.str.replace("_mm.*", "", regex=True)
    schedules = schedules.rename(columns={"decomp_water": "decomposition"})
    columns = np.zeros(len(table), COLUMN)
    calendar = np.zeros(len(schedules), MONTH)
    for records, source in ((columns, table), (calendar, schedules)):
        for name in records.dtype.names:
            records[name] = source[name]
    return table.column, columns, calendar.reshape(-1, 12)


def at_one_station(month, rain, reference_et):
    """Return daily Weather for a single station."""
    ones = np.ones(len(month))
    return Weather(month, ones / 30, *np.array([[rain], [reference_et], [ones], [ones]]))


def test_every_day_of_every_idc_column():
    names, columns, calendar = idc_inputs()
    weather = pd.read_csv(IDC / "weather.csv", parse_dates=["date"])
    month = weather.date.dt.month.to_numpy(np.int64) - 1
    state = initial_state(columns, calendar["root_depth"][:, month[0]])
    days = []
    for day, today in enumerate(weather.itertuples()):
        forcing = at_one_station(month[[day]], [today.precip_mm], [today.eto_mm])
        depths = begin(columns, calendar, state, forcing, np.zeros(1, np.int64))()[:, 0]
        table = pd.DataFrame(depths, names, ColumnBalance._fields)
        days.append(
            table.assign(storage=state["storage"], storage_applied=state["applied_storage"])
        )
    got = (
        pd.concat(days)
        .loc[names]
        .rename(columns={"pond_drainage": "pond_drain", "deep_percolation": "deep_perc"})
    )
    got["infiltration"] = got.precipitation - got.runoff
    got["applied_infiltration"] = got.applied - got.return_flow
    expected = pd.read_csv(IDC / "expected_daily.csv.gz", index_col="column").drop(columns="date")
    assert expected.shape == (12 * 1461, 12)
    for column in expected:
        error = got[column.removesuffix("_mm")].to_numpy() - expected[column].to_numpy()
        assert np.abs(error).max() < 1e-4, column


def test_random_columns_keep_their_water():
    random = np.random.default_rng(1)
    _, columns, calendar = idc_inputs()
    columns = np.tile(columns, 40)
    columns["ksat"] = 10 ** random.uniform(-1, 4, len(columns))
    columns["pore_size_index"] = random.uniform(0.05, 1, len(columns))
    columns["supply_factor"] = random.uniform(0, 2, len(columns))
    rain = random.gamma(0.1, 60, 730)
    days = np.arange(730)
    state = initial_state(columns, calendar["root_depth"][columns["crop"], 0])
    weather = at_one_station(days // 30 % 12, rain, random.uniform(0, 12, 730))
    depths = begin(columns, calendar, state, weather, days)()
    day = ColumnBalance(*np.moveaxis(depths, 2, 0))
    losses = day.runoff + day.return_flow + day.pond_drainage + day.et + day.deep_percolation
    assert np.abs(day.precipitation + day.applied - losses - day.storage_change).max() < 1e-8
    assert min(flow.min() for flow in day._replace(storage_change=day.et)) > -1e-9


def test_storms_keep_each_months_rain():
    month = np.repeat([0, 1, 2], [31, 28, 31])
    storms = gather_into_storms(np.repeat([[2.0, 0, 30]], [31, 28, 31], axis=1), month, 20)[0]
    assert np.bincount(month, storms) == pytest.approx([62, 0, 930])
    assert list(np.bincount(month, storms > 0)) == [4, 0, 31]


@pytest.fixture
def farm(site):
    """Saturated paddies with no rain: each day they take 5 mm for ET and 2 mm to percolate."""
    months = range(1, 13)
    rows = [
        f"{crop},{month},{kc},1,0.5,{use}"
        for crop, kc, use in (("paddy", 1, 0), ("town", 0, 0.031))
        for month in months
    ]
    site.settings["rootzone"] = {
        "crops": site.table("crop,kind,curve_number\npaddy,ponded,90\ntown,urban,90"),
        "calendar": site.table("\n".join(["crop,month,kc,irrigate,root_depth,urban_use", *rows])),
        "soils": site.table(
            "soil,wilting_point,field_capacity,porosity,pore_size_index,ksat,ponded_ksat [mm/d],"
            "initial_water_content\nclay,0.2,0.35,0.45,0.15,0,2,0.45"
        ),
        "precipitation": 0,
        "reference_et": "5 mm/day",
    }
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2020-09-21", "2020-10-21", "10 day", 10)
    plant(site, shapely.box(0, 0, 1000, 400))
    return site


def plant(site, *fields, **columns):
    """Make the fields the root zone's land. They are paddies on clay unless `columns` differ."""
    columns = {"crop": ["paddy"] * len(fields), "soil": ["Clay"] * len(fields)} | columns
    site.settings["rootzone"]["land"] = site.shapes(fields, **columns)


def test_pumping_share_is_found_by_district_and_water_year(farm):
    plant(
        farm,
        shapely.box(0, 0, 250, 400),
        shapely.box(250, 0, 1000, 400),
        source=["groundwater", "mixed"],
        district=["a", "a"],
    )
    deliveries = farm.table("date,a\n2020-09-21,3000\n2020-10-01,0\n2020-10-11,1050")
    results = farm.run({"rootzone.supply": {"series": deliveries, "key": "district"}})
    budget = results.rootzone_budget
    assert list(budget.applied) == pytest.approx([28_000] * 3)
    assert list(budget.surface_water) == pytest.approx([21_000, 5250, 5250])
    assert list(budget.unused_supply) == pytest.approx([9000, 0, 0])
    assert net(results, "rootzone pumping") == pytest.approx([-7000, -22_750, -22_750])
    assert net(results, "rootzone recharge") == pytest.approx([8000] * 3)
    assert any("'a' 9,000 m3" in warning for warning in results.report["warnings"])


def test_steps_that_split_days_and_span_water_years_keep_volumes(farm):
    results = farm.run(
        {
            "time.start": "2020-09-21T06:00:00",
            "time.period": "13 day",
            "time.steps": 7,
            "time.multiplier": 1.3,
        }
    )
    assert net(results, "rootzone recharge") == pytest.approx(800 * np.array([13, 13, 3.75]))


def test_steady_run_uses_mean_rates(farm):
    results = farm.run({"time": None})
    assert node_heads(results)[2] == pytest.approx(10 - 0.005 * 100)
    assert list(results.rootzone_budget.pumping) == pytest.approx([2800])


def test_crop_shares_and_urban_use(farm):
    plant(farm, shapely.box(0, 0, 1000, 400), tract=[7])
    shares = {"file": farm.table("tract,paddy,town\n7,0.25,0.5"), "key": "tract"}
    results = farm.run({"rootzone.land_use": shares})
    assert net(results, "rootzone pumping")[1] == pytest.approx(-10 * (700 + 200))
    assert any("25.0% of the domain) has no land use" in w for w in results.report["warnings"])


def test_weather_by_zone_cuts_the_fields(farm):
    zones = farm.shapes(shapely.box(0, 0, 333, 400), eto=[0.008])
    results = farm.run(
        {"rootzone.reference_et": {"file": zones, "column": "eto", "default": 0.005}}
    )
    assert results.rootzone_budget.et[0] == pytest.approx(10 * 400 * (333 * 0.008 + 667 * 0.005))


def test_uncovered_land_may_follow_its_nearest_field(farm):
    plant(farm, shapely.box(-100, 0, 333, 400))
    assert net(farm.run(), "rootzone recharge")[0] == pytest.approx(8 * 333)
    filled = farm.run({"rootzone.uncovered": "nearest"})
    assert net(filled, "rootzone recharge")[0] == pytest.approx(8000)


def test_problems_in_the_tables_come_together(farm):
    plant(
        farm,
        shapely.box(0, 0, 500, 400),
        shapely.box(500, 0, 1000, 400),
        crop=["pady", "paddy"],
        soil=["clay", "peat"],
    )
    with pytest.raises(InputError) as error:
        farm.case({"rootzone.pumping_layers": [2], "rootzone.precipitation": -1}).check()
    for words in ("Did you mean 'paddy'", "feature 2, column 'soil': 'peat'", "no layer 2"):
        assert words in str(error.value)


def test_district_that_takes_surface_water_needs_a_supply(farm):
    plant(
        farm,
        shapely.box(0, 0, 500, 400),
        shapely.box(500, 0, 1000, 400),
        source=["groundwater", "surface"],
        district=["dry", "wet"],
    )
    supply = {"series": farm.table("date,other\n2020-01-01,1\n2021-01-01,1"), "key": "district"}
    with pytest.raises(InputError, match="no column 'wet'") as error:
        farm.case({"rootzone.supply": supply}).check()
    assert "dry" not in str(error.value)
    with pytest.raises(InputError, match="'wet' takes surface water"):
        farm.case().check()


def test_storms_in_a_run_that_starts_and_ends_at_noon(farm):
    changes = {"time.start": "2020-09-25T12:00", "time.end": "2020-10-05T12:00"}
    results = farm.run(changes | {"rootzone.precipitation": 0.001, "rootzone.storm_depth": "15 mm"})
    assert list(results.rootzone_budget.precipitation) == pytest.approx([4000])


def test_an_irrigated_fraction_is_a_share_of_the_land(district):
    """With no rain, land that is not irrigated adds nothing, and a run can stop and go on."""
    district.settings["rootzone"] = {"precipitation": 0, "reference_et": "5 mm/day"}
    district.plant([1000], crop=["lawn"], soil=["loam"])

    def pumped(fraction, changes=None):
        crops = district.table(f"crop,curve_number,irrigated_fraction\nlawn,70,{fraction}")
        results = district.run({"rootzone.crops": crops} | (changes or {}))
        return results.rootzone_budget.pumping.to_numpy()

    whole = pumped(1)
    assert pumped(0.25) == pytest.approx(whole / 4)
    pumped(0.25, {"time.end": "2021-02-01"})
    (district.folder / "results").rename(district.folder / "first")
    later = {"time.start": "2021-02-01", "time.start_from": "first"}
    assert pumped(0.25, later) == pytest.approx(whole[1:] / 4)


def test_a_steady_state_does_not_live_on_the_soils_first_water(district):
    """The crop gets 150 mm a month from irrigation alone, and nothing stays in the soil."""
    crops = district.table("crop\nbeans")
    results = district.run({"time": None, "rootzone.crops": crops})
    assert results.rootzone_budget.pumping[0] == pytest.approx(1.8 * 400_000 / 365.25)
