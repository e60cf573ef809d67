"""What NetCDF files say of their units, times, valid numbers and coordinate systems."""

import netCDF4
import numpy as np
import pyproj
import pytest
import shapely
from builders import net, write_features

from valleyflow import InputError
from valleyflow.case import schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Sites
from valleyflow.case.values.reader import ValueReader
from valleyflow.common.calendar import STEADY_SPAN, instants
from valleyflow.common.units import LENGTH, VELOCITY, parse_unit
from valleyflow.readers.cf import plain_unit

DAYS = "days since 2020-01-01"
HOURS = "hours since 2020-01-01"
ERA5 = {"units": "m", "GRIB_stepType": "accum"}
PLANE = {"y": ([0, 400], {}), "x": ([0, 1000], {})}


class Grids:
    """Writes grid.nc, and reads it as a case in metres and days does."""

    def __init__(self, folder):
        self.folder = folder
        self.warnings = []

    def write(
        self, values, times=None, *, axes=PLANE, time=None, bounds=None, mapping=None, **said
    ):
        """The values are stored as given. With `times`, each fills one slice."""
        values = np.asarray(values)
        if times is not None:
            axes = {"time": (times, {"units": DAYS} | (time or {}))} | axes
            values = values.reshape(-1, 1, 1) if values.ndim == 1 else values
        with netCDF4.Dataset(self.folder / "grid.nc", "w") as file:
            for name, (numbers, attributes) in axes.items():
                file.createDimension(name, len(numbers))
                file.createVariable(name, "f8", name)[:] = numbers
                file[name].setncatts(attributes)
            if bounds is not None:
                file.createDimension("side", 2)
                file.createVariable("bounds", "f8", ("time", "side"))[:] = bounds
                file["time"].bounds = "bounds"
            if mapping:
                file.createVariable("crs", "i4").setncatts(mapping)
                said["grid_mapping"] = "crs"
            grid = file.createVariable("v", values.dtype, tuple(axes))
            grid[:] = np.broadcast_to(values, grid.shape)
            grid.setncatts({"units": "mm/day"} | said)

    def field(self, span, dimension, keys, crs="local", point=(500, 200)):
        files = CaseFiles(schema.Settings(crs=crs), self.folder)
        self.warnings = files.warnings
        value = ValueReader(files, span).read({"file": "grid.nc", **keys}, "key", dimension, {})
        return value.at(Sites(np.array([point], float)))

    def depths(self, *dates, dimension=VELOCITY, **keys):
        """The millimetres between each pair of dates."""
        edges = instants(list(dates))
        field = self.field((edges[0], edges[-1]), dimension, keys)
        return pytest.approx(field.means(edges)[:, 0] * np.diff(edges) / 86.4, abs=1e-6)

    def height(self, crs="local", point=(500, 200), **keys):
        return self.field(STEADY_SPAN, LENGTH, keys, crs, point).mean(*STEADY_SPAN)[0]

    def said(self, words):
        return any(words in warning for warning in self.warnings)


@pytest.fixture
def grids(tmp_path):
    return Grids(tmp_path)


@pytest.mark.parametrize(
    ("unit", "same"),
    [
        *((unit, "mm/s") for unit in ("kg m-2 s-1", "kg m**-2 s**-1", "kg/m2/s", "kg/m^2/s")),
        *((unit, "mm/s") for unit in ("kg.m-2.s-1", "Kg m^{-2} s^{-1}", "kg m-2s-1", "mm H2O/s")),
        ("kg/(m2 s)", "mm/s"),
        ("kg m⁻² s⁻¹", "mm/s"),
        ("kg m-2 month-1", "mm/month"),
        ("g m-2 d-1", "0.001 mm/day"),
        ("m of water equivalent", "m"),
        ("m a.s.l.", "m"),
        ("meters above sea level", "m"),
        ("mm/3hr", "8 mm/day"),
        ("0.1 mm/day", "0.1 mm/day"),
        ("US_survey_foot", f"{1200 / 3937} m"),
    ],
)
def test_units(unit, same):
    found, wanted = parse_unit(plain_unit(unit)), parse_unit(same)
    assert found.size == pytest.approx(wanted.size, rel=1e-9, abs=0)
    assert found[1:] == wanted[1:]


def test_a_mass_flux_recharges_a_case(site, grids):
    grids.write(np.full(3, 2 / 86400), [0.5, 1.5, 2.5], units="kg m-2 s-1")
    site.transient("2020-01-01", "2020-01-03", "day", 10)
    site.add("rain", "flux", rate="grid.nc")
    results = site.run()
    assert net(results, "rain") == pytest.approx([800, 800])
    assert results.report["warnings"] == []


def test_totals_are_spread_over_their_intervals(grids):
    grids.write([31.0, 58, 93], [15, 45, 75], units="kg m-2", cell_methods="area: mean time: sum")
    assert grids.depths("2020-01-01", "2020-02-01", "2020-02-02", "2020-04-01") == [31, 2, 149]
    assert grids.depths("2020-02-01", "2020-03-01", dimension=None) == [58]
    assert grids.depths("2020-03-01", "2020-05-01", fill=7) == [93 + 7 * 30 / 31]
    grids.write([1.0, 2], [15, 45], units="mm", cell_methods="time: sum within days time: mean")
    with pytest.raises(InputError, match="'mm' measures length"):
        grids.depths("2020-01-01", "2020-02-01")


def test_a_slice_holds_only_within_its_bounds(grids):
    grids.write([1.0, 2], [182, 547], bounds=[[91, 274], [456, 639]])
    assert grids.depths("2020-01-01", "2021-01-01", "2022-01-01", fill=0) == [183, 366]
    assert grids.said("no slice holds from 2020-10-01 to 2021-04-01")
    with pytest.raises(InputError, match=r"gap from 2020-10-01 to 2021-04-01.*fill"):
        grids.depths("2020-04-01", "2021-10-01")
    assert grids.depths("2020-04-01", "2021-04-01", fill="previous") == [365]


def test_a_lone_slice_always_holds_unless_it_is_a_season(grids):
    grids.write([1.0], [182], bounds=[[91, 274]])
    assert grids.depths("2020-01-01", "2021-01-01", fill=0) == [183]
    grids.write([366.0], [182], bounds=[[0, 366]], units="mm", cell_methods="time: sum")
    assert grids.depths("2030-01-01", "2030-01-11") == [10]


@pytest.mark.parametrize("short", [1, 1 / 24, 1 / 86400])
def test_bounds_that_name_their_last_day_leave_no_gap(grids, short):
    grids.write([1.0, 2], [15, 45], bounds=[[0, 31 - short], [31, 60 - short]])
    assert grids.depths("2020-01-01", "2020-02-01", "2020-03-01") == [31, 58]


@pytest.mark.parametrize(
    ("keys", "gap"),
    [
        ({"fill": 0}, [0, 0]),
        ({"default": 0}, [0, 0]),
        ({"fill": 5}, [5, 5]),
        ({"fill": "0 mm/day"}, [0, 0]),
        ({"default": "1 inch/day"}, [25.4, 25.4]),
        ({"fill": "62 mm/month"}, [2, 2]),
        ({"fill": "previous"}, [2, 2]),
        ({"default": "linear"}, [4, 6]),
    ],
)
@pytest.mark.parametrize("missing", [True, False])
def test_days_stamped_at_noon_with_a_gap(grids, keys, gap, missing):
    values = np.array([1, 2, np.nan, np.nan, 8, 9])
    kept = ~np.isnan(values) if missing else slice(None)
    grids.write(values[kept], np.arange(6)[kept] + 0.5)
    days = [f"2020-01-0{day}" for day in range(1, 8)]
    assert grids.depths(*days, **keys) == [1, 2, *gap, 8, 9]
    assert grids.depths(*days[3:5], **keys) == gap[1:]


def test_gaps_need_a_fill_and_a_flow_is_zero_before_it_starts(grids):
    grids.write([1.0, 2, 3, 4], [0.5, 1.5, 3.5, 4.5])
    for keys in ({}, {"fill": "nearest"}):
        with pytest.raises(InputError, match=r"gap from 2020-01-03 to 2020-01-04.*fill = 0"):
            grids.depths("2020-01-01", "2020-01-06", **keys)
    assert grids.depths("2019-12-01", "2020-01-01", "2020-01-08", fill="previous") == [0, 20]
    assert grids.depths("2021-01-01", "2021-01-03", fill="linear") == [8]
    assert grids.depths("2020-01-01", "2020-01-02", fill=0, stamp="start") == [0.5]


def test_totals_belong_to_the_month_or_year_of_their_stamp(grids):
    grids.write([10.0, 20], [30, 59], units="mm/month")
    assert grids.depths("2020-01-01", "2020-02-01", "2020-03-01") == [10, 20]
    assert grids.said("whole month")
    grids.write([10.0, 20, 30], [152, 182, 517], units="mm/month")
    assert grids.depths("2020-01-01", "2021-01-01", "2022-01-01", fill=0) == [30, 30]
    for stamps in ([365, 730], [183, 548.5]):
        grids.write([1.0, 2], stamps)
        assert grids.depths("2020-01-01", "2021-01-01", "2022-01-01") == [366, 730]
    grids.write([1.0, 2], [31, 60])
    assert grids.depths("2020-01-01", "2020-02-01", "2020-03-01", stamp="end") == [31, 58]


def test_hours_stamped_at_their_middles(grids):
    grids.write(np.repeat([1.0, 2], 24), np.arange(48) + 0.5, time={"units": HOURS})
    assert grids.depths("2020-01-01", "2020-01-02", "2020-01-03") == [1, 2]


def test_a_steady_case_takes_the_mean_of_the_record(grids):
    grids.write([1.0, 2, 5], [0.5, 1.5, 3.5])
    for fill, mean in ((0, 2), (4e-5, 2.00001), ("previous", 2.5)):
        field = grids.field(STEADY_SPAN, VELOCITY, {"fill": fill})
        assert field.mean(*STEADY_SPAN) == pytest.approx(mean / 1000)


def test_levels_hold_from_their_own_time(grids):
    grids.write([1.0, 2], [365, 730], units="m")
    span = instants(["2021-01-01", "2021-12-31"])
    assert grids.field(tuple(span), LENGTH, {}).mean(*span) == pytest.approx(1)


@pytest.mark.parametrize("keys", [{}, {"unit": "m/hour"}])
def test_the_hours_of_era5_end_at_their_stamps(grids, keys):
    rain = np.zeros(72)
    rain[[24, 25, 30]] = [0.001, 0.002, 0.004]
    grids.write(rain, np.arange(72), time={"units": HOURS}, **ERA5)
    assert grids.depths("2020-01-01", "2020-01-02", "2020-01-03", **keys) == [1, 6]
    assert grids.said("ends at its time")
    assert grids.depths("2020-01-01", "2020-01-02", "2020-01-03", stamp="start") == [0, 7]


def test_the_totals_of_era5_land_run_on_from_midnight(grids):
    totals = np.r_[5, np.arange(1, 25), np.minimum(np.arange(1, 25), 3)] / 1000
    grids.write(totals, np.arange(49), time={"units": HOURS}, **ERA5)
    assert grids.depths("2020-01-01", "2020-01-02", "2020-01-03") == [24, 3]
    assert grids.depths("2020-01-02", "2020-01-03") == [3]


def test_totals_of_unknown_hours_are_refused(grids):
    grids.write(np.ones(9), 6 * np.arange(9), time={"units": HOURS}, **ERA5)
    with pytest.raises(InputError, match="unit ="):
        grids.depths("2020-01-01", "2020-01-02")
    sums = {"time": {"units": HOURS}, "units": "mm", "cell_methods": "time: sum"}
    grids.write(np.arange(9.0), 6 * np.arange(9), **sums)
    with pytest.raises(InputError, match='stamp = "start" or "end"'):
        grids.depths("2020-01-01", "2020-01-02")
    assert grids.depths("2020-01-01", "2020-01-02", stamp="end") == [1 + 2 + 3 + 4]


@pytest.mark.parametrize("bounded", [True, False])
def test_a_calendar_with_no_leap_years_keeps_its_dates(grids, bounded):
    days = 70 * 365 + np.arange(57, 61)  # From 27 February 2020.
    time = {"units": "days since 1950-01-01", "calendar": "365_day"}
    bounds = np.column_stack([days, days + 1]) if bounded else None
    grids.write([1.0, 2, 3, 4], days + 0.5, time=time, bounds=bounds)
    dates = ["2020-02-27", "2020-02-28", "2020-02-29", "2020-03-01", "2020-03-02"]
    assert grids.depths(*dates) == [1, 2, 2, 3]
    assert grids.said("29 February")
    assert grids.depths(*dates, fill=0) == [1, 2, 0, 3]


def test_months_of_thirty_days_are_stretched(grids):
    grids.write(np.repeat([1.0, 2, 3], 30), np.arange(90) + 0.5, time={"calendar": "360_day"})
    months = ["2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01"]
    assert grids.depths(*months) == [31, 58, 93]
    assert grids.said("360_day")
    grids.write([1.0, 2, 3], [15, 45, 75], time={"calendar": "360_day"})
    assert grids.depths(*months) == [31, 58, 93]
    grids.write([1.0, 2, 3], [720.5, 721.5, 722.5], time={"units": "months since 1960-01-01"})
    assert grids.depths(*months) == [31, 58, 93]
    assert grids.warnings == []


@pytest.mark.parametrize(
    ("units", "first", "day"),
    [
        ("nanoseconds since 1970-01-01", 18262 * 86400e9, 86400e9),
        ("days since 20200101", 0, 1),
        ("Days since 2020/1/1", 0, 1),
        ("days since 2020-01-01T00:00:00Z", 0, 1),
        ("hours since 1800-1-1 00:00:0.0", (220 * 365 + 53) * 24, 24),
    ],
)
def test_ways_of_counting_time(grids, units, first, day):
    grids.write([1.0, 2], [first, first + day], time={"units": units})
    assert grids.depths("2020-01-01", "2020-01-02", "2020-01-03") == [1, 2]


def test_a_climatology_repeats(grids):
    grids.write(np.arange(12.0), 15 + 30.5 * np.arange(12), time={"climatology": "years"})
    assert grids.depths("2030-12-01", "2031-01-01", "2031-03-01") == [11 * 31, 28]


def test_a_third_axis_must_be_a_time(grids):
    grids.write([1.0, 2], [0, 1], time={"units": "m"})
    with pytest.raises(InputError, match=r"grid.nc: its dimension 'time' is not a time"):
        grids.depths("2020-01-01", "2020-01-02")


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        (np.float32([30, -999]), {"valid_min": 0.0}),
        (np.float32([30, 9999]), {"valid_range": [0, 30]}),
        (np.int16([200, 999]), {"scale_factor": 0.1, "add_offset": 10, "valid_max": np.int16(200)}),
        (np.int16([300, 999]), {"scale_factor": 0.1, "valid_range": [0.0, 30.0]}),
        (np.int16([-300, 5]), {"scale_factor": -0.1, "valid_max": np.int16(0)}),
        (np.int16([-300, 5]), {"scale_factor": -0.1, "valid_min": 0.0}),
        (np.int8([-106, -1]), {"scale_factor": 0.2, "_Unsigned": "true", "valid_max": np.int8(-6)}),
    ],
)
def test_numbers_outside_the_valid_range_are_blank(grids, stored, said):
    grids.write(stored, units="m", **said)
    assert grids.height() == pytest.approx(30)
    assert grids.said("valid range")


def test_the_nearest_cell_fills_a_blank_of_one_day(grids):
    values = np.array([[1, 1, 1], [np.nan, np.nan, 5], [2, 2, 2]])[:, None]
    grids.write(values, [0, 1, 2], axes=PLANE | {"x": ([0, 1000, 2000], {})})
    assert grids.depths("2020-01-01", "2020-01-04", fill="nearest") == [8]


def test_a_grid_need_not_be_interpolated(grids):
    grids.write([1.0, 3], units="m")
    assert grids.height(point=(400, 0), method="nearest") == 1


def test_a_rate_on_fine_cells_keeps_its_volume(site, grids):
    axes = {"y": (np.arange(395, 0, -10), {}), "x": (np.arange(5, 1000, 10), {})}
    rain = np.zeros((2, 40, 100))
    rain[:, 17, 33] = [1000, 3000]
    grids.write(rain, [0, 1], axes=axes)
    site.transient("2020-01-01", "2020-01-03", "day", 10)
    site.add("rain", "flux", rate="grid.nc")
    assert net(site.run(), "rain") == pytest.approx([100, 300])


def test_classes_are_not_interpolated(site, grids):
    grids.write([1.0, 3], units="1")
    site.add("west", "fixed_head", geometry=site.west, head=10)
    changes = {"fields": {"rock": "grid.nc"}, "aquifer.top": "20 + 5 * (rock == 3)"}
    with site.run(changes).heads as data:
        assert data.top.values[data.node_x.values > 501] == pytest.approx(25)
        assert data.top.values[data.node_x.values < 499] == pytest.approx(20)


UTM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -123.0,
    "scale_factor_at_central_meridian": 0.9996,
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 42.5,
    "grid_north_pole_longitude": 83.0,
}


@pytest.mark.parametrize(
    ("true", "mapping", "names", "unit", "per_unit"),
    [
        ("EPSG:32610", UTM | {"false_easting": 500.0}, "yx", "km", 1e-3),
        ("EPSG:32610", UTM | {"false_easting": 5e5}, "yx", "km", 1e-3),
        ("EPSG:32610", UTM | {"false_easting": 5e5 / 0.3048}, "yx", "ft", 1 / 0.3048),
        ("EPSG:32610", {"proj4": "+proj=utm +zone=10"}, "yx", "Meter", 1),
        ("EPSG:2226", None, "yx", "US_survey_foot", 1),
        ("EPSG:2226", None, "yx", "km", 1.2 / 3937),
        ("EPSG:4267", None, ("lat", "lon"), "degrees", 1),
        (pyproj.CRS.from_cf(POLE), POLE, ("rlat", "rlon"), "degrees", 1),
    ],
)
def test_grid_mappings(grids, true, mapping, names, unit, per_unit):
    """The grid rises from 0 to 100 across a few hundred metres around the point."""
    point = (600_000, 4_270_000)
    x, y = pyproj.Transformer.from_crs(32610, true, always_xy=True).transform(*point)
    around = np.array([-1, 1]) * (0.003 if unit == "degrees" else 300)
    axes = {
        n: ((c + around) * per_unit, {"units": unit}) for n, c in zip(names, (y, x), strict=True)
    }
    mapping = mapping or pyproj.CRS(true).to_cf()
    grids.write([[0.0, 50], [50, 100]], axes=axes, mapping=mapping, units="m")
    assert grids.height("EPSG:32610", point) == pytest.approx(50, abs=0.01)
    assert grids.warnings == []


def test_a_rotated_grid_needs_its_pole(grids):
    grids.write(1.0, axes={name: ([0, 1], {"units": "degrees"}) for name in ("rlat", "rlon")})
    with pytest.raises(InputError, match="rotated"):
        grids.height("EPSG:32610")


def test_a_grid_with_no_system_follows_a_domain_in_web_mercator(site, grids):
    del site.settings["crs"]
    box = shapely.box(-13_500_000, 4_700_000, -13_499_000, 4_700_400)
    site.settings["mesh"]["domain"] = write_features(site.folder / "d.geojson", box, "EPSG:3857")
    axes = {"y": ([4699, 4701], {"units": "km"}), "x": ([-13_500, -13_499], {"units": "km"})}
    grids.write([20.0, 30], axes=axes, units="m")
    site.add("leak", "general_head", head=10, resistance=100)
    with site.run({"aquifer.top": "grid.nc"}).heads as data:
        assert [data.top.min(), data.top.max()] == pytest.approx([20, 30])
