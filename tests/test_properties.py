"""Seeded property tests. Set VALLEYFLOW_EXAMPLES to a large number to fuzz at length."""

import contextlib
import csv
import datetime
import io
import os

import numpy as np
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from valleyflow import InputError
from valleyflow.case import schema
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.reader import ValueReader
from valleyflow.case.values.sites import Sites
from valleyflow.common.calendar import STEADY_SPAN, iso
from valleyflow.mesh.cleaning import Refinement, clean
from valleyflow.mesh.generate import triangulate
from valleyflow.readers.table_files import read_table
from valleyflow.readers.tables import TableConventions

EXAMPLES = int(os.environ.get("VALLEYFLOW_EXAMPLES", 100))
seeded = settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def read(folder, content, **conventions):
    (folder / "t.csv").write_bytes(content)
    return read_table(folder / "t.csv", "t.csv", TableConventions(**conventions))


ROWS = st.lists(
    st.tuples(
        st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
        st.from_regex(r"[A-Za-zé][A-Za-zéñ,; \"'.-]{0,9}[a-z]", fullmatch=True),
        st.none() | st.integers(-9_000_000, 10**10).map(lambda n: n / 1000),
    ),
    min_size=1,
    max_size=6,
)
DATES = {
    "%Y-%m-%d": None,
    "%d/%m/%Y": True,
    "%m/%d/%Y": False,
    "%d.%m.%Y": True,
    "%d %b %Y": None,
    "%Y%m%d": None,
    "%B %d, %Y": None,
}


@seeded
@given(
    rows=ROWS,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    number=st.sampled_from([".3f", ",.3f", ".12g", ".10e"]),
    date=st.sampled_from(list(DATES)),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(
        st.sampled_from([[], ["Flows at the weir"], ["", "", ""], ["Flows, 2020", "", ""]]),
        max_size=2,
    ),
    header=st.sampled_from([["date", "name", "flow"], ["Date", " NAME", "Flow "]]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    told=st.booleans(),
)
def test_a_table_is_read_rightly_or_its_doubt_is_named(
    folder, rows, encoding, delimiter, decimal, number, date, ending, titles, header, quoting, told
):
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")
    cells = [
        [d.strftime(date), n, "" if v is None else format(v, number).translate(marks)]
        for d, n, v in rows
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
        [*titles, header, *cells, []]
    )
    # Untold, a point is a decimal point where the table's separator is no semicolon.
    told |= decimal == "," and delimiter != ";" and number != ".3f"
    conventions = {"decimal": decimal, "day_first": DATES[date]} if told else {}
    table = read(folder, text.getvalue().encode(encoding), **conventions)
    assert list(table.labels("name")) == [name for _, name, _ in rows]
    try:
        assert table.numbers("flow") == pytest.approx(
            [np.nan if v is None else v for *_, v in rows], nan_ok=True
        )
        assert list(map(iso, table.times())) == [d.isoformat() for d, *_ in rows]
    except InputError as error:
        assert not told
        assert "under [tables]" in str(error)


SCRAPS = [
    "date",
    "name",
    "flow",
    "flow [m]",
    "(cfs)",
    ",",
    ";",
    "\t",
    "\n",
    "\r",
    '"',
    "1",
    "0",
    "99999999999999999999",
    ".",
    "-",
    "/",
    ":",
    " ",
    "e",
    "e999",
    "%",
    "2020",
    "13",
    "Jan",
    "T",
    "PM",
    "#",
    "\x00",
    "sep=",
    "5s",
    "٣",
    "²",
    "agency_cd\tsite_no",
    "STATION,DATE,PRCP",
    "NaN",
    "{",
    '"timeSeries"',
]


@seeded
@given(
    st.sampled_from(
        [
            b"",
            b"date,name,flow\n",
            b"date;flow\n2020-01-",
            b"date,flow\n2020-01-01 ",
            b"\xff\xfe",
            b"PK",
        ]
    ),
    st.binary(max_size=40)
    | st.lists(st.sampled_from(SCRAPS), max_size=30).map(lambda s: "".join(s).encode()),
)
def test_any_bytes_give_a_table_or_a_fault(folder, start, rest):
    with contextlib.suppress(InputError):
        table = read(folder, start + rest)
        for column in table.columns:
            with contextlib.suppress(InputError):
                assert not np.isinf(table.numbers(column)).any()
        assert np.isfinite(table.times()).all()


def evaluate(folder, text):
    reader = ValueReader(CaseFiles(schema.Settings(crs="local"), folder), STEADY_SPAN)
    value = reader.read(text, "key", None, reader.base_scope({}))
    return value.at(Sites(np.array([[3.0, -0.5]]))).mean(0, 1)[0]


def grown(parts):
    """Each part is a formula and its value at x = 3, y = -0.5."""
    rules = {
        "({} + {})": np.add,
        "({}-{})": np.subtract,
        "({} * {})": np.multiply,
        "min({}, {})": min,
        "max({},{})": max,
        "({} <= {})": np.less_equal,
        "({} / (1 + abs({})))": lambda a, b: a / (1 + abs(b)),
        "where({}, {}, 2)": lambda a, b: b if a else 2,
        "(-{} - -{})": lambda a, b: b - a,
    }
    pairs = st.tuples(st.sampled_from(list(rules)), parts, parts)
    return pairs.map(
        lambda p: (p[0].format(p[1][0], p[2][0]), float(rules[p[0]](p[1][1], p[2][1])))
    )


LEAVES = st.sampled_from([("x", 3.0), ("y", -0.5)]) | st.floats(0, 1e6).map(lambda v: (repr(v), v))


@seeded
@given(st.recursive(LEAVES, grown, max_leaves=12))
def test_a_formula_has_the_value_of_its_arithmetic(folder, formula):
    assert evaluate(folder, formula[0]) == pytest.approx(formula[1], rel=1e-12)


WORDS = (
    f"x|top|1|{'9' * 400}|1e999|0.5|0x|1j|_|+|-|*|**|/|//|(|)|,| |<|==|min|where|log| and | not |"
    " if |m|ft|day|^|%|'|[|]|.|:|=|\0|\n|\\|²|True|lambda|\ud800|.tif|0 |degC|per"
).split("|")


@seeded
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=14).map("".join))
def test_any_text_gives_a_number_or_a_fault(folder, text):
    with contextlib.suppress(InputError):
        assert isinstance(evaluate(folder, text), float)


@pytest.mark.parametrize("seed", range(max(EXAMPLES // 12, 1)))
def test_any_outline_and_lines_give_good_triangles(seed):
    """Ragged or stair-stepped land, with holes, an island, and rivers cut into jittered pieces."""
    random = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    waves = sum(
        random.normal(0, 250 / k) * np.sin(k * angle + random.uniform(0, 7)) for k in range(2, 40)
    )
    ring = np.maximum(2000 + waves, 300)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    land = shapely.make_valid(
        shapely.Polygon(ring if seed % 2 else np.round(ring / 30) * 30),
        method="structure",
        keep_collapsed=False,
    )
    holes = shapely.buffer(
        shapely.points(random.uniform(-2000, 2000, (12, 2))), 10 ** random.uniform(-1, 2.4, 12)
    )
    domain = land.difference(shapely.union_all(holes)).union(
        shapely.Point(3500, 0).buffer(random.uniform(5, 400))
    )
    walks = np.cumsum(
        random.normal(random.normal(0, 25, (5, 1, 2)), 40, (5, 80, 2)), axis=1
    ) + random.uniform(-1500, 1500, (5, 1, 2))
    paths = np.vstack(
        [
            *(np.stack([w[:-1], w[1:]], axis=1) for w in walks),
            np.stack([ring[:60], ring[1:61]], axis=1),
        ]
    )
    pieces = shapely.linestrings(
        paths + random.normal(0, 10 ** random.uniform(-3, 0.5), paths.shape)
    )
    size = random.uniform(150, 600)
    mesh = triangulate(
        clean(domain, [Refinement(pieces, size / random.uniform(1.5, 5))], size, 0.2)
    )
    quality = mesh.quality()
    assert quality["area"] == pytest.approx(domain.area, rel=0.01)
    assert quality["min_angle"] >= 10
    assert quality["share_under_25_degrees"] < 0.01
