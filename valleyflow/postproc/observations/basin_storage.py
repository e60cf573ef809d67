"""A basin's storage by the water-table fluctuation method: the integral of Sy times head change."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.maps import PointValue
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.calendar import month_count
from valleyflow.common.errors import gather_all
from valleyflow.common.planar import grid_within
from valleyflow.common.units import NUMBER
from valleyflow.postproc.observations.wells import read_measured
from valleyflow.rootzone.land import Land

_SAMPLES = 20_000
_YIELD = Rule(NUMBER, least=0, most=1)


def measured_storage(context: Context, land: Land) -> pd.Series:
    """Storage above that of the first year, by the mean instant of each year's measurements.

    Changes are interpolated, not heads, so that a well that joins or leaves adds no false change.
    """
    settings = context.settings.observations
    storage = pd.Series(dtype=float, index=pd.Index([], float))
    if settings is None or settings.heads is None:
        return storage
    wells, names = read_wells(context, settings.wells, "observations.wells")
    measured, specific_yield = gather_all(
        partial(read_measured, context, settings.heads, wells, names),
        partial(_specific_yield, context),
    )
    basin = context.domain() or shapely.union_all(land.features.geometry)
    sites = Sites(grid_within(np.array([basin]), _SAMPLES)[0])
    weights = specific_yield.fixed_at(sites) * basin.area * context.files.scale() ** 2 / len(sites)
    places = pd.DataFrame(Sites.of(wells).points, names)
    for before, after in pairwise(_seasons(measured, context.settings.demand.head_months)):
        change = (after["head"] - before["head"]).dropna()
        if change.empty:
            context.files.warn(
                "observations.heads: two years have no well in common, so storage stops there."
            )
            break
        rise = PointValue(places.loc[change.index].to_numpy(), change.to_numpy(), "linear").at(
            sites
        )
        if storage.empty:
            storage[before["time"].mean()] = 0.0
        storage[after["time"].mean()] = storage.iloc[-1] + weights @ rise.mean(0, 1)
    if storage.empty:
        context.files.warn(
            "observations.heads: storage needs heads in demand.head_months of two years."
        )
    return storage


def _seasons(measured: pd.DataFrame, months: list[int]) -> list[pd.DataFrame]:
    """Each well's mean time and head in the listed months, for years that start at the first."""
    count = month_count(measured["time"].to_numpy())
    chosen = np.isin(count % 12 + 1, months)
    years = measured[chosen].groupby((count[chosen] - months[0] + 1) // 12)
    return [year.groupby("name").mean() for _, year in years]


def _specific_yield(context: Context) -> CheckedValue:
    given, layers = context.settings.demand.specific_yield, Layers(context).layers
    for key in ("sy", "storativity") if given is None and layers else ():
        if layers[0].gives(key):
            value = layers[0].properties[key]()
            return CheckedValue(f"layer.1.{key}", value, _YIELD, context.reader.span)
    return context.parameter(given, "demand.specific_yield", _YIELD)
