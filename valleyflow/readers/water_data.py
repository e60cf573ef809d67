"""Measurements from the USGS's Water Data API, which gives each value a row with its own unit."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Integers
from valleyflow.common.errors import InputError, quoted_list
from valleyflow.readers.agencies import UNSTATED, AgencyColumn, usgs_parameters


def with_named_columns(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the cells with a column such as `flow [ft^3/s]` for each known kind of measurement.

    That column is blank in the rows of other kinds. The API's x and y are longitude and latitude.
    """
    cells = cells.copy()
    if "monitoring_location_id" in cells and "longitude" not in cells:
        cells = cells.rename(columns={"x": "longitude", "y": "latitude"})
    parameters = _parameters(cells)
    aliases = _aliases(cells)
    for alias in sorted(set(aliases) - {"", *cells.columns}):
        rows = (aliases == alias).to_numpy()
        unit = unit_of_values(cells[rows], name)
        cells[f"{alias} [{unit}]"] = cells["value"].where(rows, "")
    # A known code settles the datum. The one that the API gives beside a depth is the ground's.
    datums = {code: known.datum for code, known in parameters.items() if known.unit != UNSTATED}
    by_code = parameter_codes(cells).map(datums).astype(object)
    cells["vertical_datum"] = by_code.where(by_code.notna(), _text(cells, "vertical_datum"))
    return cells


def parameter_codes(cells: pd.DataFrame) -> pd.Series:
    """Return each row's parameter code, with the leading zeros that a spreadsheet drops."""
    return _text(cells, "parameter_code").str.zfill(5)


def unit_of_values(cells: pd.DataFrame, name: str) -> str:
    """Return the one unit of some rows' values. `name` is what messages call the table."""
    units = set(_text(cells, "unit_of_measure")) - {""}
    units = units or {column.unit or UNSTATED for column in _parameters(cells).values()}
    if len(units) > 1:
        raise InputError(
            f"{name} has values in {quoted_list(sorted(units))}. Choose one kind, as in "
            f'where = {{ parameter_code = "{parameter_codes(cells).iloc[0]}" }}.'
        )
    unit = next(iter(units), UNSTATED)
    return UNSTATED if unit == "in" else unit  # Inches of rain fall in a time that is not stated.


def rows_of_column(cells: pd.DataFrame, column: str, name: str) -> Integers:
    """Return the positions of the rows of one column, which must be of one kind and statistic."""
    aliases = _aliases(cells).to_numpy()
    rows = np.flatnonzero(aliases == column) if column in aliases else np.arange(len(cells))
    chosen = cells.iloc[rows]
    for key in ("vertical_datum", "parameter_code", "statistic_id"):
        kinds = sorted(set(_text(chosen, key)) - {""})
        if len(kinds) > 1:
            raise InputError(
                f"{name} mixes series with the {key} {quoted_list(kinds)}. "
                f'Choose one, as in where = {{ {key} = "{kinds[-1]}" }}.'
            )
    return rows


def _parameters(cells: pd.DataFrame) -> dict[str, AgencyColumn]:
    return usgs_parameters(list(parameter_codes(cells).unique()))


def _aliases(cells: pd.DataFrame) -> pd.Series:
    aliases = {code: column.alias for code, column in _parameters(cells).items()}
    return parameter_codes(cells).map(aliases)


def _text(cells: pd.DataFrame, column: str) -> pd.Series:
    """Return a column as text. A request may leave any column out, and it is then blank."""
    return cells.get(column, pd.Series("", cells.index)).fillna("").astype(str)
