"""Simulated heads beside measured ones, at the dates of the measurements."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers


def residuals(
    measured: pd.DataFrame, names: list[str], simulated: Mapping[float, Floats]
) -> pd.DataFrame:
    """The measurements that fall in the run, with heads interpolated between the ends of steps.

    A steady run has a single set of heads, and it is compared with every measurement.
    """
    times, heads = np.array(list(simulated)), np.array(list(simulated.values()))
    table = measured[measured["name"].isin(names)]
    if len(times) > 1:
        table = table[table["time"].between(times[0], times[-1])]
    well = pd.Index(names).get_indexer(table["name"])
    value = at_times(times, heads, well, table["time"].to_numpy())
    return table.assign(simulated=value, residual=value - table["head"])


def at_times(times: Floats, values: Floats, column: Integers, when: Floats) -> Floats:
    """Each `column` of the values, which have a row for each time, interpolated to its `when`."""
    place = np.interp(when, times, np.arange(len(times)))
    before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
    first, second = values[before, column], values[after, column]
    return first + (place - before) * (second - first)


def statistics(table: pd.DataFrame) -> dict[str, float]:
    """`rmse_by_well` weights the wells equally, however many measurements each has."""
    squares = table["residual"] ** 2
    return {
        "wells": table["name"].nunique(),
        "measurements": len(table),
        "bias": float(table["residual"].mean()),
        "rmse": float(np.sqrt(squares.mean())),
        "rmse_by_well": float(np.sqrt(squares.groupby(table["name"]).mean().mean())),
    }
