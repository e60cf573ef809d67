"""Reading agencies' downloads and NetCDF grids. The small files written here are invented."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from builders import net, write_raster

from valleyflow import InputError
from valleyflow.common.calendar import iso
from valleyflow.readers.table_files import read_table
from valleyflow.readers.tables import TableConventions

AREA = 400_000  # The area of the test site, in m2.
CFS = 0.3048**3 * 86_400  # One cubic foot per second, in m3/day.


@pytest.fixture
def days(site):
    """Return the test site, set to run for two daily periods."""
    site.transient("2020-01-01", "2020-01-03", "day", head=10)
    return site


def volumes(site, content, key="rate", **form):
    """Run with a download as the series of a flux boundary, and return each period's inflow."""
    (site.folder / "download.txt").write_text(content)
    site.settings["boundary"] = [
        {"name": "in", "type": "flux", key: {"series": "download.txt", **form}}
    ]
    return net(site.run(), "in")


def test_cimis_states_its_unit(days):
    content = (
        "Stn Id,Stn Name,Date,Jul,ETo (in),qc,Precip (in),qc\n"
        "9,Farm,1/13/2019,13,0.1, ,0,Y\n"
        "9,Farm,1/1/2020,1,0.1, ,1.0,Y\n"
        "9,Farm,1/2/2020,2,0.2,R,0, \n   \n"
    )
    assert volumes(days, content, column="ETo") == pytest.approx([0.00254 * AREA, 0.00508 * AREA])
    assert volumes(days, content, column="Precip (in)", unit="inch/day")[0] == pytest.approx(
        0.0254 * AREA
    )


def test_noaa_states_no_unit_and_marks_gaps_with_a_number(days):
    content = "STATION,DATE,PRCP\nUS1,20200101,25\nUS1,20200102,-9999\n"
    with pytest.raises(InputError, match=r"does not state its unit.*0.1 mm/day"):
        volumes(days, content, column="PRCP")
    with pytest.raises(InputError, match="row 3, column 'PRCP' is blank"):
        volumes(days, content, column="PRCP", unit="0.1 mm/day")
    assert volumes(days, content, column="PRCP", unit="0.1 mm/day", fill=0) == pytest.approx(
        [1000, 0]
    )


def test_usgs_daily_flows_of_several_sites(days):
    def site(number, series, *flows):
        rows = [f"USGS\t{number}\t2020-01-0{day}\t{flow}\tA" for day, flow in enumerate(flows, 1)]
        header = f"agency_cd\tsite_no\tdatetime\t{series}_00060_00003\t{series}_00060_00003_cd"
        return "\n".join(
            ["# A comment, with a comma", "#", header, "5s\t15s\t20d\t14n\t10s", *rows, ""]
        )

    content = site("011", 7, 2, "Ice") + site("012", 8, 3, 4)
    assert volumes(days, content, "total", column="flow", where={"name": "012"}) == pytest.approx(
        [3 * CFS, 4 * CFS]
    )
    assert volumes(
        days, content, "total", column="flow", where={"name": "011"}, fill=0
    ) == pytest.approx([2 * CFS, 0])
    with pytest.raises(InputError, match=r"appears twice.*where"):
        volumes(days, content, "total", column="flow")
    gates = days.table("name,x,y\n012,100,100\n011,500,100")
    days.settings["boundary"][0] |= {"geometry": gates}
    assert net(
        days.run({"boundary.in.total.key": "name", "boundary.in.total.fill": 0}), "in"
    ) == pytest.approx([5 * CFS, 4 * CFS])


def test_usgs_json(days):
    values = [
        {"value": v, "dateTime": f"2020-01-0{d}T00:00:00.000"}
        for d, v in ((1, "5"), (2, "-999999"))
    ]
    series = {
        "name": "USGS:011:00060:00003",
        "sourceInfo": {"geoLocation": {"geogLocation": {"latitude": 40, "longitude": -120}}},
        "variable": {"noDataValue": -999999.0},
        "values": [{"value": values}],
    }
    content = json.dumps({"value": {"timeSeries": [series]}})
    assert volumes(days, content, "total", column="flow", fill="previous") == pytest.approx(5 * CFS)
    with pytest.raises(InputError, match="not whole"):
        volumes(days, content[:-9], "total", column="flow")


def test_measured_levels_from_dwr_and_the_usgs(days):
    dwr = days.table("""
        SITE_CODE,MSMT_DATE,WSE,GSE_WSE,x,y
        W1,2020-01-02,30,5,100,100
        W1,2020-01-01,40,5,100,100
    """)
    with pytest.raises(InputError, match="does not state its unit"):
        days.run({"observations": {"wells": dwr, "heads": dwr}})
    results = days.run({"observations": {"wells": dwr, "heads": {"file": dwr, "unit": "ft"}}})
    assert results.residuals.measured.to_numpy() == pytest.approx([9.144, 12.192])
    usgs = days.table(
        "agency_cd\tsite_no\tlev_dt\tlev_va\tsl_lev_va\n5s\t15s\t10d\t12s\t12s\nUSGS\tW1\t2020-01-02\t10"
    )
    results = days.run({"observations": {"wells": dwr, "heads": usgs}})
    assert results.residuals.measured[0] == pytest.approx(20 - 3.048)


def test_a_unit_in_round_brackets_is_heeded(days):
    content = "date,Flow (cfs),Site (A)\n2020-01-01,1,2\n2020-01-02,2,2\n"
    for column in ("flow", "Flow (cfs)"):
        assert volumes(days, content, "total", column=column) == pytest.approx([CFS, 2 * CFS])
    assert volumes(days, content, "total", column="Site (A)") == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "column", "rows", "date", "value", "unit"),
    [
        ("eto_daily_225.csv", "eto", 1579, "2015-04-19", 4.92, "mm/day"),
        ("cimis_davis_monthly.csv", "eto", 471, "1982-07-01", 83.07, "mm/month"),
        ("death_valley_2021_full.csv", "precipitation", 365, "2021-01-01", 0, "?"),
        ("Seattle2014.csv", "prcp", 365, "2014-01-01", 0, "?"),
        ("waterservices_gwlevels.txt", "lev_va", 1, "2016-10-26", 28.33, "ft"),
        ("waterservices_peaks.txt", "flow", 20, "2000-03-22", 3640, "cfs"),
        ("waterservices_dv.txt", "flow", 4, "2020-02-14", 466, "cfs"),
        ("gwl.csv", "head", 1581, "2020-07-02", -25.2, "?"),
    ],
)
def test_real_downloads(data, name, column, rows, date, value, unit):
    table = read_table(data / "agency_formats" / name, name, TableConventions())
    found = iso(table.times()[0]), table.numbers(column)[0], table.unit(column)
    assert (len(table), *found) == (rows, date, value, unit)


def write_rain_grid(site, values, axes, units="mm/day", **more):
    coords = {"time": pd.date_range("2019-12-31", periods=4), **axes}
    data = xarray.Dataset({"rain": (list(coords), values, {"units": units})}, coords).assign(**more)
    data.to_netcdf(site.folder / "rain.nc")
    return "rain.nc"


def test_netcdf_with_time(days):
    """Rain that rises to the east and from day to day, stored with y descending."""
    x = np.arange(-100, 1200, 200)
    y = np.arange(500, -200, -200)
    values = np.arange(4)[:, None, None] * (1 + x / 1000) * np.ones((len(y), 1))
    days.add("rain", "flux", rate=write_rain_grid(days, values, {"y": y, "x": x}))
    assert net(days.run(), "rain") == pytest.approx([600, 1200])
    values[:, :, 3:5] = np.nan
    write_rain_grid(days, values, {"y": y, "x": x}, other=lambda data: data.rain)
    with pytest.raises(InputError, match=r"variables 'rain', 'other'"):
        days.run()
    form = {"file": "rain.nc", "variable": "rain"}
    with pytest.raises(InputError, match=r"no value on 2020-01-01 at x = .*rain.nc has no data"):
        days.run({"boundary.rain.rate": form})
    assert net(
        days.run({"boundary.rain.rate": form | {"fill": "nearest"}}), "rain"
    ) == pytest.approx([600, 1200], rel=0.02)
    with pytest.raises(InputError, match=r"rain.nc covers 2019-12-31 to 2020-01-04"):
        days.run({"boundary.rain.rate": form, "time.end": "2020-01-09"})


def test_netcdf_in_degrees_east_drives_the_root_zone(district):
    district.settings["crs"] = "EPSG:32610"
    coords = {
        "time": pd.date_range("2021-01-01", periods=2, freq="MS"),
        "lat": [-1, 1],
        "lon": [230, 234],
    }
    rain = (list(coords), np.array([100, 200])[:, None, None] * np.ones((2, 2)), {"units": "mm"})
    xarray.Dataset({"pr": rain}, coords).to_netcdf(district.folder / "pr.nc")
    with pytest.raises(InputError, match=r"pr.nc.*'mm' measures length"):
        district.run({"rootzone.precipitation": "pr.nc"})
    results = district.run({"rootzone.precipitation": {"file": "pr.nc", "unit": "mm/month"}})
    assert results.rootzone_budget.precipitation.to_numpy() == pytest.approx(
        [0.1 * AREA, 0.2 * AREA]
    )


def test_ascii_grids_and_undeclared_no_data(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    header = "ncols 4\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 400\n"
    (site.folder / "top.asc").write_text(header + "30 -9999 -9999 30\n")
    tiff = write_raster(site.folder / "top.tif", [[30, -32768, -32768, 30]], 0, 400, 400)
    for name in ("top.asc", tiff):
        with pytest.raises(InputError, match="has no data there"):
            site.run({"aquifer.top": name})
        with site.run({"aquifer.top": {"file": name, "fill": "nearest"}}).heads as data:
            assert data.top.values == pytest.approx(30)


def test_cimis_hours_end_at_their_times(days):
    hours = [f"6,2020-01-0{d},{h:02}00,{d * h}" for d in (1, 2) for h in range(1, 25)]
    content = "\n".join(["Stn Id,Date,Hour (PST),ETo (mm)", *hours])
    assert volumes(days, content, column="eto") == pytest.approx([0.3 * AREA, 0.6 * AREA])


def test_two_usgs_series_of_one_kind_stay_apart(days):
    header = "agency_cd\tsite_no\tdatetime\t7_00060_00003\t8_00060_00003\n5s\t9s\t9d\t9n\t9n\n"
    content = header + "".join(f"USGS\t1\t2020-01-0{day}\t1\t2\n" for day in (1, 2))
    assert volumes(days, content, "total", column="7_00060_00003") == pytest.approx(CFS)
    with pytest.raises(InputError, match="2 columns 'flow'"):
        volumes(days, content, "total", column="flow")


def test_a_monthly_grid_holds_for_its_month_and_one_elsewhere_is_reported(site):
    site.transient("2020-01-01", "2020-03-01", "month", head=10)
    times = pd.to_datetime(["2020-01-16", "2020-02-15", "2020-03-16"])
    cells = np.array([10.0, 20, 30])[:, None, None] * np.ones((2, 2))
    axes = {"time": times, "y": [0.0, 400], "x": [5000.0, 6000]}
    xarray.Dataset({"p": (list(axes), cells)}, axes).to_netcdf(site.folder / "p.nc")
    site.add("in", "flux", rate={"file": "p.nc", "unit": "mm/month", "fill": "nearest"})
    results = site.run()
    assert net(results, "in") == pytest.approx([0.01 * AREA, 0.02 * AREA])
    assert "no data at any place" in results.report["warnings"][0]
