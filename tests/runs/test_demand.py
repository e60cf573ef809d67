"""The surface balance alone."""

import pandas as pd
import pyogrio
import pytest
import shapely
import xarray
from builders import REFERENCE, line, write_features

from valleyflow import Case, InputError

ACRE_FOOT = 43_560 * 0.3048**3
NO_AQUIFER = {"mesh": None, "aquifer": None, "layer": None, "boundary": None}


@pytest.mark.parametrize("name", ["root-zone-daily", "root-zone-monthly"])
def test_reference_cases_with_no_aquifer_in_acre_feet(name, tmp_path):
    Case.load(REFERENCE / name).with_changes(NO_AQUIFER).demand(tmp_path, unit="acre-ft")
    table = pd.read_csv(tmp_path / "district_by_month.csv").set_index(["district", "start"])
    expected = pd.read_csv(REFERENCE / name / "expected.csv").query("file == 'rootzone_budget.csv'")
    for want in expected.itertuples():
        key = tuple(pair.split("=")[1] for pair in want.where.split(";"))
        assert table.loc[key, want.column] * ACRE_FOOT == pytest.approx(
            want.value, abs=want.tolerance
        )


def test_fields_crops_and_basin(district):
    """Beans pump 162.5 and 146.875 mm; pasture 65 and 75."""
    district.plant([100, 500, 1000], crop=["beans", "pasture", "beans"], name=["=a", "b", "c"])
    district.add("town", "well", geometry=district.table("x,y\n5,5\n9999,5"), pumping=10)
    canal = {"geometry": district.shapes(line((0, 9), (900, 9))), "inflow": 100, "loss": 1}
    demand = district.case({"channel": [{"name": "canal", **canal}]}).demand()
    fields = demand.tables["field_by_year"]
    assert list(fields.pumping) == pytest.approx([40 * 309.375, 160 * 140, 200 * 309.375])
    assert list(demand.tables["crop_by_month"].pumping) == pytest.approx(
        [39_000, 10_400, 35_250, 12_000]
    )
    basin = demand.tables["basin_by_year"].set_index("component").net
    assert basin["storage change"] == pytest.approx(59 * (95 - 10) - 96_650)
    assert any("'leak'" in warning for warning in demand.report["warnings"])
    assert "\n'=a,d,2021," in (demand.folder / "field_by_year.csv").read_text()
    with xarray.open_dataset(demand.folder / "field_by_month.nc") as monthly:
        assert monthly.pumping.sel(field="b", start="2021-02-01").item() == pytest.approx(12_000)
    about, _, _, columns = pyogrio.raw.read(demand.folder / "fields.gpkg")
    assert dict(zip(about["fields"], columns, strict=True))["pumping"][1] == pytest.approx(
        22_400 * 365.25 / 59
    )
    assert not (district.folder / "results").exists()


def test_storage_from_measured_heads(district):
    """Heads fall by x / 500 and then by 1, with a yield of 0.1. A late well adds nothing."""
    corners = {"a": (0, 0), "b": (1000, 0), "c": (1000, 400), "d": (0, 400)}
    rows = [
        f"{name},{date},{50 - fall}"
        for name, (x, _) in corners.items()
        for date, fall in (
            ("2021-02-01", 0),
            ("2021-08-01", 30),
            ("2022-02-01", x / 500),
            ("2023-02-01", x / 500 + 1),
        )
    ]
    observations = {
        "wells": district.table(
            "\n".join(
                ["name,x,y", "late,500,200", *(f"{n},{x},{y}" for n, (x, y) in corners.items())]
            )
        ),
        "heads": district.table("\n".join(["name,date,head", "late,2023-02-01,-400", *rows])),
    }
    storage = (
        district.case({"observations": observations, "time.end": "2023-06-01"})
        .demand()
        .tables["storage"]
        .dropna()
    )
    assert list(storage.date.dt.year) == [2021, 2022, 2023]
    assert list(storage.water_table_fluctuation + 65_000) == pytest.approx(
        [0, -40_000, -80_000], abs=1
    )


def test_land_in_degrees_needs_no_domain_or_crs(tmp_path):
    write_features(
        tmp_path / "land.geojson", shapely.box(-119.3, 36, -119.29, 36.01), crop=["cotton"]
    )
    zone = {
        "method": "monthly",
        "land": "land.geojson",
        "precipitation": 0,
        "reference_et": "8 mm/day",
    }
    time = {"start": "2021-07-01", "end": "2021-08-01", "period": "month"}
    table = (
        Case({"rootzone": zone, "time": time}, tmp_path).demand(unit="ha*m").tables["crop_by_year"]
    )
    assert list(table.et) == pytest.approx([100.04 * 1.28 * 0.008 * 31], rel=2e-3)


def test_bad_unit_and_missing_sections(district):
    with pytest.raises(InputError, match="measures length2"):
        district.case().demand(unit="acre")
    with pytest.raises(InputError, match="time: missing"):
        district.case({"time": None}).demand()


def test_the_pumping_factor_holds_in_every_table(district):
    needed = (130 / 0.8 + (150 - (130 / 0.8 - 130)) / 0.8) * 400
    tables = district.case({"rootzone.pumping_factor": 0.25}).demand().tables
    for name in ("district_by_year", "crop_by_year", "field_by_year"):
        sums = tables[name][["pumping", "surface_water"]].sum()
        assert list(sums) == pytest.approx([0.25 * needed, 0.75 * needed])


def test_supply_that_has_no_land_is_reported(district):
    district.plant([2000], crop=["pasture"])
    *_, outside, _, unused = district.case({"rootzone.supply": 1e5}).demand().report["warnings"]
    assert "over a tenth of 'd' is outside" in outside
    assert "not applied" in unused
