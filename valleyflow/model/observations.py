"""Observation wells: their heads in the model, and the heads measured in them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.arrays import Floats, Integers
from valleyflow.case import schema
from valleyflow.case.catalogue import Number, distinct_names, places_of, read_columns, require
from valleyflow.case.features import POINT, Features
from valleyflow.case.parameters import Rule
from valleyflow.case.records import column_in
from valleyflow.case.units import LENGTH, NUMBER
from valleyflow.errors import gather_all, listing, once, under_key
from valleyflow.model.aquifer import Layers
from valleyflow.model.context import Context
from valleyflow.model.placement import place

_OPTIONAL_ELEVATION = Number(Rule(LENGTH), np.nan)
_COLUMNS = {
    "layer": Number(Rule(NUMBER), np.nan),
    "depth": Number(Rule(LENGTH, least=0), np.nan),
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
        lambda: None if settings.heads is None else _measured(context, settings.heads, wells()[1]),
    )
    inside = np.flatnonzero(np.diff(weights.indptr))
    return Observations([wells()[1][i] for i in inside], weights[inside], measured)


def _weights(layers: Layers, wells: Features) -> sparse.csr_array:
    context, table, count = layers.context, wells.table, len(layers)
    layers.require_some()
    with under_key("observations.wells"):
        given = read_columns(table, _COLUMNS, context.files.units(), context.files.warn)
        exists = np.isnan(given["layer"]) | np.isin(given["layer"], np.arange(count) + 1)
        require(table, exists, f"is not a layer. Choose 1 to {count}.", "layer")
        placed = place(context, wells, [], "observations.wells")
        well = placed.sites.feature
        assert well is not None
        weights = _in_layers(layers, placed.node, **{k: v[well] for k, v in given.items()})
        shut = np.isin(np.arange(len(table)), well[~weights.any(axis=1)])
        require(table, ~shut, "has a screen that is open to no layer. Give elevations, not depths.")
    weights *= (placed.measure / placed.feature_measure())[:, None] / weights.sum(1, keepdims=True)
    cells = placed.node[:, None] * count + np.arange(count)
    shape = len(table), len(context.nodes()) * count
    matrix = sparse.csr_array((weights.ravel(), (np.repeat(well, count), cells.ravel())), shape)
    matrix.eliminate_zeros()
    return matrix


def _in_layers(
    layers: Layers,
    nodes: Integers,
    layer: Floats,
    depth: Floats,
    screen_top: Floats,
    screen_bottom: Floats,
) -> Floats:
    """The given layer, or those screened by transmissivity, or that at a depth, or the first."""
    surfaces = layers.surfaces()[nodes]
    at_depth = 1 + (surfaces[:, 1:-1] > (surfaces[:, 0] - depth)[:, None]).sum(axis=1)
    number = np.where(np.isnan(layer), at_depth, layer)
    weights = (number[:, None] == np.arange(len(layers)) + 1).astype(float)
    screened = np.isnan(layer) & ~(np.isnan(screen_top) & np.isnan(screen_bottom))
    if screened.any():
        ends = np.nan_to_num(screen_top, nan=np.inf), np.nan_to_num(screen_bottom, nan=-np.inf)
        weights[screened] = layers.screened(nodes, *ends)[screened]
    return weights


def _measured(context: Context, given: schema.File, wells: list[str]) -> pd.DataFrame:
    with under_key("observations.heads"):
        table = context.files.table(given)
        steady = context.settings.time is None
        names, times, heads = gather_all(
            partial(table.labels, "name"),
            (lambda: np.zeros(len(table))) if steady and not table.has("date") else table.times,
            partial(column_in, context.files.units(), table, "head", LENGTH),
        )
    well = places_of(names, wells)
    if (well < 0).any():
        context.files.warn(
            f"observations.heads: {table.name} has wells that observations.wells lacks, and they "
            f"are left out: {listing(pd.unique(names[well < 0]))}."
        )
    measured = pd.DataFrame({"name": np.array(wells, object)[well], "time": times, "head": heads})
    return measured[(well >= 0) & ~np.isnan(heads)]
