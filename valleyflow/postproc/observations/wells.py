"""Observation wells: their heads in the model, and the heads measured in them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells, well_weights
from valleyflow.case import schema
from valleyflow.case.columns import Number, indices_of, read_columns
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.records import column_in
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.errors import gather_all, once, quoted_list, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.readers.features import Features
from valleyflow.readers.tables import Table

_LEVELS = ("threshold", "screen_top", "screen_bottom")


@dataclass(frozen=True)
class Observations:
    """`weights` takes the heads in all cells to those in the wells.

    `measured` has the columns name, time, head and weight. A well with no threshold has NaN.
    `screens` has the top and bottom of each, or NaN.
    """

    names: list[str]
    weights: sparse.csr_array
    points: Floats
    thresholds: Floats
    screens: Floats
    measured: pd.DataFrame | None

    def heads(self, head: Floats, network: FlowMatrix) -> Floats:
        """A screen's layers count by their saturated transmissivity, unless all are dry."""
        if (layers := network.convertible) is None:
            return self.weights @ head
        links, (nodes, count) = self.weights.tocoo(), network.shape
        well, cell = links.coords
        free = np.flatnonzero(np.isin(cell % count, layers.layer))
        at = cell[free] // count, np.searchsorted(layers.layer, cell[free] % count)
        low = np.fmax(layers.bottom[at], self.screens[well[free], 1])
        high = np.fmin(layers.top[at], self.screens[well[free], 0])
        wet = np.ones(len(cell))
        wet[free] = np.clip((head[cell[free]] - low) / np.maximum(high - low, 1e-9), 1e-12, 1)
        place = np.unique(well * np.int64(nodes) + cell // count, return_inverse=True)[1]
        weight = links.data * wet
        weight *= (np.bincount(place, links.data) / np.bincount(place, weight))[place]
        return sum_by(well, weight * head[cell], len(self.names))


def build_observations(layers: Layers, settings: schema.ObservationKeys) -> Observations | None:
    context = layers.context
    if settings.wells is None and settings.heads is None and settings.gauges is not None:
        return None
    wells = once(partial(read_wells, context, settings.wells, "observations.wells"))
    weights, measured = gather_all(
        lambda: well_weights(layers, wells()[0], "observations.wells"),
        lambda: (
            None if settings.heads is None else read_measured(context, settings.heads, *wells())
        ),
    )
    inside = np.flatnonzero(np.diff(weights.indptr))
    (features, names), units = wells(), context.files.units()
    with under_key("observations.wells"):
        optional = dict.fromkeys(_LEVELS, Number(Rule(LENGTH), np.nan))
        columns = read_columns(features.table, optional, units, context.files.warn)
    levels = np.column_stack(list(columns.values()))[inside]
    points = Sites.of(features).points[inside]
    return Observations(
        [names[i] for i in inside], weights[inside], points, levels[:, 0], levels[:, 1:], measured
    )


def read_measured(
    context: Context, given: schema.AnyFile, places: Features, wells: list[str]
) -> pd.DataFrame:
    with under_key("observations.heads"):
        table = context.files.table(given)
        steady = context.settings.time is None
        names, times, (heads, depths), weights = gather_all(
            partial(table.labels, "name"),
            (lambda: np.zeros(len(table))) if steady and not table.has("date") else table.times,
            partial(_levels, context, table),
            partial(
                Number(Rule(NUMBER, least=0), 1.0).read, table, "weight", context.files.units()
            ),
        )
    well = indices_of(names, wells)
    if (well < 0).any():
        context.files.warn(
            f"observations.heads: {table.name} has wells that observations.wells lacks, and they "
            f"are left out: {quoted_list(pd.unique(names[well < 0]))}."
        )
    if (by_depth := np.isnan(heads) & ~np.isnan(depths) & (well >= 0)).any():
        top = CheckedValue("aquifer.top", context.scope["top"](), Rule(LENGTH), context.reader.span)
        heads[by_depth] = top.fixed_at(Sites.of(places).take(well[by_depth])) - depths[by_depth]
        context.files.warn(
            f"observations.heads: depths in {table.name} are taken from aquifer.top, which "
            "may not be the ground at the well."
        )
    measured = pd.DataFrame(
        {"name": np.array(wells, object)[well], "time": times, "head": heads, "weight": weights}
    )
    return measured[(well >= 0) & ~np.isnan(heads)]


def _levels(context: Context, table: Table) -> tuple[Floats, Floats]:
    """Heads, and depths to water. A table needs one of the two."""
    units, blank = context.files.units(), np.full(len(table), np.nan)
    if not table.has("depth_to_water"):
        return column_in(units, table, "head", LENGTH), blank
    heads = column_in(units, table, "head", LENGTH) if table.has("head") else blank
    return heads, column_in(units, table, "depth_to_water", LENGTH)
