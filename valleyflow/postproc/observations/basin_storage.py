"""A basin's storage by the water-table fluctuation method: the integral of Sy times head change."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import CheckedValue, Rule, Sites
from valleyflow.case.values.maps import PointValue
from valleyflow.common.calendar import month_count
from valleyflow.common.errors import gather_all
from valleyflow.common.planar import grid_within
from valleyflow.common.units import NUMBER
from valleyflow.mesh.basin import Basin
from valleyflow.postproc.observations.wells import WELLS_KEY, read_measured_heads
from valleyflow.rootzone.land import Land

# The number of points over which the integral is taken.
_SAMPLES = 20_000
_YIELD = Rule(NUMBER, at_least=0, at_most=1)


def measured_storage(values: CaseValues, basin: Basin, land: Land) -> pd.Series:
    """Return the volume stored above the first year's, by the mean instant of each year's heads.

    Changes are interpolated, not heads, so that a well that joins or leaves adds no false change.
    """
    files = values.files
    keys = files.settings.observations
    storage = pd.Series(dtype=float, index=pd.Index([], float))
    if keys is None or keys.heads is None:
        return storage
    wells, names = read_wells(files, keys.wells, WELLS_KEY)
    measured, specific_yield = gather_all(
        partial(read_measured_heads, values, keys.heads, wells, names),
        partial(_specific_yield, values, basin),
    )
    outline = basin.domain() or shapely.union_all(land.features.geometry)
    sites = Sites(grid_within(np.array([outline]), _SAMPLES)[0])
    weights = specific_yield.fixed_at(sites) * outline.area * files.scale() ** 2 / len(sites)
    places = pd.DataFrame(Sites.from_features(wells).points, names)
    for before, after in pairwise(_seasons(measured, files.settings.demand.head_months)):
        change = (after["head"] - before["head"]).dropna()
        if change.empty:
            files.warn(
                "observations.heads: two years have no well in common, so storage stops there."
            )
            break
        rise = PointValue(places.loc[change.index].to_numpy(), change.to_numpy(), "linear")
        if storage.empty:
            storage[before["time"].mean()] = 0.0
        storage[after["time"].mean()] = storage.iloc[-1] + weights @ rise.at(sites).mean(0, 1)
    if storage.empty:
        files.warn("observations.heads: storage needs heads in demand.head_months of two years.")
    return storage


def _seasons(measured: pd.DataFrame, months: list[int]) -> list[pd.DataFrame]:
    """Return each well's mean time and head in the months, for years that start at the first."""
    count = month_count(measured["time"].to_numpy())
    chosen = np.isin(count % 12 + 1, months)
    years = measured[chosen].groupby((count[chosen] - months[0] + 1) // 12)
    return [year.groupby("name").mean() for _, year in years]


def _specific_yield(values: CaseValues, basin: Basin) -> CheckedValue:
    given = values.files.settings.demand.specific_yield
    layers = Layers(values, basin)
    if given is None and len(layers):
        for key in filter(layers[0].gives, ("sy", "storativity")):
            return CheckedValue(f"layer.1.{key}", layers[0].properties[key](), _YIELD, values.span)
    return values.read(given, "demand.specific_yield", _YIELD)
