"""Budgets by water year, summed from the budgets by period."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import group_positions
from valleyflow.common.calendar import instants, water_year, water_year_edges


def by_water_year(budget: pd.DataFrame, first_month: int) -> pd.DataFrame:
    """Return a budget's `inflow`, `outflow`, `net` and `cumulative_net` volumes by water year.

    `budget` has the columns `start`, `end`, `inflow` and `outflow`. Its other columns, such as the
    component and the zone, label the rows. A period that spans several water years is divided among
    them in proportion to time. Water years start in `first_month`, where January is 1.
    """
    start = instants(budget["start"])
    end = instants(budget["end"])
    edges = water_year_edges(start.min(), end.max(), first_month)
    # Each row is repeated once for every water year that its period overlaps.
    first_year = np.searchsorted(edges, start, "right") - 1
    row, years_later = group_positions(np.searchsorted(edges, end) - first_year)
    year = first_year[row] + years_later
    overlap = np.minimum(edges[year + 1], end[row]) - np.maximum(edges[year], start[row])
    parts = budget.iloc[row].assign(water_year=water_year(edges[year], first_month))
    parts[["inflow", "outflow"]] *= (overlap / (end - start)[row])[:, None]

    labels = list(budget.columns.drop(["start", "end", "inflow", "outflow"]))
    grouped = parts.groupby(["water_year", *labels], sort=False)
    years = grouped[["inflow", "outflow"]].sum().reset_index()
    years["net"] = years["inflow"] - years["outflow"]
    years["cumulative_net"] = years.groupby(labels, sort=False)["net"].cumsum()
    return years
