"""Records that run through a change to or from daylight saving time."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats, Objects

HOUR = 3600.0
ZONE_COLUMN = "tz_cd"  # The USGS's, with zones such as PST and PDT.
UTC_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(?P<hours>[-+]\d\d):?\d\d$"


def ahead_of_standard_time(dates: pd.Series, sites: Objects) -> Booleans:
    """Return which dates, as text, are an hour further ahead of UTC than others of their site."""
    hours = dates.str.extract(UTC_OFFSET)["hours"].astype(float)
    return (hours - hours.groupby(sites).transform("min") == 1).to_numpy()


def runs_through_change(times: Floats, is_daylight: Booleans) -> bool:
    """Return whether a row in daylight saving time is within an hour of one in standard time.

    `times` are in seconds, as the clock showed them. Only then do they repeat or skip an hour.
    """
    if not is_daylight.any():
        return False
    true_times = times - HOUR * is_daylight
    order = np.argsort(true_times, kind="stable")
    changes = np.diff(is_daylight[order])
    return bool((np.diff(true_times[order])[changes] <= HOUR).any())
