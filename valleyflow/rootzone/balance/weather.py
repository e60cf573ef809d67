"""Daily rain from monthly totals."""

import numpy as np

from valleyflow.common.arrays import Floats, Integers


def gather_into_storms(rain: Floats, month: Integers, storm_depth: float) -> Floats:
    """Return daily rain with each month's total moved onto a few evenly spaced days.

    Rain spread evenly over a month would never run off. Each month gets the fewest equal storms
    that are no deeper than `storm_depth`, but at most one a day. `rain` is shaped (stations, days),
    and `month` labels the days in rising order.
    """
    _, first_day, index, length = np.unique(
        month, return_index=True, return_inverse=True, return_counts=True
    )
    total = np.add.reduceat(rain, first_day, axis=1)
    storms = np.clip(np.ceil(total / storm_depth - 1e-9), 1, length)[:, index]
    day_of_month = np.arange(len(month)) - first_day[index]
    storms_before = np.floor(day_of_month * storms / length[index] + 0.5)
    storms_after = np.floor((day_of_month + 1) * storms / length[index] + 0.5)
    return (storms_after - storms_before) * total[:, index] / storms
