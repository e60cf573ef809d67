"""Which targets a calibration fits and which test it, and how much each counts."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from valleyflow.case.files import CaseFiles
from valleyflow.case.schema import TargetKeys
from valleyflow.case.values.columns import indices_of
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError
from valleyflow.common.units import FLOW, LENGTH, VOLUME

SETS = CALIBRATION, LATER, HELD_OUT = "calibration", "validation period", "held out"
_DIMENSIONS = {"head": LENGTH, "gauge": FLOW, "flow": FLOW, "storage": VOLUME, "subsidence": LENGTH}
# In metres: the error of a measurement, if its target gives none.
_USUAL_ERRORS = {"head": 1.0, "subsidence": 0.01}


def with_sets(files: CaseFiles, table: pd.DataFrame) -> pd.DataFrame:
    """Add the column `set`, from the dates and the sites held out under [calibration]."""
    keys = files.settings.calibration
    is_steady = files.settings.time is None
    start = -np.inf if keys.start is None or is_steady else float(instants(keys.start))
    end = np.inf if keys.end is None or is_steady else float(instants(keys.end))
    # Storage and subsidence are mostly counted from the start of the run, so only their dates tell.
    begins = table["start"].where(~table["kind"].isin(["storage", "subsidence"]), table["end"])
    by_date = np.where((begins >= start) & (table["end"] <= end), CALIBRATION, LATER)
    is_held_out = indices_of(table["site"].to_numpy(object), keys.hold_out) >= 0
    return table.assign(set=np.where(is_held_out, HELD_OUT, by_date))


def with_weights(files: CaseFiles, entry: TargetKeys, table: pd.DataFrame) -> pd.DataFrame:
    """Add the columns `share` and `weight` = given weight x sqrt(share) / error.

    The share is 1, unless measurements at one site or at nearby sites count as one together.
    """
    units = files.units()
    size = table["measured"].abs()
    if entry.error is not None:
        error = units.quantity(entry.error, _DIMENSIONS[entry.type])
    elif entry.type in _USUAL_ERRORS:
        error = _USUAL_ERRORS[entry.type] / units.metres
    else:
        error = 0.01 * size.mean() or 1.0
    relative = entry.relative_error
    if relative is None:
        relative = 0.1 if entry.error is None and entry.type != "head" else 0.0
    errors = error + relative * size
    if not errors.min() > 0:
        raise InputError("would give a measurement no error at all. Give an error above 0.")
    given = entry.weight * table.get("weight", pd.Series(1.0, table.index))
    share = 1.0 * (given > 0)
    counted = table[given > 0]
    if entry.by_site or entry.decluster is not None:
        share[counted.index] /= counted.groupby(["set", "site"])["site"].transform("size")
    if entry.decluster is not None:
        radius = units.quantity(entry.decluster, LENGTH) / files.scale()
        share[counted.index] /= _sites_within(counted, radius)
    return table.assign(weight=given * np.sqrt(share) / errors, share=share)


def _sites_within(table: pd.DataFrame, radius: float) -> Floats:
    """Return, for each row, the number of sites in its set that lie within a radius of its own."""
    if table["x"].isna().any():
        raise InputError("cannot be declustered, for its sites have no place. Remove decluster.")
    # A third coordinate keeps the sets apart.
    table = table.assign(z=(3 * radius + 1) * table["set"].map(SETS.index))
    tree = KDTree(table.drop_duplicates(["set", "site"])[["x", "y", "z"]])
    return np.asarray(tree.query_ball_point(table[["x", "y", "z"]], radius, return_length=True))
