"""The aquifer for MODFLOW 6: its grid, conductivities, storage and starting heads."""

from pathlib import Path

import numpy as np

from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.errors import InputError, Problem
from valleyflow.exchange.modflow.files import (
    array_bytes,
    write_binary,
    write_layered_array,
    write_package,
)
from valleyflow.mesh.voronoi import VoronoiCells
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Simulation

_LENGTH_UNITS = {1.0: "METERS", 0.3048: "FEET", 0.01: "CENTIMETERS"}


def write_grid(model: Model, cells: VoronoiCells, folder: Path) -> str:
    """Write the DISV package, with a cell for each node, and return its line in the name file."""
    nodes, layers = model.aquifer.matrix.shape
    surfaces = model.aquifer.surfaces
    active = _active_cells(model)
    if not model.layers.present().all():
        depths = np.cumsum(_thickness(model) * active, axis=1)
        surfaces = surfaces[:, :1] - np.pad(depths, ((0, 0), (1, 0)))
    top = write_binary(folder, "arrays/top.bin", array_bytes(surfaces[:, 0]))
    arrays = ["TOP", top, *write_layered_array(folder, "BOTM", surfaces[:, 1:])]
    if not active.all():
        # Water passes through an absent layer that has others above and below it.
        between = (active.cumsum(axis=1) > 0) & (active[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        arrays += write_layered_array(folder, "IDOMAIN", np.select([active, between], [1, -1], 0))
    vertices = (cells.vertices * model.files.scale()).tolist()
    centres = (model.meshed.mesh.nodes * model.files.scale()).tolist()
    rings = np.split((cells.corners + 1).astype(str), np.flatnonzero(np.diff(cells.cell)) + 1)
    unit = _LENGTH_UNITS.get(round(model.files.units().metres, 9), "UNKNOWN")
    blocks = {
        "OPTIONS": [f"LENGTH_UNITS {unit}"],
        "DIMENSIONS": [f"NLAY {layers}", f"NCPL {nodes}", f"NVERT {len(vertices)}"],
        "GRIDDATA": arrays,
        "VERTICES": [f"{number} {x} {y}" for number, (x, y) in enumerate(vertices, 1)],
        "CELL2D": [
            f"{number} {x} {y} {len(ring)} {' '.join(ring[::-1])}"  # MODFLOW goes clockwise.
            for number, ((x, y), ring) in enumerate(zip(centres, rings, strict=True), 1)
        ],
    }
    return write_package(folder, "disv", blocks)


def write_properties(model: Model, folder: Path) -> list[str]:
    """Write the NPF, IC and (if transient) STO packages. Return their lines in the name file."""
    kh = kv = _mean_around_nodes(model, "kh", 1)
    if _gives_resistances(model):
        kv = _thickness(model) / (2 * _half_resistances(model))
    elif len(model.layers) > 1:
        kv = _mean_around_nodes(model, "kv", -1)
    cell_types = [f"CONSTANT {int(layer.is_convertible)}" for layer in model.layers]
    arrays = ["ICELLTYPE LAYERED", *cell_types, *write_layered_array(folder, "K", kh)]
    arrays += write_layered_array(folder, "K33", kv)
    heads = write_layered_array(folder, "STRT", _starting_heads(model))
    packages = [
        write_package(folder, "npf", {"OPTIONS": [], "GRIDDATA": arrays}),
        write_package(folder, "ic", {"OPTIONS": [], "GRIDDATA": heads}),
    ]
    if model.schedule:
        packages.append(_write_storage(model, folder, cell_types))
    return packages


def node_areas(model: Model) -> Floats:
    """Return each node's share of the elements' area, in the case's length^2."""
    return model.meshed.mesh.lump() * model.files.scale() ** 2


def move_to_layer_at_level(
    model: Model, component: str, cells: Integers, level: Floats
) -> tuple[Integers, Floats]:
    """Return cells and levels for a boundary, such that no level is below a convertible cell.

    MODFLOW refuses such a level. It goes down to the layer that it lies in, or if it is below them
    all, it is raised to just above the base of the deepest. Either gives a warning.
    """
    layers = model.layers
    if layers.confined.all():
        return cells, level
    node, layer = np.divmod(cells, len(layers))
    bottom = model.aquifer.surfaces[node, 1:]
    layers_down = np.arange(len(layers)) - layer[:, None]
    allowed = (layers_down == 0) | ((layers_down > 0) & layers.present()[node])
    suitable = allowed & (layers.confined | (level[:, None] > bottom))
    deepest = len(layers) - 1 - np.argmax(allowed[:, ::-1], axis=1)
    found = suitable.any(axis=1)
    new_layer = np.where(found, suitable.argmax(axis=1), deepest)
    new_level = np.where(found, level, bottom[np.arange(len(cells)), new_layer] + 1e-6)
    if (new_layer != layer).any() or (new_level != level).any():
        model.files.warn(
            f"boundary.{component} lies below its convertible layer in places, which MODFLOW 6 "
            "refuses. There it was moved to the layer at its level, or raised to the base."
        )
    return node * len(layers) + new_layer, new_level


def _mean_around_nodes(model: Model, name: str, power: int) -> Floats:
    """Return a property's mean over the elements around each node, shaped (nodes, layers).

    It is weighted by thickness, and is arithmetic for a `power` of 1 and harmonic for -1.
    """
    mesh = model.meshed.mesh
    elements = Sites(mesh.centroids)
    means = []
    for layer in model.layers:
        thickness = layer.at("thickness", elements)
        weighted = mesh.lump(thickness * layer.at(name, elements) ** power)
        means.append((weighted / mesh.lump(thickness)) ** power)
    return np.column_stack(means)


def _write_storage(model: Model, folder: Path, cell_types: list[str]) -> str:
    areas = node_areas(model)[:, None]
    elastic = model.aquifer.matrix.storage.copy()
    options = ["STORAGECOEFFICIENT"]
    arrays = ["ICONVERT LAYERED", *cell_types]
    if convertible := model.aquifer.convertible:
        elastic[:, convertible.layer] = convertible.elastic
        drainable = np.zeros(elastic.shape)
        drainable[:, convertible.layer] = convertible.drainable
        options.append("SS_CONFINED_ONLY")
        arrays += write_layered_array(folder, "SY", drainable / areas)
    arrays += write_layered_array(folder, "SS", elastic / areas)
    blocks = {"OPTIONS": options, "GRIDDATA": arrays, "PERIOD 1": ["TRANSIENT"]}
    return write_package(folder, "sto", blocks)


def _starting_heads(model: Model) -> Floats:
    """Return the first heads, solving for a steady start. In a steady run they are a guess."""
    if model.schedule and np.isnan(model.initial_head).any():
        simulation = Simulation(model)
        simulation.begin()
        return simulation.head
    head = model.initial_head
    # A dry start keeps a trace of water on the base, since MODFLOW may fail with none.
    lowest = model.aquifer.surfaces[:, -1:] + model.layers.least_thickness
    head = np.where(model.layers.confined, head, np.maximum(head, lowest))
    return np.where(np.isnan(head), model.aquifer.surfaces[:, :1], head)


def _thickness(model: Model) -> Floats:
    return np.maximum(-np.diff(model.aquifer.surfaces, axis=1), model.layers.least_thickness)


def _gives_resistances(model: Model) -> bool:
    return any(layer.gives("resistance") for layer in list(model.layers)[:-1])


def _active_cells(model: Model) -> Booleans:
    """Return which cells MODFLOW solves, shaped (nodes, layers).

    Absent cells stay, very thin, if they may carry a resistance or their node has no other.
    """
    present = model.layers.present()
    return present | ~present.any(axis=1, keepdims=True) | _gives_resistances(model)


def _half_resistances(model: Model) -> Floats:
    """Return a positive r for each cell, such that r[k] + r[k + 1] is the resistance between two.

    These are times, shaped (nodes, layers). Down a column, the others alternately fall and rise
    with r[0], so each sets a limit to it. It is put in the middle of the range that is left.
    """
    resistance = node_areas(model)[:, None] / model.aquifer.matrix.vertical[:, :-1]
    sign = (-1.0) ** np.arange(len(model.layers))
    limit = np.pad(np.cumsum(resistance * sign[:-1], axis=1), ((0, 0), (1, 0)))
    low = limit[:, ::2].max(axis=1)
    high = limit[:, 1::2].min(axis=1)
    if (low >= high).any():
        node = int(np.argmax(low >= high))
        index = [layer.gives("resistance") for layer in model.layers].index(True)
        message = (
            "MODFLOW 6 has only vertical conductivities, and none give these resistances at "
            f"{model.describe(node * len(model.layers) + index)}. Make each aquitard a layer."
        )
        raise InputError(Problem(message, f"layer.{index + 1}.resistance"))
    return sign * ((low + high)[:, None] / 2 - limit)
