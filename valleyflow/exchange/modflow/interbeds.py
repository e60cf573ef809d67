"""The interbeds as the CSUB package of MODFLOW 6, in its formulation by heads."""

from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.boundaries.interbeds import LayerClay, PlacedInterbeds
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.exchange.modflow.files import MODEL_NAME, write_layered_array, write_package
from valleyflow.exchange.modflow.grid import Grid, node_areas
from valleyflow.simulation.model import Model

# MODFLOW's interbeds must leave some of their cell to the coarse sediment.
_MOST_CLAY = 0.9
_OPTIONS = [
    "BETA 0.0",
    "HEAD_BASED",
    "INITIAL_PRECONSOLIDATION_HEAD",
    "SPECIFIED_INITIAL_INTERBED_STATE",
    f"COMPACTION_INTERBED FILEOUT {MODEL_NAME}.compaction",
]


def write_interbeds(model: Model, grid: Grid, folder: Path, head: Floats, elastic: Floats) -> str:
    """Write the package, and return its line in the name file.

    It also takes over the layers' `elastic` storativity, since MODFLOW then allows none elsewhere.
    That and the starting `head` are shaped (nodes, layers).
    """
    beds = pd.concat(
        _interbeds(model, part.cells, clay, head.ravel()[part.cells])
        for boundary in model.boundaries
        if isinstance(boundary, PlacedInterbeds)
        for part, clay in zip(boundary.parts, boundary.clays, strict=True)
    )
    beds = beds[~beds["cell"].isin(_held_cells(model))]
    if not model.layers.confined[beds["cell"] % head.shape[1]].all():
        model.files.warn(
            "MODFLOW 6 multiplies the whole stress on an interbed by its cell's saturation, so "
            "clay in a layer that is partly dry releases more water there than in valleyflow."
        )
    room = (grid.thickness * grid.stretch).ravel()
    clay = sum_by(beds["cell"].to_numpy(), beds["total"].to_numpy(), len(room))
    fitted = np.minimum(clay, _MOST_CLAY * room)
    coarse = elastic / (room - fitted).reshape(elastic.shape)
    rows = _rows(model, beds, fitted[beds["cell"]] / clay[beds["cell"]])
    blocks = {
        "OPTIONS": _OPTIONS,
        "DIMENSIONS": [f"NINTERBEDS {len(rows)}"],
        "GRIDDATA": [*write_layered_array(folder, "CG_SKE_CR", coarse), "CG_THETA", "CONSTANT 0.3"],
        "PACKAGEDATA": rows,
    }
    return write_package(folder, "csub", blocks)


def _held_cells(model: Model) -> list[int]:
    """MODFLOW solves no interbed in a cell of fixed head, and may crash as it adds up its flow."""
    holding = [each for each in model.boundaries if each.entry.holds_nodes]
    return [cell for each in holding for part in each.parts for cell in part.cells.tolist()]


def _interbeds(model: Model, cells: Integers, beds: LayerClay, head: Floats) -> pd.DataFrame:
    """Return a row for each site that has clay, spread over the whole area of its node."""
    values = beds.values
    own, lowest = map(beds.aquifer_head, beds.state_at(model.initial_state, head).mean(axis=2).T)
    total = values["thickness"] * values["area"] / node_areas(model)[beds.node]
    table = pd.DataFrame({"cell": cells, "total": total, "head": own, "lowest": lowest})
    table = table.assign(elastic=values["elastic_ss"], inelastic=values["inelastic_ss"])
    table = table.assign(bed=values.get("bed_thickness", total), kv=values.get("kv", np.nan))
    return table[beds.clay.inelastic > 0]


def _rows(model: Model, beds: pd.DataFrame, shrinking: Floats) -> list[str]:
    """Return the lines of the interbeds, thinned by a factor, with their storage and their delay.

    MODFLOW needs at least one whole bed. The time to drain one goes as Ss thickness^2 / kv.
    """
    count = np.maximum(beds["total"] / beds["bed"], 1)
    thickness = shrinking * beds["total"] / count
    kv = beds["kv"] / shrinking * (thickness / beds["bed"]) ** 2
    node, layer = np.divmod(beds["cell"], len(model.layers))
    columns = (
        np.arange(1, len(beds) + 1),
        layer + 1,
        node + 1,
        np.where(kv.isna(), "NODELAY", "DELAY"),
        beds["lowest"],
        thickness,
        count,
        beds["inelastic"] / shrinking,
        beds["elastic"] / shrinking,
        np.full(len(beds), 0.3),
        kv.fillna(1),
        beds["head"],
    )
    table = pd.DataFrame(dict(enumerate(map(np.asarray, columns))))
    return table.to_csv(sep=" ", header=False, index=False).splitlines()
