"""Observation wells: their heads in the model, and the heads measured in them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.arrays import Floats
from valleyflow.case import schema
from valleyflow.case.catalogue import Number, distinct_names, places_of, read_columns, require
from valleyflow.case.features import POINT, Features
from valleyflow.case.parameters import Rule
from valleyflow.case.units import LENGTH, NUMBER
from valleyflow.errors import gather_all, listing, once, under_key
from valleyflow.model.aquifer import Layers
from valleyflow.model.context import Context
from valleyflow.model.placement import place

_OPTIONAL_ELEVATION = Number(Rule(LENGTH), np.nan)
_COLUMNS = {
    "layer": Number(Rule(NUMBER), np.nan),
    "screen_top": _OPTIONAL_ELEVATION,
    "screen_bottom": _OPTIONAL_ELEVATION,
}


@dataclass(frozen=True)
class Observations:
    """`weights` takes the heads in all cells to those in the wells.

    `measured` has the columns name, time and head.
    """

    names: list[str]
    weights: sparse.csr_array
    measured: pd.DataFrame | None


def build_observations(layers: Layers, settings: schema.Observations) -> Observations:
    context = layers.context

    def read_wells() -> tuple[Features, list[str]]:
        with under_key("observations.wells"):
            wells = context.files.features(settings.wells).require(POINT)
            return wells, distinct_names(wells.table, "name")

    wells = once(read_wells)
    weights, measured = gather_all(
        lambda: _weights(layers, wells()[0]),
        lambda: settings.heads and _measured(context, settings.heads, wells()[1]),
    )
    inside = np.flatnonzero(np.diff(weights.indptr))
    return Observations([wells()[1][i] for i in inside], weights[inside], measured)


def _weights(layers: Layers, wells: Features) -> sparse.csr_array:
    """A well has the head of its layer, or the mean by transmissivity of those it is open to."""
    context, table, count = layers.context, wells.table, len(layers)
    with under_key("observations.wells"):
        given = read_columns(table, _COLUMNS, context.files.units(), context.files.warn)
        layer, top, bottom = given.values()
        layer[np.isnan(layer) & np.isnan(top) & np.isnan(bottom)] = 1
        exists = np.isnan(layer) | np.isin(layer, np.arange(count) + 1) | (count == 0)
        require(table, exists, f"is not a layer. Choose from 1 to {count}.", "layer")
        placed = place(context, wells, [], "observations.wells")
        well = placed.sites.feature
        assert well is not None
        weights: Floats = (layer[well, None] == np.arange(count) + 1).astype(float)
        if (screened := np.isnan(layer[well])).any():
            ends = np.nan_to_num(top, nan=np.inf), np.nan_to_num(bottom, nan=-np.inf)
            weights[screened] = layers.screened(placed.node, *(e[well] for e in ends))[screened]
        shut = np.isin(np.arange(len(table)), well[~weights.any(axis=1)]) & (count > 0)
        require(table, ~shut, "has a screen that is open to no layer. Give elevations, not depths.")
    weights *= (placed.measure / placed.feature_measure() / weights.sum(axis=1))[:, None]
    cells = placed.node[:, None] * count + np.arange(count)
    shape = len(table), len(context.nodes()) * count
    matrix = sparse.csr_array((weights.ravel(), (np.repeat(well, count), cells.ravel())), shape)
    matrix.eliminate_zeros()
    return matrix


def _measured(context: Context, given: schema.File, wells: list[str]) -> pd.DataFrame:
    with under_key("observations.heads"):
        table = context.files.table(given)
        steady = context.settings.time is None
        names, times, heads = gather_all(
            partial(table.labels, "name"),
            (lambda: np.zeros(len(table))) if steady and not table.has("date") else table.times,
            partial(Number(Rule(LENGTH), np.nan).read, table, "head", context.files.units()),
            partial(table.unit, "head"),
        )[:3]
    well = places_of(names, wells)
    if (well < 0).any():
        context.files.warn(
            f"observations.heads: {table.name} has wells that observations.wells lacks, and they "
            f"are left out: {listing(pd.unique(names[well < 0]))}."
        )
    measured = pd.DataFrame({"name": np.array(wells, object)[well], "time": times, "head": heads})
    return measured[(well >= 0) & ~np.isnan(heads)]
