"""The grid of MODFLOW 6: which cells it has, how deep they reach, and what fits into them."""

from pathlib import Path

import numpy as np

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.exchange.modflow.files import (
    array_bytes,
    write_binary,
    write_layered_array,
    write_package,
)
from valleyflow.mesh.voronoi import voronoi_cells
from valleyflow.simulation.model import Model

_LENGTH_UNITS = {1.0: "METERS", 0.3048: "FEET", 0.01: "CENTIMETERS"}
# By how much a level is kept above the bottom of its cell, in the case's unit of length.
CLEARANCE = 1e-6


class Grid:
    """A column of cells for each node. Arrays are in the case's units, and shaped (nodes, layers).

    `areas` has the area of each column, and `active` says which cells MODFLOW solves. Absent cells
    stay, very thin, if they may carry a resistance or a storativity, or their node has no other.
    `thickness` is that of the layers. `added` is what `deepen` has added at their bottoms, and
    `raised` what `heighten` has added at the top of the first.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.polygons = voronoi_cells(model.meshed.mesh)
        self.areas = self.polygons.areas * model.files.scale() ** 2
        if self.polygons.distorted:
            model.files.warn(
                f"{self.polygons.distorted:,} triangles near the outline are too obtuse for "
                "Voronoi cells, so MODFLOW 6 is less exact there. Put more nodes on the outline."
            )
        present = model.layers.present()
        self.active = present | ~present.any(axis=1, keepdims=True) | gives_resistances(model)
        gives_storativity = np.array([layer.gives("storativity") for layer in model.layers])
        self.active |= gives_storativity & (model.aquifer.matrix.storage > 0)
        surfaces = model.aquifer.surfaces
        self.thickness = np.maximum(-np.diff(surfaces, axis=1), model.layers.least_thickness)
        self.added = np.zeros(present.shape)
        self.raised = np.zeros(present.shape)
        self._bottom = surfaces[:, 1:]
        if not present.all():
            self._bottom = surfaces[:, :1] - np.cumsum(self.thickness * self.active, axis=1)

    @property
    def bottom(self) -> Floats:
        """The elevation of each cell's bottom, as it is written."""
        return self._bottom - np.cumsum(self.added, axis=1)

    @property
    def top(self) -> Floats:
        """The elevation of each cell's top, as it is written."""
        land = self.model.aquifer.surfaces[:, 0] + self.raised[:, 0]
        return np.column_stack([land, self.bottom[:, :-1]])

    @property
    def stretch(self) -> Floats:
        """The thickness of each cell as it is written, divided by that of its layer."""
        return 1 + (self.added + self.raised) / self.thickness

    @property
    def can_deepen(self) -> Booleans:
        """Whether a cell and all those below it are confined, so that no flow depends on them."""
        convertible = self.active & ~self.model.layers.confined
        return convertible[:, ::-1].cumsum(axis=1)[:, ::-1] == 0

    def deepen(self, cells: Integers, level: Floats) -> bool:
        """Lower each cell's bottom to below a level, where it can be. Return whether any moved."""
        lacking = self.bottom.ravel()[cells] - (level - 2 * CLEARANCE)
        lacking = np.maximum(lacking, 0) * self.can_deepen.ravel()[cells]
        np.maximum.at(self.added, np.divmod(cells, len(self.model.layers)), lacking)
        return bool(lacking.any())

    def heighten(self, cells: Integers, level: Floats) -> None:
        """Raise the top of those cells that are in the first layer, so that they reach a level."""
        node, layer = np.divmod(cells, len(self.model.layers))
        lacking = (level - self.model.aquifer.surfaces[node, 0]) * (layer == 0)
        np.maximum.at(self.raised, (node, layer), lacking)

    def move_to_level(
        self, component: str, cells: Integers, level: Floats, takes_any: Booleans
    ) -> tuple[Integers, Floats]:
        """Return cells and levels for a boundary, such that no level is below its cell.

        MODFLOW refuses such a level, except in the cells of `takes_any`. It goes down to the layer
        that it lies in, or if it is below them all, it is raised to just above the base of the
        deepest. Either gives a warning.
        """
        if takes_any.all():
            return cells, level
        count = len(self.model.layers)
        node, layer = np.divmod(cells, count)
        bottom = self._bottom[node]
        layers_down = np.arange(count) - layer[:, None]
        allowed = (layers_down == 0) | ((layers_down > 0) & self.model.layers.present()[node])
        fits = np.broadcast_to(takes_any, self.active.shape)[node] | (level[:, None] > bottom)
        suitable = allowed & fits
        deepest = count - 1 - np.argmax(allowed[:, ::-1], axis=1)
        found = suitable.any(axis=1)
        new_layer = np.where(found, suitable.argmax(axis=1), deepest)
        new_level = np.where(found, level, bottom[np.arange(len(cells)), new_layer] + CLEARANCE)
        if (new_layer != layer).any() or (new_level != level).any():
            self.model.files.warn(
                f"boundary.{component} lies below its layer in places, which MODFLOW 6 "
                "refuses. There it was moved to the layer at its level, or raised to the base."
            )
        return node * count + new_layer, new_level

    def write(self, folder: Path) -> str:
        """Write the DISV package, and return its line in the name file."""
        model = self.model
        active = self.active
        nodes, layers = active.shape
        top = write_binary(folder, "arrays/top.bin", array_bytes(self.top[:, 0]))
        arrays = ["TOP", top, *write_layered_array(folder, "BOTM", self.bottom)]
        if not active.all():
            # Water passes through an absent layer that has others above and below it.
            between = (active.cumsum(axis=1) > 0) & (active[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
            domain = np.select([active, between], [1, -1], 0)
            arrays += write_layered_array(folder, "IDOMAIN", domain)
        polygons = self.polygons
        vertices = (polygons.vertices * model.files.scale()).tolist()
        centres = (model.meshed.mesh.nodes * model.files.scale()).tolist()
        starts = np.flatnonzero(np.diff(polygons.cell)) + 1
        rings = np.split((polygons.corners + 1).astype(str), starts)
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


def gives_resistances(model: Model) -> bool:
    """Return whether any layer gives its resistance to the one below."""
    return any(layer.gives("resistance") for layer in list(model.layers)[:-1])


def node_areas(model: Model) -> Floats:
    """Return each node's share of the elements' area, in the case's length^2."""
    return model.meshed.mesh.lump() * model.files.scale() ** 2
