"""heads.nc: UGRID NetCDF, laid out so that xugrid and QGIS both read it."""

import unicodedata
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pyproj

from valleyflow.common.arrays import Floats
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.version import FORMAT, VERSION

HEAD, INITIAL_HEAD, BOTTOM, TOP = "head_layer_{}", "initial_head_layer_{}", "bottom_layer_{}", "top"
RECHARGE, PUMPING = "mean_recharge", "mean_pumping"
X, Y, FACES = "node_x", "node_y", "face_nodes"


class HeadsFile:
    """Grows by periods. QGIS skips variables of three dimensions, so each layer has its own."""

    def __init__(self, path: Path, title: str, length_unit: str, start: str) -> None:
        self._unit = _ascii(length_unit)
        self._placed: dict[str, str] = {}
        self._file = netCDF4.Dataset(path, "w")
        self._file.set_fill_off()
        self._file.setncatts(
            {
                "Conventions": "CF-1.9 UGRID-1.0",
                "title": _ascii(title),
                "source": f"valleyflow {VERSION}",
                "format": np.int32(FORMAT),
            }
        )
        self._file.createDimension("time", None)
        since = (start or "1970-01-01").replace("T", " ") + ("" if "T" in start else " 00:00:00")
        self._add("time", "f8", ("time",), units=f"days since {since}", calendar="standard")

    def write_mesh(self, mesh: TriangleMesh, crs: pyproj.CRS | None, metres: float) -> None:
        for name, size in (
            ("node", len(mesh.nodes)),
            ("face", len(mesh.triangles)),
            ("max_face_nodes", 3),
        ):
            self._file.createDimension(name, size)
        self._add(
            "mesh2d",
            "i4",
            (),
            cf_role="mesh_topology",
            topology_dimension=np.int32(2),
            node_coordinates=f"{X} {Y}",
            face_node_connectivity=FACES,
            node_dimension="node",
            face_dimension="face",
        )
        if crs is not None:
            wkt, code = _ascii(crs.to_wkt()), crs.to_epsg(min_confidence=100)
            self._add(
                "crs", "i4", (), wkt=wkt, crs_wkt=wkt, **({"epsg": np.int32(code)} if code else {})
            )
            self._placed = {"grid_mapping": "crs"}
        units = {1: "m", 0.3048: "ft"}.get(metres, f"{metres!r} m")
        for name, axis, values in zip((X, Y), "xy", mesh.nodes.T, strict=True):
            about = {"standard_name": f"projection_{axis}_coordinate", "units": units}
            self._add(name, "f8", ("node",), **about, **self._placed)[:] = values
        about_faces = {"cf_role": "face_node_connectivity", "start_index": np.int32(0)}
        self._add(FACES, "i4", ("face", "max_face_nodes"), -1, **about_faces)[:] = mesh.triangles

    def write_layers(self, surfaces: Floats, initial_head: Floats | None, types: list[str]) -> None:
        self._on_nodes(TOP, standard_name="altitude")[:] = surfaces[:, 0]
        for layer in range(1, surfaces.shape[1]):
            self._on_nodes(HEAD.format(layer), "time", layer_type=types[layer - 1])
            self._on_nodes(BOTTOM.format(layer))[:] = surfaces[:, layer]
            if initial_head is not None:
                self._on_nodes(INITIAL_HEAD.format(layer))[:] = initial_head[:, layer - 1]

    def write_rates(self, recharge: Floats, pumping: Floats, time_unit: str) -> None:
        for name, rates in ((RECHARGE, recharge), (PUMPING, pumping)):
            self._on_nodes(name, units=f"{self._unit}/{_ascii(time_unit)}")[:] = rates

    def write_field(self, name: str, values: Floats) -> None:
        self._on_nodes(name)[:] = values

    def append(self, days: float, head: Floats) -> None:
        record = len(self._file["time"])
        self._file["time"][record] = days
        for layer, values in enumerate(_by_layer(head), 1):
            self._file[HEAD.format(layer)][record] = values

    def close(self) -> None:
        self._file.close()

    def _on_nodes(self, name: str, *leading: str, **more: str) -> Any:
        about = {"long_name": name.replace("_", " "), "mesh": "mesh2d", "location": "node"}
        dimensions = (*leading, "node")
        about |= {"units": self._unit, **self._placed, **more}
        variable = self._add(name, "f8", dimensions, np.nan, **about)
        variable.set_auto_maskandscale(False)
        if leading:
            variable.set_var_chunk_cache(size=1)  # Each record is written once, whole.
        return variable

    def _add(
        self, name: str, kind: str, dimensions: tuple[str, ...], fill: Any = None, **about: Any
    ) -> Any:
        by_record = dimensions == ("time", "node")
        chunks = (1, len(self._file.dimensions["node"])) if by_record else None
        variable = self._file.createVariable(
            name, kind, dimensions, fill_value=fill, chunksizes=chunks
        )
        variable.setncatts(about)
        return variable


def _by_layer(head: Floats) -> Floats:
    """The transpose, made in pieces that fit in the cache."""
    layers = np.empty(head.shape[::-1])
    for first in range(0, len(head), 4096):
        layers[:, first : first + 4096] = head[first : first + 4096].T
    return layers


def _ascii(text: str) -> str:
    """QGIS reads only attributes that netCDF stores as characters."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
