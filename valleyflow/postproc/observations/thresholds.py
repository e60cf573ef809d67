"""The periods in which the heads in wells are below their thresholds."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import iso

COLUMNS = ["name", "threshold", "lowest", "start", "end"]


def periods_below(
    names: list[str], threshold: Floats, times: Floats, heads: Floats
) -> pd.DataFrame:
    """Return a row for each unbroken period in which a well's head is below its threshold.

    `heads` is shaped (times, wells). A row has the lowest head in the period, and its start and
    end, interpolated linearly between the times. A period that lasts to the end of the run ends
    with it. A well that never falls below its threshold has one row, with no dates. A well whose
    threshold is NaN has none.
    """
    margin = (heads - threshold).T
    # Padding with "not below" makes each well's crossings come in pairs: one down, and one up.
    is_below = np.pad(margin < 0, ((0, 0), (1, 1)))
    well, step = np.nonzero(np.diff(is_below, axis=1))
    crossing = times[np.minimum(step, len(times) - 1)]
    inside = (step > 0) & (step < len(times))
    before = margin[well[inside], step[inside] - 1]
    after = margin[well[inside], step[inside]]
    crossing[inside] += after / (before - after) * np.diff(times)[step[inside] - 1]

    rows = []
    periods = zip(well[::2], step.reshape(-1, 2), np.round(crossing).reshape(-1, 2), strict=True)
    for w, (first, stop), (start, end) in periods:
        rows.append((names[w], threshold[w], heads[first:stop, w].min(), iso(start), iso(end)))
    never_below = np.setdiff1d(np.flatnonzero(~np.isnan(threshold)), well)
    rows += [(names[w], threshold[w], heads[:, w].min(), "", "") for w in never_below]
    return pd.DataFrame(rows, columns=COLUMNS)
