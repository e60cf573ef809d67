"""The fit of simulated heads to measured ones, at the dates of the measurements."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers


def residuals(
    measured: pd.DataFrame, names: list[str], simulated: Mapping[float, Floats]
) -> pd.DataFrame:
    """Return the measurements within the run, with the columns `simulated` and `residual` added.

    `measured` has the columns `name`, `time` and `head`. `simulated` maps each instant to the heads
    in the wells of `names`, and is interpolated linearly between them. A residual is the simulated
    head less the measured one. A steady run's single set of heads is compared with every
    measurement.
    """
    times = np.array(list(simulated))
    heads = np.array(list(simulated.values()))
    table = measured[measured["name"].isin(names)]
    if len(times) > 1:
        table = table[table["time"].between(times[0], times[-1])]
    well = pd.Index(names).get_indexer(table["name"])
    head = interpolate_in_time(times, heads, well, table["time"].to_numpy())
    return table.assign(simulated=head, residual=head - table["head"])


def interpolate_in_time(times: Floats, values: Floats, column: Integers, when: Floats) -> Floats:
    """Return, for each i, the series `values[:, column[i]]` interpolated linearly to `when[i]`.

    `values` has a row for each of `times`. Outside those times, the first or last row is used.
    """
    position = np.interp(when, times, np.arange(len(times)))
    row_before = np.floor(position).astype(int)
    before = values[row_before, column]
    after = values[np.ceil(position).astype(int), column]
    return before + (position - row_before) * (after - before)


def statistics(table: pd.DataFrame) -> dict[str, float]:
    """Return the counts, mean (`bias`) and root mean square (`rmse`) of a table of residuals.

    `rmse_by_well` weights the wells equally, however many measurements each has.
    """
    squares = table["residual"] ** 2
    return {
        "wells": table["name"].nunique(),
        "measurements": len(table),
        "bias": float(table["residual"].mean()),
        "rmse": float(np.sqrt(squares.mean())),
        "rmse_by_well": float(np.sqrt(squares.groupby(table["name"]).mean().mean())),
    }
