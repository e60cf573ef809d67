"""Write heads.nc, a UGRID netCDF file that is laid out so that both xugrid and QGIS read it."""

import unicodedata
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pyproj

from valleyflow.common.arrays import Floats
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.rounding import HeadStorage, head_storage
from valleyflow.version import FORMAT, VERSION

# The names of the variables. "{}" stands for the number of a layer, from 1.
HEAD = "head_layer_{}"
INITIAL_HEAD = "initial_head_layer_{}"
BOTTOM = "bottom_layer_{}"
TOP = "top"
SUBSIDENCE = "subsidence"
RECHARGE = "mean_recharge"
PUMPING = "mean_pumping"
X = "node_x"
Y = "node_y"
FACES = "face_nodes"


class HeadsFile:
    """A writer of heads.nc, which grows by one record for each period.

    QGIS skips variables of three dimensions, so each layer has its own variables. `start` is the
    start of the run in ISO 8601. It is empty for a steady run, which is then dated 1970.
    """

    def __init__(self, path: Path, title: str, length_unit: str, start: str) -> None:
        self._unit = _ascii(length_unit)
        self._grid_mapping: dict[str, str] = {}
        self._storage = HeadStorage(np.float64)
        self._bottoms: dict[int, Floats] = {}
        self._file = netCDF4.Dataset(path, "w")
        self._file.set_fill_off()
        self._file.Conventions = "CF-1.9 UGRID-1.0"
        self._file.title = _ascii(title)
        self._file.source = f"valleyflow {VERSION}"
        self._file.format = np.int32(FORMAT)
        self._file.createDimension("time", None)
        since = start.replace("T", " ") if "T" in start else f"{start or '1970-01-01'} 00:00:00"
        self._add("time", "f8", ("time",), units=f"days since {since}", calendar="standard")

    def write_mesh(self, mesh: TriangleMesh, crs: pyproj.CRS | None, metres: float) -> None:
        """Write the mesh, before all else. `metres` is the length of one unit of x and y."""
        self._file.createDimension("node", len(mesh.nodes))
        self._file.createDimension("face", len(mesh.triangles))
        self._file.createDimension("max_face_nodes", 3)
        topology = self._add("mesh2d", "i4", (), cf_role="mesh_topology")
        topology.topology_dimension = np.int32(2)
        topology.node_coordinates = f"{X} {Y}"
        topology.face_node_connectivity = FACES
        topology.node_dimension = "node"
        topology.face_dimension = "face"
        if crs is not None:
            wkt = _ascii(crs.to_wkt())
            system = self._add("crs", "i4", (), wkt=wkt, crs_wkt=wkt)
            if code := crs.to_epsg(min_confidence=100):
                system.epsg = np.int32(code)
            self._grid_mapping = {"grid_mapping": "crs"}
        units = {1: "m", 0.3048: "ft"}.get(metres, f"{metres!r} m")
        for name, axis, values in zip((X, Y), "xy", mesh.nodes.T, strict=True):
            attributes = {"standard_name": f"projection_{axis}_coordinate", "units": units}
            self._add(name, "f8", ("node",), **attributes, **self._grid_mapping)[:] = values
        faces = self._add(FACES, "i4", ("face", "max_face_nodes"), fill=-1)
        faces.cf_role = "face_node_connectivity"
        faces.start_index = np.int32(0)
        faces[:] = mesh.triangles

    def write_layers(
        self, surfaces: Floats, initial_head: Floats | None, types: list[str], rounding: float = 0
    ) -> None:
        """Write the layers, and make the variables for their heads.

        `surfaces`, shaped (nodes, layers + 1), is the land surface and then each layer's bottom.
        `initial_head` is shaped (nodes, layers), or is None in a steady run. The heads of
        the periods may be changed by up to `rounding`, to save room.
        """
        levels = [surfaces] if initial_head is None else [surfaces, initial_head]
        self._storage = head_storage(max(np.abs(each).max() for each in levels), rounding)
        self._bottoms = {k: surfaces[:, k] for k, kind in enumerate(types, 1) if kind != "confined"}
        self._add_on_nodes(TOP, standard_name="altitude")[:] = surfaces[:, 0]
        for layer in range(1, surfaces.shape[1]):
            self._add_heads(HEAD.format(layer)).layer_type = types[layer - 1]
            self._add_on_nodes(BOTTOM.format(layer))[:] = surfaces[:, layer]
            if initial_head is not None:
                self._add_on_nodes(INITIAL_HEAD.format(layer))[:] = initial_head[:, layer - 1]

    def write_rates(self, recharge: Floats, pumping: Floats, time_unit: str) -> None:
        """Write the mean recharge and pumping at each node, as depths per unit of time."""
        for name, rates in ((RECHARGE, recharge), (PUMPING, pumping)):
            self._add_on_nodes(name, units=f"{self._unit}/{_ascii(time_unit)}")[:] = rates

    def write_field(self, name: str, values: Floats) -> None:
        """Write a variable that has one length for each node, such as a change in head."""
        self._add_on_nodes(name)[:] = values

    def append(self, days: float, head: Floats, subsidence: Floats | None = None) -> None:
        """Add the heads, shaped (nodes, layers), and any subsidence, so many days into the run."""
        record = len(self._file["time"])
        self._file["time"][record] = days
        for layer, values in enumerate(self._storage.by_layer(head), 1):
            if layer in self._bottoms:
                self._storage.keep_dry(values, head[:, layer - 1], self._bottoms[layer])
            self._file[HEAD.format(layer)][record] = values
        if subsidence is not None:
            if record == 0:
                about = self._on_nodes(SUBSIDENCE) | {"long_name": "subsidence, positive down"}
                self._add(SUBSIDENCE, "f8", ("time", "node"), np.nan, **about)
            self._file[SUBSIDENCE][record] = subsidence

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _add_heads(self, name: str) -> Any:
        """Create a variable for one layer's heads, stored in one chunk for each period."""
        storage = self._storage
        is_single = storage.dtype == np.float32
        variable = self._file.createVariable(
            name,
            storage.dtype,
            ("time", "node"),
            compression="zlib" if storage.step else None,
            complevel=1,
            fill_value=False if is_single else np.nan,
            chunksizes=(1, len(self._file.dimensions["node"])),
        )
        variable.setncatts(self._on_nodes(name))
        if is_single:  # With these and no fill value, xarray returns numbers in double precision.
            variable.setncatts({"scale_factor": 1.0, "add_offset": 0.0})
        variable.set_auto_maskandscale(False)
        variable.set_var_chunk_cache(size=1)  # Each record is written once, whole.
        return variable

    def _add_on_nodes(self, name: str, **extra: str) -> Any:
        """Create a variable on the nodes, in the length unit unless `extra` gives other units."""
        variable = self._add(name, "f8", ("node",), np.nan, **self._on_nodes(name) | extra)
        variable.set_auto_maskandscale(False)
        return variable

    def _on_nodes(self, name: str) -> dict[str, str]:
        attributes = {"long_name": name.replace("_", " "), "mesh": "mesh2d", "location": "node"}
        return attributes | {"units": self._unit, **self._grid_mapping}

    def _add(
        self, name: str, dtype: str, dimensions: tuple[str, ...], fill: Any = None, **attrs: Any
    ) -> Any:
        variable = self._file.createVariable(name, dtype, dimensions, fill_value=fill)
        variable.setncatts(attrs)
        return variable


def _ascii(text: str) -> str:
    """Return text in ASCII, since QGIS reads only attributes that netCDF stores as characters."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
