"""Reading tables in the many encodings, layouts and formats in which people save them."""

import datetime

import openpyxl
import pytest

from valleyflow import InputError
from valleyflow.common.calendar import iso
from valleyflow.readers.table_files import read_table
from valleyflow.readers.tables import TableConventions

CLEAN = "date,name,flow [m3/s]\n2020-01-02,Río,1234.5\n2020-01-13,Sur,\n2020-02-01,Este,-0.25\n"


def read(tmp_path, content, **conventions):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, "t.csv", TableConventions(**conventions))


def assert_clean(table):
    """Check that a table holds the same data as CLEAN."""
    assert list(map(iso, table.times())) == ["2020-01-02", "2020-01-13", "2020-02-01"]
    assert list(table.labels("name")) == ["Río", "Sur", "Este"]
    assert table.numbers("flow") == pytest.approx([1234.5, float("nan"), -0.25], nan_ok=True)
    assert table.unit("flow") == "m3/s"


def with_dates(*dates):
    text = CLEAN
    for old, new in zip(("2020-01-02", "2020-01-13", "2020-02-01"), dates, strict=True):
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        CLEAN.encode() + bytes(100),
        "Año 2020\n".encode("cp1252") + CLEAN.encode(),
        CLEAN + "Total,,1234.25\n",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("Sur,", "Sur,NA"),
        CLEAN.replace("Sur,", "Sur"),
        CLEAN.replace("date,name,flow", "Date,NAME, Flow"),
        "Gauged flows, 2020\n\n" + CLEAN + ",,\n\n",
        "Gauged flows,,\n" + CLEAN.replace("\n", ",\n"),
        with_dates("2/1/2020", "13/1/2020", "1/2/2020"),
        with_dates("01/02/20", "01/13/20", "02/01/20"),
        with_dates("2-Jan-2020", "13 January 2020", '"Feb 1, 2020"'),
        with_dates("2020-01-0\u0662", "2020-01-\uff113", "2020-02-01"),
        with_dates("20200102", "2020/1/13 0:00", "2020-02-01T00:00:00Z"),
    ],
)
def test_saved_another_way(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "name", "flow [m3/s]"])
    for month, day, name, flow in (
        (1, 2, "Río", 1234.5),
        (1, 13, "Sur", None),
        (2, 1, "Este", -0.25),
    ):
        book.active.append([datetime.date(2020, month, day), name, flow])
    book.save(tmp_path / "t.xlsx")
    assert_clean(read_table(tmp_path / "t.xlsx", "t.xlsx", TableConventions()))


def test_doubt_about_day_and_month_is_never_guessed(tmp_path):
    content = "date,q\n01/02/2020,1\n01/03/2020,1\n"
    with pytest.raises(InputError, match=r"row 2.*day_first"):
        read(tmp_path, content).times()
    assert iso(read(tmp_path, content, day_first=True).times()[0]) == "2020-02-01"
    assert iso(read(tmp_path, content, day_first=False).times()[0]) == "2020-01-02"


def test_doubt_about_the_decimal_mark_is_never_guessed(tmp_path):
    content = "name;q\na;1,250\nb;3\n"
    with pytest.raises(InputError, match=r"row 2.*1250 or 1\.25.*decimal"):
        read(tmp_path, content).numbers("q")
    assert read(tmp_path, content, decimal=",").numbers("q")[0] == 1.25
    assert read(tmp_path, content + "c;0,5\n").numbers("q")[0] == 1.25


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("-0.25", "abc"), "row 4, column 'flow': 'abc' is not a number"),
        (CLEAN.replace("1234.5", "1,234.5"), "row 2 has 4 cells"),
        (CLEAN.replace("01-13", "02-30"), "row 3, column 'date': '2020-02-30' is not a date"),
        (CLEAN.replace("flow", "flows"), "no column 'flow'. Did you mean 'flows'"),
        ("", "no rows"),
    ],
)
def test_problem_names_its_row(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        assert_clean(read(tmp_path, content))


def test_two_digit_years_stay_together(tmp_path):
    times = read(tmp_path, "date,q\n01-Oct-48,1\n01-Oct-51,1\n01-Oct-03,1\n01-Oct-80,1\n").times()
    assert [iso(time)[:4] for time in times] == ["1948", "1951", "2003", "1980"]


def test_a_well_may_be_named_total(tmp_path):
    table = read(tmp_path, "name,pumping\nShell,10\nEsso,20\nTotal,25\n")
    assert list(table.labels("name")) == ["Shell", "Esso", "Total"]


@pytest.mark.parametrize("comment", ["# meter replaced", "#new", "# 2020-01-05,Old,900"])
def test_a_comment_among_the_rows_is_left_out(tmp_path, comment):
    assert_clean(read(tmp_path, CLEAN.replace("2020-01-13", f"{comment}\n2020-01-13")))


def test_a_name_may_begin_like_a_comment(tmp_path):
    table = read(tmp_path, "Wells, metered\nname,q\n#1,5\n# 2,6\n# old,900\nA,7\n")
    assert list(table.labels("name")) == ["#1", "# 2", "A"]


@pytest.mark.parametrize("unit", ["AFY", "m3 s-1", "m3/día"])
def test_any_rate_in_round_brackets_is_a_unit(tmp_path, unit):
    table = read(tmp_path, f"q ({unit}),head (north)\n1,2\n")
    assert (table.unit("q"), table.unit("head (north)")) == (unit, None)


def test_names_prove_no_decimal_mark_but_numbers_do(tmp_path):
    with pytest.raises(InputError, match="may mean"):
        read(tmp_path, "name;q\n3.1;1.250\n3.2;800\n").numbers("q")
    assert read(tmp_path, "x,q\n3.1,1.250\n", decimal=",").numbers("q") == [1.25]


def test_a_workbooks_numbers_are_as_stored_on_the_sheet_that_shows(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rate in ((book.active, 1), (book.create_sheet(), 12.125)):
        sheet.append(["name", "q"])
        sheet.append(["w", rate])
    book.worksheets[0].sheet_state = "hidden"
    book.active = 1
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", "t", TableConventions(",")).numbers("q") == [12.125]
