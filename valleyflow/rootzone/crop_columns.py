"""The columns of the tables of crops, calendars and soils, read in millimetres and days."""

from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case.columns import Choice, Number, look_up, read_columns, require
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.rules import Rule
from valleyflow.common.arrays import Integers
from valleyflow.common.errors import gather_all
from valleyflow.common.units import DAY, LENGTH, NUMBER, VELOCITY
from valleyflow.readers.tables import Table
from valleyflow.readers.text import MONTH_NUMBERS, canonical
from valleyflow.rootzone.balance.variables import KINDS

Columns = dict[str, np.ndarray]
Kinds = dict[str, Number | Choice]

GROUPS = ("a", "b", "c", "d")
_NO_YES = ("0", "1", "no", "yes", "false", "true", "auto")
_FRACTION = Rule(NUMBER, least=0, most=1)
_FACTOR = Rule(NUMBER, least=0)
_CURVE_NUMBER = Number(Rule(NUMBER, above=0, most=100), np.nan)
_RATE = Rule(VELOCITY, least=0)
_DEPTH = Rule(LENGTH, least=0)

CROP_COLUMNS: Kinds = {
    "kind": Choice(KINDS, "crop"),
    "curve_number": _CURVE_NUMBER,
    **{f"curve_number_{group}": _CURVE_NUMBER for group in GROUPS},
    "trigger_on": Choice(("start", "end"), "start"),
    "trigger_fraction": Number(_FRACTION, 0.5),
    "target_fraction": Number(Rule(NUMBER, above=0), 1.0),
    "min_perc_fraction": Number(_FRACTION, 0.0),
    "return_fraction": Number(_FRACTION, 0.0),
    "reuse_fraction": Number(_FRACTION, 0.0),
    "supply_factor": Number(_FACTOR, 1.0),
    "efficiency": Number(Rule(NUMBER, above=0, most=1), 1.0),
    "irrigated_fraction": Number(_FRACTION, 1.0),
}
CALENDAR_COLUMNS: Kinds = {
    "kc": Number(_FACTOR),
    "et": Number(_DEPTH, 0.0),
    "irrigate": Choice(_NO_YES, "auto"),
    "root_depth": Number(Rule(LENGTH, above=0)),
    "pond_depth": Number(Rule(LENGTH), 0.0),
    "pond_return": Number(_RATE, 0.0),
    "pond_reuse": Number(_RATE, 0.0),
    "decomposition": Number(_RATE, 0.0),
    "urban_use": Number(_DEPTH, 0.0),
}
SOIL_COLUMNS: Kinds = {
    "conductivity_law": Choice(("campbell", "van_genuchten"), "campbell"),
    "group": Choice((*GROUPS, "none"), "none"),
    "wilting_point": Number(_FRACTION),
    "field_capacity": Number(_FRACTION),
    "porosity": Number(_FRACTION),
    "pore_size_index": Number(Rule(NUMBER, above=0)),
    "ksat": Number(_RATE),
    "ponded_ksat": Number(_RATE, np.nan),
    "initial_water_content": Number(_FRACTION, np.nan),
}


def read_crops(files: CaseFiles, table: Table) -> Columns:
    columns = _read(files, table, CROP_COLUMNS)
    returned, reused = columns["return_fraction"], columns["reuse_fraction"]
    complaint = "needs reuse_fraction <= return_fraction < 1 + reuse_fraction. Correct them."
    require(table, (reused <= returned) & (returned - reused < 1), complaint)
    return columns


def read_soils(files: CaseFiles, table: Table) -> Columns:
    kinds = dict(SOIL_COLUMNS)
    if files.settings.rootzone and files.settings.rootzone.method == "monthly":
        kinds = _optional(kinds, np.nan, "porosity", "pore_size_index", "ksat")
    columns = _read(files, table, kinds)
    capacity, porosity = columns["field_capacity"], columns["porosity"]
    too_wet = (capacity > porosity) | (columns["initial_water_content"] > porosity)
    require(
        table,
        (columns["wilting_point"] < capacity) & ~too_wet,
        "needs wilting_point < field_capacity <= porosity, and no initial_water_content "
        "above porosity. Correct them.",
    )
    return columns


def read_calendar(files: CaseFiles, table: Table) -> Columns:
    """With `crop`, `month` from 0 and `year_type`. `irrigate` is NaN where it is not stated."""
    kinds = _optional(CALENDAR_COLUMNS, 0.0, "kc") if table.has("et") else CALENDAR_COLUMNS
    crop, month, columns = gather_all(
        partial(table.labels, "crop"), partial(_months, table), partial(_read, files, table, kinds)
    )
    types = table.labels("year_type") if table.has("year_type") else [""] * len(table)
    keys = pd.DataFrame(
        {"crop": map(canonical, crop), "month": month, "type": map(canonical, types)}
    )
    require(
        table, ~keys.duplicated().to_numpy(), "repeats a crop and month. Keep one row for each."
    )
    complaint = "has pond_reuse above pond_return. Correct them."
    require(table, columns["pond_reuse"] <= columns["pond_return"], complaint)
    require(table, columns["kc"] * columns["et"] == 0, "has both kc and et. Keep one.")
    irrigate = np.where(
        columns["irrigate"] == _NO_YES.index("auto"), np.nan, columns["irrigate"] % 2
    )
    return columns | {
        "crop": crop,
        "month": month,
        "year_type": keys["type"].to_numpy(object),
        "irrigate": irrigate,
    }


def _optional(kinds: Kinds, default: float, *names: str) -> Kinds:
    numbers = {name: kind for name, kind in kinds.items() if isinstance(kind, Number)}
    return kinds | {name: Number(numbers[name].rule, default) for name in names}


def _read(files: CaseFiles, table: Table, kinds: Kinds) -> Columns:
    units = files.units()
    columns = read_columns(table, kinds, units, files.warn)
    length, time = 1000 * units.metres, units.seconds / DAY
    for name, kind in kinds.items():
        if isinstance(kind, Number) and kind.rule.dimension is not None:
            if (factor := files.column_factor(name)) != 1:
                columns[name] = np.clip(columns[name] * factor, 0, kind.rule.most)
            columns[name] *= length**kind.rule.dimension.length * time**kind.rule.dimension.time
    return columns


def _months(table: Table) -> Integers:
    """Months by number or by name, counted from 0."""
    words = table.labels("month")
    numbers = np.array([MONTH_NUMBERS.get(w[:3].lower(), w.lstrip("0")) for w in words], object)
    where = partial(table.place, column="month")
    return look_up(numbers, list(MONTH_NUMBERS.values()), where, "a month")
