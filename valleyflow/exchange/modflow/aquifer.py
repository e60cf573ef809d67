"""The aquifer for MODFLOW 6: its conductivities, storage and starting heads."""

from pathlib import Path

import numpy as np

from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, Problem
from valleyflow.exchange.modflow.barriers import write_barriers
from valleyflow.exchange.modflow.files import write_layered_array, write_package
from valleyflow.exchange.modflow.grid import Grid, gives_resistances, node_areas
from valleyflow.exchange.modflow.interbeds import write_interbeds
from valleyflow.exchange.modflow.starting_heads import Start
from valleyflow.simulation.model import Model


def write_properties(model: Model, grid: Grid, folder: Path, start: Start) -> list[str]:
    """Write NPF, IC and any STO, CSUB and HFB package. Return their lines in the name file."""
    kh = kv = _mean_around_nodes(model, "kh", 1)
    if gives_resistances(model):
        kv = grid.thickness / (2 * _half_resistances(model))
    elif len(model.layers) > 1:
        kv = _mean_around_nodes(model, "kv", -1)
    # A cell that was made thicker keeps its conductances.
    kh = kh / np.where(model.layers.confined, grid.stretch, 1)
    kv = kv * grid.stretch
    cell_types = [f"CONSTANT {int(layer.is_convertible)}" for layer in model.layers]
    arrays = ["ICELLTYPE LAYERED", *cell_types, *write_layered_array(folder, "K", kh)]
    arrays += write_layered_array(folder, "K33", kv)
    if is_anisotropic(model):
        ratio, angle = _anisotropy(model)
        arrays += write_layered_array(folder, "K22", kh * ratio)
        arrays += write_layered_array(folder, "ANGLE1", angle)
    heads = write_layered_array(folder, "STRT", start.head)
    packages = [
        write_package(
            folder, "npf", {"OPTIONS": ["XT3D"] * is_anisotropic(model), "GRIDDATA": arrays}
        ),
        write_package(folder, "ic", {"OPTIONS": [], "GRIDDATA": heads}),
    ]
    if model.schedule:
        packages += _write_storage(model, grid, folder, cell_types, start)
    return packages + write_barriers(model, grid, folder)


def is_anisotropic(model: Model) -> bool:
    """Return whether any layer is. On Voronoi cells, MODFLOW then needs its XT3D option."""
    return any(layer.gives("kh_across") for layer in model.layers)


def _anisotropy(model: Model) -> tuple[Floats, Floats]:
    """Return kh_across / kh at the nodes, and the angle of kh anticlockwise from the x axis."""
    by_layer = (layer.anisotropy(model.layers.basin.nodes()) for layer in model.layers)
    ratio, azimuth = map(np.column_stack, zip(*by_layer, strict=True))
    return ratio, 90 - azimuth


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


def _write_storage(
    model: Model, grid: Grid, folder: Path, cell_types: list[str], start: Start
) -> list[str]:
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
    arrays += write_layered_array(folder, "SS", elastic / areas * (not model.subsides))
    blocks = {"OPTIONS": options, "GRIDDATA": arrays, "PERIOD 1": ["TRANSIENT"]}
    packages = [write_package(folder, "sto", blocks)]
    if model.subsides:
        packages.append(write_interbeds(model, grid, folder, start.head, elastic / areas))
    return packages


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
