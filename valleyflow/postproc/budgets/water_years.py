"""Budgets by water year, from those by period."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import expand
from valleyflow.common.calendar import instants, water_year, water_year_edges


def by_water_year(budget: pd.DataFrame, first_month: int) -> pd.DataFrame:
    """Inflow, outflow and net, with the net since the start. A period is split by its time."""
    start, end = instants(budget["start"]), instants(budget["end"])
    edges = water_year_edges(start.min(), end.max(), first_month)
    first = np.searchsorted(edges, start, "right") - 1
    row, later = expand(np.searchsorted(edges, end) - first)
    year = first[row] + later
    share = (np.minimum(edges[year + 1], end[row]) - np.maximum(edges[year], start[row])) / (
        end - start
    )[row]
    keys = list(budget.columns.drop(["start", "end", "inflow", "outflow"]))
    parts = budget.iloc[row].assign(water_year=water_year(edges[year], first_month))
    parts[["inflow", "outflow"]] *= share[:, None]
    years = (
        parts.groupby(["water_year", *keys], sort=False)[["inflow", "outflow"]].sum().reset_index()
    )
    years["net"] = years["inflow"] - years["outflow"]
    years["cumulative_net"] = years.groupby(keys, sort=False)["net"].cumsum()
    return years
