"""What a table says of itself: units, code pages, marks of no data and short names."""

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from builders import net

from valleyflow import InputError
from valleyflow.case.document import read_document
from valleyflow.common.units import parse_unit
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.readers.features import read_vector
from valleyflow.readers.table_files import read_table
from valleyflow.readers.tables import Table, TableConventions

CUBIC_FOOT = 0.3048**3


def read(tmp_path, content, **conventions):
    """Return a table, and the list to which it adds its warnings."""
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    warnings = []
    return read_table(
        path, "t.csv", TableConventions(**conventions, warn=warnings.append)
    ), warnings


def attributes(**columns):
    warnings = []
    conventions = TableConventions(warn=warnings.append)
    return Table("t.shp", pd.DataFrame(columns), conventions, row_word="feature"), warnings


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("Mft3", 1e6 * CUBIC_FOOT),
        ("Mft³", 1e6 * CUBIC_FOOT),
        ("kft^3", 1e3 * CUBIC_FOOT),
        ("Mm3", 1e6),
        ("Gm3", 1e9),
        ("km3", 1e9),
        ("hm3", 1e6),
        ("Mha", 1e10),
        ("Mm2", 1e6),
        ("Mlitres", 1e3),
        ("mL", 1e-6),
        ("kac-ft", 43_560e3 * CUBIC_FOOT),
        ("million m3", 1e6),
        ("Mm", 1e-3),
        ("Min", 60),
        ("cubic feet", CUBIC_FOOT),
    ],
)
def test_prefixes(unit, size):
    assert parse_unit(unit).size == pytest.approx(size)


@pytest.mark.parametrize("unit", ["mft3", "Mft", "md", "pm"])
def test_a_prefix_that_nobody_uses_is_refused(unit):
    with pytest.raises(InputError, match="not a known unit"):
        parse_unit(unit)


@pytest.mark.parametrize(
    "row",
    [",,cfs,ft", "yyyy-mm-dd,-,[cfs],(ft NAVD88)", "# units,,cfs,ft", "(date),text,cfs,ft amsl"],
)
def test_a_row_of_units(tmp_path, row):
    table, _ = read(tmp_path, f"date,name,flow,head\n{row}\n2020-01-01,A,1,2\n")
    assert (len(table), table.unit("flow"), table.unit("head")) == (1, "cfs", "ft")
    assert table.place(0) == "t.csv, row 3"


@pytest.mark.parametrize("row", ["W1,M", "W1,-", "2020-01-01,m"])
def test_a_row_of_data_is_not_taken_for_units(tmp_path, row):
    table, _ = read(tmp_path, f"name,head\n{row}\nW2,3\n")
    assert (len(table), table.unit("head")) == (2, None)


def test_two_units_for_a_column_are_refused(tmp_path):
    with pytest.raises(InputError, match="row 2 gives the unit ft"):
        read(tmp_path, "name,head [m]\n,ft\nA,3\n")


def test_a_column_of_units(tmp_path):
    content = "date,VALUE,UNITS\n2020-01-01,3,CFS\n"
    assert read(tmp_path, content)[0].unit("value") == "CFS"
    with pytest.raises(InputError, match="where"):
        read(tmp_path, content + "2020-01-02,3,FEET\n")[0].unit("value")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Скважина", "cp1251"), ("Πηγάδι", "cp1253"), ("井戸表", "shift_jis"), ("水井一号", "gbk")],
)
def test_another_script(tmp_path, name, encoding):
    content = f"name,q\n{name},1\n".encode(encoding)
    assert read(tmp_path, content, encoding=encoding)[0].labels("name") == [name]
    assert read(tmp_path, f"# encoding: {encoding}\n".encode() + content)[0].labels("name") == [
        name
    ]
    table, warnings = read(tmp_path, content)
    assert table.numbers("q") == [1]
    assert "encoding =" in warnings[0]
    with pytest.raises(InputError, match="encoding ="):
        table.labels("name")


@pytest.mark.parametrize("name", ["Łódź", "Dvořák", "Michał"])
def test_central_european_names_are_not_garbled_in_silence(tmp_path, name):
    assert "garbled" in read(tmp_path, f"name,q\n{name},1\n".encode("cp1250"))[1][0]


def test_western_text_raises_no_alarm(tmp_path):
    names = ["São João", "Größe", "Peñón N°1", "Þórsá", "m³/día", "Château-l'Évêque", "5 €", "µS"]
    table, warnings = read(tmp_path, "\n".join(["name", *names]).encode("cp1252"))
    assert (list(table.labels("name")), warnings) == (names, [])


def test_the_code_page_of_a_case(tmp_path):
    file = tmp_path / "case.toml"
    file.write_bytes('name = "Долина"\n'.encode("cp1251"))
    with pytest.raises(InputError, match="encoding ="):
        read_document(file)
    file.write_bytes('name = "Долина"\n[tables]\nencoding = "cp1251"\n'.encode("cp1251"))
    assert read_document(file)["name"] == "Долина"
    file.write_bytes('name = "a"  # Долина\n'.encode("cp1251"))
    assert read_document(file) == {"name": "a"}


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_a_shapefile_that_states_no_code_page(tmp_path, encoding):
    path = tmp_path / "w.shp"
    point = shapely.to_wkb([shapely.Point(0, 0)])
    options = {"geometry_type": "Point", "encoding": encoding, "crs": "EPSG:26910"}
    pyogrio.raw.write(path, point, [np.array(["Скважина"], object)], ["name"], **options)
    path.with_suffix(".cpg").unlink()
    assert read_vector(path, "w.shp", None, TableConventions(encoding="cp1251")).names == "Скважина"
    if encoding == "cp1251":
        with pytest.raises(InputError, match="encoding ="):
            read_vector(path, "w.shp", None, TableConventions()).table.labels("name")


@pytest.mark.parametrize(
    ("values", "is_suspected"),
    [
        ([4800, -9998], True),
        ([-500, -999], True),
        (np.array([3, -999.9], np.float32), True),
        ([3, -99], True),
        ([3, 9999], True),
        ([-1000, -999], False),
        ([-60, -99], False),
        ([5000, 9999], False),
    ],
)
def test_marks_that_nobody_declared(values, is_suspected):
    table, warnings = attributes(bed=values)
    assert table.numbers("bed") == pytest.approx(values)
    assert len(warnings) == is_suspected
    assert all("t.shp, feature 1, column 'bed'" in warning for warning in warnings)


def test_a_rasters_no_data_in_an_attribute_is_blank():
    assert np.isnan(attributes(bed=[-3.4028235e38])[0].numbers("bed"))


def test_declared_marks(site):
    site.transient("2020-01-01", "2020-01-03", "day", head=10)
    series = site.table("date,q\n2020-01-01,5\n2020-01-02,-999")
    site.add("in", "flux", total={"series": series, "column": "q", "fill": 0})
    for changes, second, count in [
        ({}, -999, 1),
        ({"tables.missing": []}, -999, 0),
        ({"tables.missing": [-999, "M"]}, 0, 0),
        ({"boundary.in.total.missing": -999}, 0, 0),
    ]:
        results = site.run(changes)
        assert net(results, "in") == pytest.approx([5, second])
        assert sum("mark of no data" in text for text in results.report["warnings"]) == count


def test_names_cut_to_ten_letters():
    table, warnings = attributes(SCREEN_BOT=[35.0], thickness_=[1.0], thicknes_1=[2.0])
    assert table.numbers("screen_bottom") == [35]
    assert len(warnings) == 1
    with pytest.raises(InputError, match="2 columns"):
        table.numbers("thickness_lower")
    assert not attributes(irrigation=[1], a_longer_name=[2])[0].has("irrigation_efficiency")


def test_missing_text_and_dates_are_written_blank(tmp_path):
    table = pd.DataFrame({"name": ["a", None], "date": pd.to_datetime([None, "2020-01-01"])})
    write_table(tmp_path / "t.csv", table.assign(note=None))
    assert (tmp_path / "t.csv").read_text() == "name,date,note\na,,\n,2020-01-01,\n"
