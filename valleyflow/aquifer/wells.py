"""Named wells, and the cells that each is open to."""

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.screens import Screens
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.section import AnyFile
from valleyflow.case.values import Rule, Sites
from valleyflow.case.values.columns import Number, distinct_names, read_columns, require
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.mesh.placement import Placement, place
from valleyflow.readers.features import POINT, Features

_COLUMNS = {
    "layer": Number(Rule(NUMBER), np.nan),
    "depth": Number(Rule(LENGTH, at_least=0), np.nan),
    "screen_top": Number(Rule(LENGTH), np.nan),
    "screen_bottom": Number(Rule(LENGTH), np.nan),
}


def read_wells(files: CaseFiles, given: AnyFile, key: str) -> tuple[Features, list[str]]:
    """Return the wells of a file as points, and their names, which must differ."""
    with under_key(key):
        wells = files.features(given).require(POINT)
        # A table of measurements may give each well's place on every row.
        places = pd.DataFrame(Sites.from_features(wells).points).assign(name=wells.names)
        if wells.table.has("date"):
            wells = wells.take(np.flatnonzero(~places.duplicated()))
        return wells, distinct_names(wells.table, "name")


def well_weights(layers: Layers, wells: Features, key: str) -> sparse.csr_array:
    """Return each well's share in each cell, shaped (wells, cells).

    A row adds up to 1, or is empty for a well outside the domain.
    """
    layers.require_some()
    table = wells.table
    count = len(layers)
    with under_key(key):
        given = read_columns(table, _COLUMNS, layers.files.units(), layers.files.warn)
        exists = np.isnan(given["layer"]) | np.isin(given["layer"], np.arange(count) + 1)
        require(table, exists, f"is not a layer. Choose 1 to {count}.", "layer")
        placed = place(layers.basin, wells, [], key)
        well = placed.feature
        weights = _in_layers(layers, placed, **{k: v[well] for k, v in given.items()})
        shut = np.isin(np.arange(len(table)), well[~weights.any(axis=1)])
        require(table, ~shut, "has a screen that is open to no layer. Give elevations, not depths.")
    weights *= (placed.measure / placed.feature_measure())[:, None] / weights.sum(1, keepdims=True)
    cells = placed.node[:, None] * count + np.arange(count)
    shape = len(table), len(layers.basin.nodes()) * count
    matrix = sparse.csr_array((weights.ravel(), (np.repeat(well, count), cells.ravel())), shape)
    matrix.eliminate_zeros()
    return matrix


def _in_layers(
    layers: Layers,
    placed: Placement,
    layer: Floats,
    depth: Floats,
    screen_top: Floats,
    screen_bottom: Floats,
) -> Floats:
    """Weigh the given layer, or the screened ones by transmissivity, or that at a depth, or 1."""
    weights = 1.0 * (np.nan_to_num(layer, nan=1)[:, None] == np.arange(len(layers)) + 1)
    screened = np.isnan(layer) & ~(np.isnan(screen_top) & np.isnan(screen_bottom))
    by_depth = np.isnan(layer) & ~screened & ~np.isnan(depth)
    if (screened | by_depth).any():
        top = np.nan_to_num(screen_top, nan=np.inf)
        bottom = np.nan_to_num(screen_bottom, nan=-np.inf)
        screens = Screens(layers, placed.on_features().sites, top, bottom)
        above = screens.surfaces[:, 1:-1] > (screens.surfaces[:, 0] - depth)[:, None]
        weights[by_depth] = np.eye(len(layers))[above.sum(axis=1)[by_depth]]
        weights[screened] = screens.transmissivity()[screened]
    # A layer that is at the well may be absent at one of its nodes.
    moved = np.zeros_like(weights)
    for index, weight in enumerate(weights.T):
        moved[placed.entry, layers.nearest_present(placed.node, index)] += weight
    return moved
