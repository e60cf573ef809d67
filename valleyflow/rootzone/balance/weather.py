"""Daily rain from monthly totals."""

import numpy as np

from valleyflow.common.arrays import Floats, Integers


def as_storms(rain: Floats, month: Integers, storm_depth: float) -> Floats:
    """Each month's rain on the fewest evenly spaced days that have at most `storm_depth` each.

    Rain spread evenly over a month never runs off. `rain` is shaped (stations, days).
    """
    _, first, index, days = np.unique(month, True, True, True)
    total = np.add.reduceat(rain, first, axis=1)
    storms = np.clip(np.ceil(total / storm_depth - 1e-9), 1, days)[:, index]
    day = np.arange(len(month)) - first[index]
    passed = [np.floor((day + end) * storms / days[index] + 0.5) for end in (0, 1)]
    return (passed[1] - passed[0]) * total[:, index] / storms
