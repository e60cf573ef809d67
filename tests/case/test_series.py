"""What the rows of a time series stand for. Volumes are worked out by hand, for 2020."""

import numpy as np
import pandas as pd
import pytest

from valleyflow import InputError
from valleyflow.boundaries.registry import case_schema
from valleyflow.boundaries.streams.gauges import read_gauges
from valleyflow.case.files import CaseFiles
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Rule, Sites
from valleyflow.common.calendar import STEADY_SPAN, instants, iso
from valleyflow.common.units import DAY, FLOW, LENGTH, VELOCITY
from valleyflow.readers.dates import parse_dates

EDGES = instants(np.arange("2020-01", "2020-08", dtype="datetime64[M]"))
DAYS = np.array([31, 29, 31, 30, 31, 30])
MONTHLY_A = " ".join(f"A,2020-0{month}-01,10" for month in range(1, 7))
MONTH_ENDS = ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30", "2020-05-31", "2020-06-30"]
LONG = {"key": "name", "column": "q"}


class Reader:
    """Reads tables, whose rows are set apart by spaces, for the wells A and B."""

    def __init__(self, site):
        self.site = site
        self.wells = site.table("name,x,y\nA,1,1\nB,2,2")

    def table(self, rows):
        return self.site.table(rows.replace(" ", "\n").replace("~", " "))

    def start(self, span=(EDGES[0], EDGES[-1]), **settings):
        self.files = CaseFiles(case_schema()(**self.site.settings | settings), self.site.folder)
        self.values = CaseValues(self.files, span)

    def field(self, given, dimension=FLOW, wells=None, key="boundary.w.pumping"):
        sites = Sites.from_features(self.files.features(wells or self.wells))
        return self.values.read(given, key, Rule(dimension)).at(sites)

    def volumes(self, rows, dimension=FLOW, **keys):
        """The last well's volume in each month from January to June."""
        self.start()
        form = {"series": self.table(rows)} | (keys if "key" in keys else {"column": "q"} | keys)
        return self.field(form, dimension).means(EDGES)[:, -1] * DAYS

    @property
    def said(self):
        return "\n".join(self.files.warnings)


@pytest.fixture
def read(site):
    return Reader(site)


@pytest.mark.parametrize("fill", ["previous", "linear"])
@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ("name,date,q A,2020-01-01,1 B,2020-03-11,2", LONG),
        ("date,A,B 2020-01-01,1, 2020-03-11,1,2", {"key": "name"}),
        ("date,q 2020-03-11,2 2020-04-20,2", {}),
    ],
)
def test_a_flow_is_zero_before_its_first_row_and_a_level_is_not(read, rows, keys, fill):
    late = [0, 0, 42, 60, 62, 60]
    assert read.volumes(rows, fill=fill, **keys) == pytest.approx(late)
    assert "zero before its first row" in read.said
    assert read.volumes(rows, fill=fill, before=0, **keys) == pytest.approx(late)
    assert not read.said
    assert read.volumes(rows, fill=fill, before="first", **keys) == pytest.approx(2 * DAYS)
    assert read.volumes(rows, LENGTH, fill=fill, **keys) == pytest.approx(2 * DAYS)
    assert not read.said


def test_only_a_name_may_start_late_without_a_fill(read):
    rows = f"name,date,q {MONTHLY_A} B,2020-05-01,1 B,2020-06-01,2"
    assert read.volumes(rows, **LONG) == pytest.approx([0, 0, 0, 0, 31, 60])
    with pytest.raises(InputError, match="covers 2020-05-01"):
        read.volumes(rows, where={"name": "B"})
    assert read.volumes(rows, where={"name": "B"}, before=1)[0] == pytest.approx(31)


def test_a_measured_flow_whose_first_value_is_missing_has_started(read):
    rows = "date,q 2020-01-01, 2020-02-01,3"
    assert read.volumes(rows, fill="linear") == pytest.approx(3 * DAYS)


def test_a_steady_mean_counts_the_time_before_a_late_start(read):
    read.start(STEADY_SPAN)
    table = read.table(f"name,date,q {MONTHLY_A} B,2020-05-01,182 B,2020-06-01,182")
    field = read.field({"series": table, "fill": "previous"} | LONG)
    assert field.mean(*STEADY_SPAN) == pytest.approx([10, 61])


def test_a_product_needs_a_unit_only_if_flows_and_levels_would_differ(read):
    late = {"series": read.table("date,q 2020-02-01,1 2020-03-01,1"), "column": "q"}
    late["fill"] = "previous"
    read.start(fields={"q": late})
    assert read.field("q").means(EDGES)[0] == 0
    with pytest.raises(InputError, match="Give its unit"):
        read.field("2 * q")
    for unit, january in (("m3/day", 0), ("-", 2)):
        read.start(fields={"q": late | {"unit": unit}})
        assert read.field("2 * q").means(EDGES)[0] == pytest.approx(january)


@pytest.mark.parametrize(
    ("rows", "keys", "volumes"),
    [
        (
            f"name,date,q[m3/month] {MONTHLY_A} B,2020-02-01,5 B,2020-05-01,7",
            LONG,
            [0, 5, 0, 0, 7, 0],
        ),
        (f"name,date,q {MONTHLY_A} B,2020-02-01,1 B,2020-05-01,2", LONG, [0, 29, 0, 0, 62, 0]),
        (f"name,date,q {MONTHLY_A} B,2020-03-01,1", LONG, [0, 0, 31, 0, 0, 0]),
        ("date,q[m3/month] 2020-02-01,5 2020-05-01,7", {}, [0, 5, 0, 0, 7, 0]),
        ("date,q[m3/month] 2020-02-29,5 2020-05-31,7", {}, [0, 5, 0, 0, 7, 0]),
        ("date,q[m3/year] 2018-01-01,9 2019-01-01,9 2022-01-01,9", {}, [0] * 6),
        ("date,q 2020-01-05,1 2020-01-06,2 2020-03-01,4 2020-03-02,8", {}, [3, 0, 12, 0, 0, 0]),
    ],
)
def test_sparse_rows_stand_for_one_interval_each(read, rows, keys, volumes):
    assert read.volumes(rows, fill=0, **keys) == pytest.approx(volumes)
    assert len(read.files.warnings) == 1


@pytest.mark.parametrize(
    ("rows", "keys", "volumes"),
    [
        ("date,q 2020-02-01,1 2020-05-01,0", {"fill": 0}, [0, 29, 31, 30, 0, 0]),
        ("date,q[m3/month] 2020-02-01,5 2020-05-01,0", {"fill": 0}, [0, 5, 5, 5, 0, 0]),
        ("date,q[m3/month] 2020-01-01,5 2020-05-01,7", {"fill": "previous"}, [5, 5, 5, 5, 7, 7]),
        ("date,q[m3/month] 2020-01-01,5 2020-05-01,7", {}, [5, 5, 5, 5, 7, 7]),
        ("date,q 2020-01-31,1 2020-04-30,0", {"fill": 0}, [1, 29, 31, 29, 0, 0]),
        (f"name,date,q {MONTHLY_A} B,2020-01-01,1 B,2021-01-01,2", LONG | {"fill": 0}, DAYS),
    ],
)
def test_a_list_of_changes_holds_from_row_to_row(read, rows, keys, volumes):
    assert read.volumes(rows, **keys) == pytest.approx(volumes)
    assert not read.said


def test_rows_that_can_be_read_two_ways_are_refused_until_a_key_settles_it(read):
    rows = "date,q 2020-01-01,1 2020-02-01,1 2020-06-01,2"
    with pytest.raises(InputError, match='holds = "month"'):
        read.volumes(rows, fill=0)
    assert read.volumes(rows, fill=0, holds="month") == pytest.approx([31, 29, 0, 0, 0, 60])
    assert read.volumes(rows, fill=0, holds="until next") == pytest.approx([31, 29, 31, 30, 31, 60])
    assert not read.said
    with pytest.raises(InputError, match='holds = "month"'):
        read.volumes(f"name,date,q[m3/month] {MONTHLY_A} B,2020-01-01,5 B,2020-06-01,7", **LONG)
    with pytest.raises(InputError, match='holds = "month"'):
        read.volumes(f"name,date,q {MONTHLY_A} B,2020-02-01,5 B,2020-06-01,7", **LONG)
    with pytest.raises(InputError, match='holds = "day"'):
        read.volumes("date,q[mm/day] 2020-01-05,9 2020-02-17,3 2020-05-02,4", VELOCITY, fill=0)
    with pytest.raises(InputError, match="not a length of time"):
        read.volumes(rows, holds="ever")


@pytest.mark.parametrize(
    ("rows", "keys", "volumes"),
    [
        ("date,end_date,q 2020-01-01,2020-01-15,1 2020-03-05,2020-03-05,2", {}, [15, 0, 2]),
        ("date,end_date,q 2020-01-01,2020-01-15,1", {"holds": "until end"}, [14, 0, 0]),
        ("date,end_date,q 2020-01-01,2020-01-15,1", {"fill": "previous"}, [15, 0, 0]),
        ("From,To,q 2020-01-01,2020-01-15,1 2020-01-15,2020-02-10,2", {}, [48, 18, 0]),
        ("Start~Date,End~Date,q 2020-02-01,2020-03-01,1", {}, [0, 29, 0]),
        ("start,end,q 2020-01-01~06:00,2020-01-02~18:00,2", {}, [3, 0, 0]),
        ("start,end,q 2020-01-01,2020-01-02~24:00,1", {}, [2, 0, 0]),
        ("start,end,q 25/01/2020,03/02/2020,1", {}, [7, 3, 0]),
        ("name,date,end,q A,2020-01-01,2020-01-09,5 B,2020-02-20,,1", LONG, [0, 10, 31]),
        ("date,end,q 2020-01-01,2020-01-09,1 2020-04-01,,1", {"holds": "until next"}, DAYS[:3]),
        ("date,start_date,end_date,q 2019-05-05,2020-02-01,2020-02-09,1", {}, [0, 9, 0]),
        ("date,to,q 2020-01-01,canal,1 2020-04-01,canal,1", {}, DAYS[:3]),
    ],
)
def test_rows_with_their_own_ends(read, rows, keys, volumes):
    assert read.volumes(rows, **keys)[:3] == pytest.approx(volumes)


@pytest.mark.parametrize(
    ("rows", "dimension", "words"),
    [
        ("2020-01-01,2020-03-01,1 2020-02-01,2020-09-01,1", FLOW, "row 3 starts on 2020-02-01"),
        ("2020-01-01,2019-03-01,1", FLOW, "before the row's start"),
        ("2020-01-01,soon,1", FLOW, "not a date"),
        ("2020-01-01,2020-01-09,1 2020-02-01,2020-09-09,1", LENGTH, "gap from 2020-01-10"),
    ],
)
def test_bad_ends(read, rows, dimension, words):
    with pytest.raises(InputError, match=words):
        read.volumes(f"date,end_date,q {rows}", dimension)


@pytest.mark.parametrize("clock", ["", "~24:00", "_24:00", "~23:59:59"])
def test_a_row_stamped_at_the_end_of_a_month_belongs_to_it(read, clock):
    rows = " ".join(f"{date}{clock},{n}" for n, date in enumerate(MONTH_ENDS, 1))
    assert read.volumes(f"date,q[m3/month] {rows}") == pytest.approx([1, 2, 3, 4, 5, 6])
    assert 'stamp = "start"' in read.said
    assert read.volumes(f"date,q {rows}", stamp="end") == pytest.approx(np.arange(1, 7) * DAYS)
    assert not read.said
    assert read.volumes(f"date,q {rows}") == pytest.approx(np.arange(1, 7) * DAYS)


def test_levels_and_stated_starts_hold_from_the_end_of_a_month(read):
    rows = "date,q 2019-12-31,0 " + " ".join(f"{d},{n}" for n, d in enumerate(MONTH_ENDS, 1))
    assert read.volumes(rows, LENGTH)[:2] == pytest.approx([1, 30])
    assert read.volumes(rows, stamp="start")[:2] == pytest.approx([1, 30])
    assert not read.said


@pytest.mark.parametrize(
    ("rows", "keys", "volumes"),
    [
        ("date,q[m3/year] 2019-12-31,0 2020-12-31,365.25", {}, DAYS),
        ("date,q[m3/year] 2020-09-30,365.25", {}, DAYS),
        ("date,q[m3/year] 2020-03-31,365.25 2021-03-31,0", {}, [31, 29, 31, 0, 0, 0]),
        ("date,q 2020-03-31,1 2020-06-30,0 2020-09-30,5", {}, [31, 29, 31, 0, 0, 0]),
        ("date,q[m3/month] 2020-01-31,1 2020-02-28,2 2020-03-31,3", {}, [1, 2, 3, 0, 0, 0]),
        ("date,q 2020-01-30~24:00,1 2020-01-31~24:00,2 2020-02-01~24:00,4", {}, [3, 4, 0, 0, 0, 0]),
        (
            "date,q 2020-01-31~23:00,24 2020-01-31~24:00,48 2020-02-01~01:00,96",
            {},
            [3, 4, 0, 0, 0, 0],
        ),
        ("date,q 2020-02-01,1 2020-03-01,2", {"stamp": "end"}, [31, 58, 0, 0, 0, 0]),
        (
            f"name,date,q[m3/month] {MONTHLY_A} B,2020-01-31,1 B,2020-02-29,2",
            LONG,
            [1, 2, 0, 0, 0, 0],
        ),
    ],
)
def test_other_intervals_that_are_stamped_at_their_ends(read, rows, keys, volumes):
    assert read.volumes(rows, fill=0, **keys) == pytest.approx(volumes)


def test_irregular_ends_of_months_need_a_stamp(read):
    with pytest.raises(InputError, match='stamp = "end"'):
        read.volumes("date,q 2019-12-31,1 2020-02-29,2 2020-07-31,3")


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (
            "name,date,q A,2020-01-01,1 B,2020-01-01,1 C,2020-01-01,1 D,2020-01-01,0",
            LONG,
        ),
        ("date,A,B,C,D,total,notes 2020-01-01,1,1,1,0,3,new", {"key": "name"}),
    ],
)
def test_flows_that_no_feature_takes_are_reported(read, rows, keys):
    form = {"series": read.table(rows), "fill": "previous"} | keys
    read.start()
    read.field(form, LENGTH)
    assert not read.said
    read.field(form)
    assert "flows for 'C', which no feature" in read.said
    read.field(form, wells=read.site.table("name,x,y\nc,3,3"))
    assert not read.said


def test_features_that_are_left_out_on_purpose_are_not_reported(read):
    chosen = {"file": read.wells, "where": {"name": "A"}}
    read.site.add("w", "well", geometry=chosen)
    read.start()
    table = read.table("date,A,B 2020-01-01,1,1 2021-01-01,1,1")
    read.field({"series": table, "key": "name"}, wells=chosen)
    assert not read.said


@pytest.mark.parametrize(
    ("rows", "keys"),
    [(f"name,date,q {MONTHLY_A}", LONG), ("date,A 2020-01-01,1 2021-01-01,1", {"key": "name"})],
)
def test_a_feature_that_the_table_lacks_has_no_flow_if_there_is_a_fill(read, rows, keys):
    for fill in (0, "previous"):
        assert not read.volumes(rows, fill=fill, **keys).any()
        assert "nothing for 'B'" in read.said
    for dimension, fill in ((FLOW, None), (LENGTH, 0)):
        with pytest.raises(InputError, match="'B'"):
            read.volumes(rows, dimension, fill=fill, **keys)
    with pytest.raises(InputError, match="'A'"):
        read.volumes(rows.replace("A", "Z"), fill=0, **keys)


def test_rows_of_several_wells_need_a_key(read):
    with pytest.raises(InputError, match='key = "name"'):
        read.volumes("name,date,q A,2020-01-01,1 B,2020-04-01,2")


@pytest.mark.parametrize(
    ("rows", "keys", "means"),
    [
        ("name,date,flow B,2020-01-31,1 B,2020-02-29,2 B,2020-03-31,3", {}, [1, 2, 3]),
        ("name,date,flow[m3/month] B,2020-01-01,31 B,2020-03-01,62", {}, [1, np.nan, 2]),
        (f"name,date,flow {MONTHLY_A} B,2020-01-01,1 B,2020-03-01,2", {}, [1, np.nan, 2]),
        ("name,start,end,flow B,2020-02-01,2020-02-29,4", {}, [np.nan, 4, np.nan]),
        ("name,date,flow B,2020-02-01,1 B,2020-03-01,2", {"stamp": "end"}, [1, 2, np.nan]),
    ],
)
def test_measured_flows_are_timed_alike_but_never_taken_as_zero(read, rows, keys, means):
    read.start(observations={"gauges": read.wells, "flows": {"file": read.table(rows)} | keys})
    gauges = read_gauges(read.values)
    found = [gauges.mean_measured(1, *EDGES[month : month + 2]) for month in range(3)]
    assert found == pytest.approx(means, nan_ok=True)


def dates(*cells):
    return parse_dates(pd.Series(cells), None, str)


@pytest.mark.parametrize(
    ("cell", "date"),
    [
        ("43831", "2020-01-01"),
        ("43861.0", "2020-01-31"),
        ("43831,75", "2020-01-01T18:00:00"),
        ("43831.0416667", "2020-01-01T01:00:00"),
        ("31JAN2020 2400", "2020-02-01"),
        ("31 Jan 2020, 24:00", "2020-02-01"),
        ("01/31/2020_24:00", "2020-02-01"),
        ("Jan 10 2020", "2020-01-10"),
    ],
)
def test_dates_of_excel_and_of_other_models(cell, date):
    assert iso(instants(dates(cell))[0]) == date


def test_years_and_elapsed_times_are_not_serial_dates():
    for cells in (["2019", "2020"], ["0", "10000"], ["600", "36000"], ["202001"]):
        with pytest.raises(InputError, match="not a date"):
            dates(*cells)
    assert np.diff(instants(dates("9990", "10021"))) == 31 * DAY


@pytest.mark.parametrize("key", ["boundary.b.conductance", "rootzone.reference_et"])
def test_some_keys_with_the_dimension_of_a_flow_are_never_zero(read, key):
    read.start()
    late = {"series": read.table("date,q 2020-03-01,2"), "column": "q", "fill": "previous"}
    assert read.field(late, VELOCITY, key=key).means(EDGES) == pytest.approx(2)


def test_a_spare_rain_gauge_is_not_reported_but_a_spare_flux_is(read):
    read.start()
    form = {"series": read.table("date,A,B,C 2020-01-01,1,1,1"), "key": "name", "fill": "previous"}
    read.field(form, VELOCITY, key="rootzone.precipitation")
    assert not read.said
    read.field(form, VELOCITY, key="boundary.recharge.rate")
    assert "'C'" in read.said
