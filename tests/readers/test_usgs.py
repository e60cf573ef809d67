"""The USGS's codes, datums, clocks and Water Data API. The downloads here are invented."""

import json

import pandas as pd
import pytest
from builders import net

from valleyflow import InputError

CFS = 0.3048**3 * 86_400  # One cubic foot per second, in m3/day.
API_HEADER = (
    "monitoring_location_id,parameter_code,statistic_id,time,value,unit_of_measure,qualifier"
)


def rdb(header, *rows):
    widths = ",".join(["9s"] * (header.count(",") + 3))
    lines = [f"agency_cd,site_no,{header}", widths, *(f"USGS,11519500,{row}" for row in rows)]
    return "\n".join(lines).replace(",", "\t")


def api_csv(*rows):
    return "\n".join([API_HEADER, *(f"USGS-11519500,{row}" for row in rows)])


def api_json(*rows):
    header, *lines = (line.split(",") for line in api_csv(*rows).splitlines())
    records = ({k: v or None for k, v in zip(header, line, strict=True)} for line in lines)
    return json.dumps({"features": [{"geometry": None, "properties": each} for each in records]})


def waterml(*entries):
    series = {
        "name": "USGS:11519500:00060:00003",
        "sourceInfo": {"geoLocation": {"geogLocation": {"latitude": 40, "longitude": -120}}},
        "variable": {"noDataValue": -999999.0},
        "values": [
            {"value": [{"dateTime": d, "value": v, "qualifiers": q} for d, v, q in entries]}
        ],
    }
    return json.dumps({"value": {"timeSeries": [series]}})


def flows(site, content, start="2020-01-01", **form):
    """Run two days with a download as an inflow, and return each day's mean in cfs."""
    site.transient(start, str(pd.Timestamp(start) + pd.Timedelta(days=2)), "day", head=10)
    (site.folder / "usgs.txt").write_text(content)
    total = {"series": "usgs.txt", "column": "flow"} | form
    site.settings["boundary"] = [{"name": "in", "type": "flux", "total": total}]
    return net(site.run(), "in") / CFS


def measured(site, content, **form):
    site.transient("2020-01-01", "2020-01-03", "day", head=10)
    (site.folder / "usgs.txt").write_text(content)
    wells = site.table("name,x,y\n11519500,100,100")
    results = site.run({"observations": {"wells": wells, "heads": {"file": "usgs.txt", **form}}})
    return results.residuals.measured.to_numpy()


@pytest.mark.parametrize("download", [api_csv, api_json])
def test_the_api_gives_each_row_its_unit(site, download):
    rows = [f"00060,00003,2020-01-0{day},{day},ft^3/s," for day in (2, 1)]
    assert flows(site, download(*rows), column="value") == pytest.approx([1, 2])
    rows.append("00065,00003,2020-01-01,7,ft,")
    assert flows(site, download(*rows), where={"name": "11519500"}) == pytest.approx([1, 2])
    with pytest.raises(InputError, match="parameter_code"):
        flows(site, download(*rows), column="value")
    with pytest.raises(InputError, match="statistic_id"):
        flows(site, download(*rows, "00060,00001,2020-01-01,9,ft^3/s,"))


@pytest.mark.parametrize(
    "content",
    [
        rdb("datetime,1_00060_00003", "2020-01-01,3", "2020-01-02,Dry"),
        rdb("datetime,1_00060_00003", "2020-01-01,3", "2020-01-02,Zfl").replace("\t", ","),
        rdb("datetime,1_00060,1_00060_cd", "2020-01-01,3,A", "2020-01-02,,P:ZFl"),
        waterml(("2020-01-01", "3", ["A"]), ("2020-01-02", "-999999", ["P", "Dry"])),
        api_json("00060,00003,2020-01-01,3,ft^3/s,", "00060,00003,2020-01-02,,ft^3/s,['DRY']"),
    ],
)
def test_a_dry_channel_has_no_flow(site, content):
    assert flows(site, content, fill="previous") == pytest.approx([3, 0])
    site.settings["tables"] = {"missing": ["Dry", "ZFl"]}
    assert flows(site, content, fill="previous") == pytest.approx([3, 3])


def test_a_dry_well_has_no_level(site):
    content = rdb("datetime,1_72019_00003", "2020-01-01,10", "2020-01-02,Dry")
    assert measured(site, content) == pytest.approx([20 - 3.048])


@pytest.mark.parametrize("has_offsets", [False, True])
@pytest.mark.parametrize(
    ("start", "end", "means"),
    [
        # The flow is 24 cfs in the hour that the clock calls 00:00 on the second day. In autumn
        # that is 23:00 of the first day by standard time.
        ("2020-10-31", "2020-11-02", [1, 0]),
        ("2020-03-07", "2020-03-09", [0, 1]),
    ],
)
def test_a_change_of_the_clocks(site, start, end, means, has_offsets):
    hours = pd.date_range(start, end, freq="h", tz="America/Los_Angeles", inclusive="left")
    values = {hour: 24 * (index == 24) for index, hour in enumerate(hours)}
    content = rdb(
        "datetime,tz_cd,1_00060", *(f"{t:%Y-%m-%d %H:%M,%Z},{q}" for t, q in values.items())
    )
    if has_offsets:
        content = waterml(*((t.isoformat("T", "milliseconds"), q, []) for t, q in values.items()))
    assert flows(site, content, start) == pytest.approx(means)


def test_daily_rows_keep_their_dates_through_a_change_of_the_clocks(site):
    content = waterml(("2020-11-01T00:00-07:00", 1, []), ("2020-11-02T00:00-08:00", 2, []))
    assert flows(site, content, "2020-11-01") == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("content", "key"),
    [
        (
            rdb(
                "lev_dt,lev_va,sl_lev_va,sl_datum_cd",
                "2020-01-02,,47,NGVD29",
                "2020-01-02,,50,NAVD88",
                "2020-01-02,15,,",
            ),
            "sl_datum_cd",
        ),
        (
            api_csv(
                "62610,,2020-01-02,47,ft,", "62611,,2020-01-02,50,ft,", "72019,,2020-01-02,15,ft,"
            ),
            "vertical_datum",
        ),
    ],
)
def test_one_visit_above_two_datums(site, content, key):
    with pytest.raises(InputError, match=f"NAVD88.*NGVD29.*{key}"):
        measured(site, content)
    assert measured(site, content, where={key: ["NAVD88", ""]}) == pytest.approx([15.24])
