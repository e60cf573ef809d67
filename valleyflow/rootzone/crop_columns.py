"""The columns of the tables of crops, calendars and soils, and how they are read and checked.

Values are converted to millimetres and days. docs/root-zone.md gives the meaning of each column.
"""

from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Rule
from valleyflow.case.values.columns import Choice, Number, look_up, read_columns, require
from valleyflow.common.arrays import Integers
from valleyflow.common.errors import gather_all
from valleyflow.common.units import DAY, LENGTH, NUMBER, VELOCITY
from valleyflow.readers.tables import Table
from valleyflow.readers.text import MONTH_NUMBERS, canonical
from valleyflow.rootzone.balance.variables import KINDS

TableColumns = dict[str, np.ndarray]
ColumnTypes = dict[str, Number | Choice]

SOIL_GROUPS = ("a", "b", "c", "d")  # The hydrologic soil groups, which choose a curve number.
# Each "no" has an even index and each "yes" an odd one. "auto" leaves the choice to the calendar.
_NO_YES = ("0", "1", "no", "yes", "false", "true", "auto")
_FRACTION = Rule(NUMBER, at_least=0, at_most=1)
_FACTOR = Rule(NUMBER, at_least=0)
_CURVE_NUMBER = Number(Rule(NUMBER, above=0, at_most=100), np.nan)
_RATE = Rule(VELOCITY, at_least=0)
_DEPTH = Rule(LENGTH, at_least=0)

CROP_COLUMNS: ColumnTypes = {
    "kind": Choice(KINDS, "crop"),
    "curve_number": _CURVE_NUMBER,
    **{f"curve_number_{group}": _CURVE_NUMBER for group in SOIL_GROUPS},
    "trigger_on": Choice(("start", "end"), "start"),
    "trigger_fraction": Number(_FRACTION, 0.5),
    "target_fraction": Number(Rule(NUMBER, above=0), 1.0),
    "min_perc_fraction": Number(_FRACTION, 0.0),
    "return_fraction": Number(_FRACTION, 0.0),
    "reuse_fraction": Number(_FRACTION, 0.0),
    "supply_factor": Number(_FACTOR, 1.0),
    "efficiency": Number(Rule(NUMBER, above=0, at_most=1), 1.0),
    "irrigated_fraction": Number(_FRACTION, 1.0),
}
CALENDAR_COLUMNS: ColumnTypes = {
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
SOIL_COLUMNS: ColumnTypes = {
    "conductivity_law": Choice(("campbell", "van_genuchten"), "campbell"),
    "group": Choice((*SOIL_GROUPS, "none"), "none"),
    "wilting_point": Number(_FRACTION),
    "field_capacity": Number(_FRACTION),
    "porosity": Number(_FRACTION),
    "pore_size_index": Number(Rule(NUMBER, above=0)),
    "ksat": Number(_RATE),
    "ponded_ksat": Number(_RATE, np.nan),
    "initial_water_content": Number(_FRACTION, np.nan),
}


def read_crops(files: CaseFiles, table: Table) -> TableColumns:
    """Return the CROP_COLUMNS of a table, after checking its return and reuse fractions."""
    columns = _read_converted(files, table, CROP_COLUMNS)
    net_return = columns["return_fraction"] - columns["reuse_fraction"]
    complaint = "needs reuse_fraction <= return_fraction < 1 + reuse_fraction. Correct them."
    require(table, (net_return >= 0) & (net_return < 1), complaint)
    return columns


def read_soils(files: CaseFiles, table: Table) -> TableColumns:
    """Return the SOIL_COLUMNS of a table, after checking that its water contents are in order.

    The monthly method uses no porosity, pore-size index or conductivity, so they may be absent.
    """
    types = SOIL_COLUMNS
    if files.settings.rootzone and files.settings.rootzone.method == "monthly":
        types = _with_default(types, np.nan, "porosity", "pore_size_index", "ksat")
    columns = _read_converted(files, table, types)
    porosity = columns["porosity"]
    too_wet = (columns["field_capacity"] > porosity) | (columns["initial_water_content"] > porosity)
    require(
        table,
        (columns["wilting_point"] < columns["field_capacity"]) & ~too_wet,
        "needs wilting_point < field_capacity <= porosity, and no initial_water_content "
        "above porosity. Correct them.",
    )
    return columns


def read_calendar(files: CaseFiles, table: Table) -> TableColumns:
    """Return the CALENDAR_COLUMNS of a table, with the `crop`, `month` and `year_type` of each row.

    Months count from 0, and `year_type` is "" in a row for any year. `irrigate` is 1, 0, or NaN
    where it is not stated.
    """
    types = _with_default(CALENDAR_COLUMNS, 0.0, "kc") if table.has("et") else CALENDAR_COLUMNS
    crop, month, columns = gather_all(
        partial(table.labels, "crop"),
        partial(_read_months, table),
        partial(_read_converted, files, table, types),
    )
    labels = table.labels("year_type") if table.has("year_type") else [""] * len(table)
    year_type = np.array([canonical(label) for label in labels], object)
    keys = pd.DataFrame({"crop": map(canonical, crop), "month": month, "year_type": year_type})
    complaint = "repeats a crop and month. Keep one row for each."
    require(table, ~keys.duplicated().to_numpy(), complaint)
    complaint = "has pond_reuse above pond_return. Correct them."
    require(table, columns["pond_reuse"] <= columns["pond_return"], complaint)
    require(table, columns["kc"] * columns["et"] == 0, "has both kc and et. Keep one.")
    choice = columns["irrigate"]
    irrigate = np.where(choice == _NO_YES.index("auto"), np.nan, choice % 2)
    return columns | {"crop": crop, "month": month, "year_type": year_type, "irrigate": irrigate}


def _with_default(types: ColumnTypes, default: float, *names: str) -> ColumnTypes:
    """Return the column types with a default for the named numbers, which makes them optional."""
    numbers = {name: column for name, column in types.items() if isinstance(column, Number)}
    return types | {name: Number(numbers[name].rule, default) for name in names}


def _read_converted(files: CaseFiles, table: Table, types: ColumnTypes) -> TableColumns:
    """Read columns in millimetres and days, times any factor that a study's parameters apply."""
    units = files.units()
    columns = read_columns(table, types, units, files.warn)
    millimetres = 1000 * units.metres
    days = units.seconds / DAY
    for name, column in types.items():
        if isinstance(column, Number) and column.rule.dimension is not None:
            factor = files.column_factor(name)
            if factor != 1:
                columns[name] = np.clip(columns[name] * factor, 0, column.rule.at_most)
            dimension = column.rule.dimension
            columns[name] *= millimetres**dimension.length * days**dimension.time
    return columns


def _read_months(table: Table) -> Integers:
    """Return each row's month, counted from 0. The table may give numbers or names."""
    words = table.labels("month")
    numbers = np.array([MONTH_NUMBERS.get(w[:3].lower(), w.lstrip("0")) for w in words], object)
    where = partial(table.place, column="month")
    return look_up(numbers, list(MONTH_NUMBERS.values()), where, "a month")
