"""Every form of value, worked out at a few places and times."""

import shutil

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from builders import REFERENCE, write_features, write_raster

from valleyflow import Case, InputError
from valleyflow.boundaries.registry import case_schema
from valleyflow.case import schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.schedule import make_schedule
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.calendar import instants, iso, water_year
from valleyflow.common.units import FLOW, LENGTH, PER_LENGTH, TIME, VELOCITY, Units
from valleyflow.simulation.build import read_first_stages

POINTS = np.array([[10.0, 10], [25, 15], [70, 5]])
TIME_SECTION = {"start": "2021-01-01", "end": "2021-03-01", "period": "month"}


@pytest.fixture
def value(site):
    def work_out(given, dimension=LENGTH, between=("2021-01-01", "2021-03-01"), sites=None, **keys):
        settings = case_schema()(**site.settings | {"time": TIME_SECTION} | keys)
        values = read_first_stages(CaseFiles(settings, site.folder), []).values
        sites = (
            Sites.from_features(values.files.features(sites))
            if isinstance(sites, str)
            else Sites(POINTS if sites is None else sites)
        )
        field = values.read(given, "key", Rule(dimension)).at(sites)
        return np.broadcast_to(field.mean(*instants(between)), len(sites))

    return work_out


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("20 ft", LENGTH, 6.096),
        ("1 year", TIME, 365.25),
        ("271 gallon/day", FLOW, 271 * 0.003785411784),
        ("1 acre-ft/year", FLOW, 43560 * 0.3048**3 / 365.25),
        ("2 cfs", FLOW, 2 * 0.3048**3 * 86400),
        ("100 gpm", FLOW, 100 * 0.003785411784 * 1440),
        ("3 ML/d", FLOW, 3000),
        ("3 Ml/d", FLOW, 3000),
        ("1 m³/s", FLOW, 86400),
        ("1e-5 m s-1", VELOCITY, 0.864),
        ("5 mm per day", VELOCITY, 0.005),
        ("1e-4 1/ft", PER_LENGTH, 1e-4 / 0.3048),
        ("1e-4 / ft", PER_LENGTH, 1e-4 / 0.3048),
    ],
)
def test_quantity(value, text, dimension, expected):
    assert value(text, dimension) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("top - 4 + x / 5", [18, 21, 30]),
        ("-2 ** 2 + min(x, y, 12)", [6, 8, 1]),
        ("where(10 < x <= 25, sqrt(x), abs(-y))", [10, 5, 5]),
        ("log10(x * y) * (y == 10) + log(exp(1))", [3, 1, 1]),
        ("2 * twice", [40, 100, 280]),
    ],
)
def test_formula(value, formula, expected):
    assert value(formula, fields={"twice": "2 * x"}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("20 day", "measures time"),
        ("20 frobs", "not a known unit"),
        ("tpo - 4", "Did you mean 'top'"),
        ("x ^ 2", "for powers"),
        ("__import__('os').getcwd()", "cannot hold"),
        ("x.real", "cannot hold"),
        ("(x", "brackets"),
        ("log(10 - x)", "finite number"),
        ("sqrt(20 - x)", "x = 25.0"),
        ("9 ** 9 ** 9 ** 9", "finite number"),
        ("circle", "depends on itself"),
        ("top - speed", "measures length/time"),
        ("1e999 m", "not a quantity"),
        ("dem.tif", "no file 'dem.tif'"),
        ({"monthly": [1, 2]}, "at least 12"),
        ({"series": "s.csv", "colum": "q"}, "Did you mean 'column'"),
        ({"column": "width"}, "no feature here"),
        (True, "not a value"),
    ],
)
def test_bad_value(value, given, words):
    with pytest.raises(InputError, match=words):
        value(given, fields={"circle": "1 + round_", "round_": "circle", "speed": "3 ft/day"})


def test_raster_is_bilinear(site, value):
    x, y = np.meshgrid(np.arange(5, 80, 10), np.arange(35, 0, -10))
    raster = write_raster(site.folder / "r.tif", x * y + 3, 0, 40, 10)
    assert value(raster) == pytest.approx(POINTS.prod(axis=1) + 3)
    assert value({"file": raster, "unit": "ft"}) == pytest.approx(
        0.3048 * (POINTS.prod(axis=1) + 3)
    )


def test_no_data_is_never_a_number(site, value):
    raster = write_raster(
        site.folder / "r.tif", [[7, 7, 7, -9999, -9999, -9999]] * 2, 0, 20, 10, nodata=-9999
    )
    assert value(raster, sites=np.array([[31.0, 10]])) == pytest.approx(7)
    for x in (50.0, 70.0):
        with pytest.raises(InputError, match=rf"x = {x}.*r\.tif has no data"):
            value(raster, sites=np.array([[x, 10]]))
    assert value({"file": raster, "fill": "nearest"}) == pytest.approx(7)
    assert value({"file": raster, "fill": 2}) == pytest.approx([7, 7, 2])


def test_rasters_and_features_are_reprojected(site, value):
    points = np.array([[600_000.0, 4_300_000], [620_000, 4_310_000]])
    longitude, latitude = pyproj.Transformer.from_crs(26910, 4269, always_xy=True).transform(
        *points.T
    )
    cells = np.tile(-123 + 0.1 * (np.arange(20) + 0.5), (20, 1))
    raster = write_raster(site.folder / "r.tif", cells, -123, 40, 0.1, "EPSG:4269")
    assert value(raster, sites=points, crs="EPSG:26910") == pytest.approx(longitude, abs=1e-9)
    wells = write_features(
        site.folder / "w.geojson", shapely.points(longitude, latitude), "EPSG:4269"
    )
    assert value("x", sites=wells, crs="EPSG:26910") == pytest.approx(points[:, 0], abs=1e-3)


def test_domain_in_degrees_is_solved_in_its_utm_zone(site):
    outline = shapely.box(-121.9, 38.8, -121.88, 38.81)
    report = site.case({"crs": None, "mesh.domain": site.shapes(outline), "mesh.size": 200}).mesh()
    assert report["crs"] == "EPSG:32610"
    assert report["area"] == pytest.approx(
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0], rel=1e-3
    )


def test_zones(site, value):
    zones = site.shapes([shapely.box(0, 0, 20, 20), shapely.box(20, 0, 50, 20)], k=[1, 2])
    assert value({"file": zones, "column": "k", "default": 5}) == pytest.approx([1, 2, 5])
    assert value({"file": zones, "column": "K", "fill": "nearest"}) == pytest.approx([1, 2, 2])
    with pytest.raises(InputError, match=r"x = 70.*no polygon"):
        value({"file": zones, "column": "k"})


def test_points(site, value):
    form = {"file": site.table("x,y,z\n0,0,0\n100,0,100\n0,100,200"), "column": "z"}
    assert value(form) == pytest.approx([30, 55, 80])
    assert value(form | {"method": "nearest"}) == pytest.approx([0, 0, 100])
    weights = 1 / np.array([200, 8200, 8200])
    assert value(form | {"method": "idw"})[0] == pytest.approx(
        weights @ [0, 100, 200] / weights.sum()
    )
    in_a_row = site.table("x,y,z\n0,0,0\n100,0,10")
    assert value({"file": in_a_row, "column": "z"}) == pytest.approx([1, 2.5, 7])


def test_series_keeps_volumes_even_in_a_product(site, value):
    table = site.table("date,a,b [cm]\n2021-01-01,1,100\n2021-01-11,3,200\n2021-02-20,5,0")
    fields = {name: {"series": table, "column": name} for name in "ab"}
    assert value("a", fields=fields) == pytest.approx((10 + 120 + 45) / 59)
    assert value("a * b", fields=fields) == pytest.approx((10 + 240) / 59)


def test_series_by_key_and_rating(site, value):
    sites = site.table("name,x,y\nUpper Creek,0,0\n7,1,1")
    flows = {
        "series": site.table("date,7,upper creek\n2021-01-01,30,5\n2021-02-01,30,5"),
        "key": "name",
    }
    assert value(flows, sites=sites) == pytest.approx([5, 30])
    rating = site.table("flow,depth [cm]\n0,0\n10,100\n20,150")
    assert value(flows | {"rating": rating}, sites=sites) == pytest.approx([0.5, 2])


def test_amounts_per_month_follow_the_calendar(site, value):
    series = {
        "series": site.table("date,rain [mm/month]\n2021-01-01,62\n2021-02-01,56"),
        "column": "rain",
    }
    for given in (
        series,
        {"monthly": [62, 56] * 6, "unit": "MM/Month"},
        {"monthly": [0, "56 mm/month"] * 6},
    ):
        assert value(given, VELOCITY, ("2021-02-01", "2021-03-01")) == pytest.approx(0.002)
    assert value({"monthly": [1, 60] * 6}) == pytest.approx((31 + 60 * 28) / 59)


DAYS = [f"{day},1" for day in np.arange("2021-01-01", "2021-03-01", dtype="datetime64[D]")]


@pytest.mark.parametrize(
    ("rows", "words", "filled"),
    [
        (DAYS[:20] + DAYS[22:], "row 22 follows a gap from 2021-01-21 to 2021-01-23", 57),
        ([*DAYS[:5], "2021-01-06,", *DAYS[6:]], "row 7, column 'q' is blank", 58),
        (DAYS[:-3], "covers 2021-01-01 to 2021-02-26", 56),
        (DAYS[1:], "covers 2021-01-02", 58),
    ],
)
def test_incomplete_series_needs_a_fill(site, value, rows, words, filled):
    form = {"series": site.table("\n".join(["date,q", *rows])), "column": "q"}
    with pytest.raises(InputError, match=words):
        value("2 * q", fields={"q": form})
    assert value(form | {"fill": 0}) == pytest.approx(filled / 59)
    assert value(form | {"fill": "previous"}) == pytest.approx(1)


def test_linear_fill_and_a_code_for_missing(site, value):
    table = site.table("date,q\n2021-01-01,0\n2021-01-11,-99\n2021-02-10,8")
    form = {"series": table, "column": "q", "missing": -99, "fill": "linear"}
    assert value(form, between=("2021-01-11", "2021-01-12")) == pytest.approx(2)


def test_repeated_date(site, value):
    with pytest.raises(InputError, match="row 3: 2021-01-01 appears twice"):
        value({"series": site.table("date,q\n2021-01-01,0\n2021-01-01,1"), "column": "q"})


@pytest.mark.parametrize(
    ("start", "period", "inner"),
    [
        ("2020-01-31", "month", ["2020-02-29", "2020-03-31"]),
        ("2020-01-01", "40 day", ["2020-02-10", "2020-03-21"]),
        ("2018-03-01", "year", ["2019-03-01", "2020-03-01"]),
        ("2020-04-14", "12 hour", ["2020-04-14T12:00:00"]),
        ("2020-01-01", ["2020-01-01", "2020-02-02"], ["2020-02-02"]),
    ],
)
def test_periods(start, period, inner):
    time = schema.TimeKeys(start=start, end="2020-04-15", period=period, steps=3, multiplier=2)
    schedule = make_schedule(time, Units())
    assert list(map(iso, schedule.edges)) == [start, *inner, "2020-04-15"]
    steps = np.diff(schedule.step_edges(0))
    assert steps / steps.sum() == pytest.approx([1 / 7, 2 / 7, 4 / 7])


def test_water_year_is_named_after_its_end():
    times = instants(["2000-09-30", "2000-10-01", "2001-01-01"])
    assert list(water_year(times, 10)) == [2000, 2001, 2001]
    assert list(water_year(times, 1)) == [2000, 2000, 2001]


def test_a_folder_may_have_any_name(tmp_path):
    """GDAL and netCDF take some of these characters for parts of an address."""
    folder = shutil.copytree(REFERENCE / "valley", tmp_path / "río #1; 50% [a]!b.zip")
    results = Case.load(folder).with_changes({"time": None, "report": False}).run()
    assert (results.export("geopackage") / "results.gpkg").is_file()
    assert (results.export("geotiff") / "heads.tif").is_file()
    with results.heads as data:
        assert np.isfinite(data.head_layer_1).all()


def test_a_space_between_thousands_is_no_product(value):
    assert value("2 500 m3/day", FLOW)[0] == pytest.approx(2500)
    with pytest.raises(InputError):
        value("2 50 m3/day", FLOW)


def test_missing_rows_are_interpolated_as_blanks_are(site, value):
    days = [f"2021-01-{day:02},{day}" for day in (*range(1, 10), 21)]
    form = {"series": site.table("\n".join(["date,h", *days])), "column": "h", "fill": "linear"}
    assert value(form, between=("2021-01-15", "2021-01-16"))[0] == pytest.approx(15)


def test_each_name_in_a_long_table_keeps_its_own_dates(site, value):
    rows = "date,name,h\n2021-01-01,a,1\n2021-03-01,a,2\n2021-01-01,b,3\n2021-01-30,b,3"
    form = {"series": site.table(rows), "column": "h", "key": "name", "fill": 0}
    wells = site.table("name,x,y\na,1,1\nb,2,2")
    assert value(form, sites=wells) == pytest.approx([1, 3 * 58 / 59])


@pytest.mark.parametrize(
    ("rows", "keys", "doubt"),
    [
        ("2020-12-15,1\n2021-01-15,2\n2021-02-15,3", {"unit": "mm/month"}, "date it on the first"),
        ("2021-01-01,1\n2021-01-02,2\n2021-01-03,2\n2021-02-01,3", {"fill": 0}, "one day only"),
    ],
)
def test_rows_that_hold_longer_than_was_meant_are_reported(site, rows, keys, doubt):
    site.transient(**TIME_SECTION, head=10)
    site.add("rain", "flux", rate={"series": site.table("date,r\n" + rows), "column": "r"} | keys)
    assert doubt in site.case().check()[0]


def test_a_rasters_own_unit_is_used_unless_another_is_given(site, value):
    name = write_raster(site.folder / "dem.tif", [[100, 100]], 0, 50, 50)
    with rasterio.open(site.folder / name, "r+") as raster:
        raster.units = ["ft"]
    assert value(name) == pytest.approx(30.48)
    assert value({"file": name, "unit": "m"}) == pytest.approx(100)
