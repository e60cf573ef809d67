"""When the heads in wells are below their thresholds."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import iso

COLUMNS = ["name", "threshold", "lowest", "start", "end"]


def spells_below(names: list[str], threshold: Floats, times: Floats, heads: Floats) -> pd.DataFrame:
    """A row for each spell, or one with no dates for a well that has none.

    `heads` has a row for each time. A spell that lasts to the end of the run ends with it.
    """
    margin = (heads - threshold).T
    well, step = np.nonzero(np.diff(np.pad(margin < 0, ((0, 0), (1, 1))), axis=1))
    before, after = np.maximum(step - 1, 0), np.minimum(step, len(times) - 1)
    crossing = times[after].copy()
    within = np.flatnonzero(before < after)
    first, second = (margin[well[within], at[within]] for at in (before, after))
    crossing[within] += second / (first - second) * np.diff(times)[before[within]]
    spells = [
        (names[w], threshold[w], heads[a:b, w].min(), iso(np.round(start)), iso(np.round(end)))
        for w, (a, b), (start, end) in zip(
            well[::2], step.reshape(-1, 2), crossing.reshape(-1, 2), strict=True
        )
    ]
    safe = np.setdiff1d(np.flatnonzero(~np.isnan(threshold)), well)
    rest = [(names[w], threshold[w], heads[:, w].min(), "", "") for w in safe]
    return pd.DataFrame([*spells, *rest], columns=COLUMNS)
