"""Named wells, and the cells that each is open to."""

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.case import schema
from valleyflow.case.columns import Number, distinct_names, read_columns, require
from valleyflow.case.scope import Context
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.mesh.placement import place
from valleyflow.readers.features import POINT, Features

_OPTIONAL_ELEVATION = Number(Rule(LENGTH), np.nan)
_COLUMNS = {
    "layer": Number(Rule(NUMBER), np.nan),
    "depth": Number(Rule(LENGTH, least=0), np.nan),
    "screen_top": _OPTIONAL_ELEVATION,
    "screen_bottom": _OPTIONAL_ELEVATION,
}


def read_wells(context: Context, given: schema.AnyFile, key: str) -> tuple[Features, list[str]]:
    with under_key(key):
        wells = context.files.features(given).require(POINT)
        # A table of measurements may give each well's place on every row.
        places = pd.DataFrame(Sites.of(wells).points).assign(name=wells.names)
        if wells.table.has("date"):
            wells = wells.take(np.flatnonzero(~places.duplicated()))
        return wells, distinct_names(wells.table, "name")


def well_weights(layers: Layers, wells: Features, key: str) -> sparse.csr_array:
    """A row for each well that adds up to 1, or is empty for a well outside the domain."""
    context, table, count = layers.context, wells.table, len(layers)
    layers.require_some()
    with under_key(key):
        given = read_columns(table, _COLUMNS, context.files.units(), context.files.warn)
        exists = np.isnan(given["layer"]) | np.isin(given["layer"], np.arange(count) + 1)
        require(table, exists, f"is not a layer. Choose 1 to {count}.", "layer")
        placed = place(context, wells, [], key)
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
    for index in np.flatnonzero(~layers.present()[nodes].all(axis=0)).tolist():
        number = np.where(number == index + 1, layers.nearest_present(nodes, index) + 1, number)
    weights = (number[:, None] == np.arange(len(layers)) + 1).astype(float)
    screened = np.isnan(layer) & ~(np.isnan(screen_top) & np.isnan(screen_bottom))
    if screened.any():
        ends = np.nan_to_num(screen_top, nan=np.inf), np.nan_to_num(screen_bottom, nan=-np.inf)
        weights[screened] = layers.screened(nodes, *ends)[screened]
    return weights
