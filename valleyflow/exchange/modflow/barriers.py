"""The barriers as the HFB package of MODFLOW 6."""

from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Integers, next_in_ring
from valleyflow.common.planar import norm
from valleyflow.exchange.modflow.files import write_package
from valleyflow.exchange.modflow.grid import Grid
from valleyflow.simulation.model import Model


def write_barriers(model: Model, grid: Grid, folder: Path) -> list[str]:
    """Write the package if any barrier acts, and return its line in the name file.

    A face between cells that are a distance l apart gets the characteristic d / (l resistance),
    where d is their distance at right angles to the barrier.
    """
    if not model.aquifer.barriers:
        return []
    pairs = _neighbours(grid)
    ends = model.meshed.mesh.nodes[pairs]
    lengths = norm(ends[:, 1] - ends[:, 0]) * model.files.scale()
    total = np.zeros((len(pairs), len(model.layers)))
    for barrier in model.aquifer.barriers:
        pair, _, extent, resistance = barrier.crossings(model.layers, ends)
        np.add.at(total, pair, resistance * (lengths[pair] / extent)[:, None])
    pair, layer = np.nonzero(total * grid.active[pairs].all(axis=1))
    rows = [
        f"{k + 1} {one + 1} {k + 1} {other + 1} {1 / resistance}"
        for k, (one, other), resistance in zip(layer, pairs[pair], total[pair, layer], strict=True)
    ]
    blocks = {"OPTIONS": [], "DIMENSIONS": [f"MAXHFB {len(rows)}"], "PERIOD 1": rows}
    return [write_package(folder, "hfb", blocks)] if rows else []


def _neighbours(grid: Grid) -> Integers:
    """Return the pairs of cells that share a side."""
    cell = grid.polygons.cell
    start = grid.polygons.corners
    sides = pd.DataFrame({"cell": cell, "start": start, "end": start[next_in_ring(cell)]})
    shared = sides.merge(sides, left_on=["start", "end"], right_on=["end", "start"])
    pairs = shared[["cell_x", "cell_y"]].drop_duplicates().to_numpy()
    return pairs[pairs[:, 0] < pairs[:, 1]]
