"""The layered aquifer at one date, as PyVista geometry."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import netCDF4
import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.calendar import instants, iso
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.ugrid import BOTTOM, FACES, HEAD, INITIAL_HEAD, TOP, X, Y

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True)
class Block:
    """The arrays have a row for each surface or layer. `date` is empty in a steady run."""

    mesh: TriangleMesh
    surfaces: Floats
    head: Floats
    date: str
    period: int
    days: float
    crs: str | None
    convertible: Booleans

    @property
    def wet(self) -> Booleans:
        """Where each layer is present and holds water."""
        dry = self.convertible[:, None] & (self.head <= self.surfaces[1:])
        return ~dry & (np.diff(self.surfaces, axis=0) < 0)

    @property
    def water_table(self) -> Floats:
        """The head of the highest layer that holds water, or else the base."""
        wet = self.wet
        highest = self.head[wet.argmax(axis=0), np.arange(wet.shape[1])]
        return np.where(wet.any(axis=0), highest, self.surfaces[-1])

    def wedges(self) -> "pyvista.UnstructuredGrid":
        """Each layer has its own points, so that the head can jump from one layer to the next."""
        import pyvista

        layers, nodes = self.head.shape
        upper, lower = self.mesh.triangles, self.mesh.triangles + nodes
        wedge = np.hstack([lower, upper] if _wedges_start_below() else [upper, lower])
        cells = wedge + 2 * nodes * np.arange(layers)[:, None, None]
        points = self.points(np.repeat(self.surfaces, 2, axis=0)[1:-1])
        grid = pyvista.UnstructuredGrid({pyvista.CellType.WEDGE: cells.reshape(-1, 6)}, points)
        grid.point_data["head"] = np.repeat(self.head, 2, axis=0).ravel()
        grid.point_data["wet"] = np.repeat(self.wet, 2, axis=0).ravel().astype(np.uint8)
        grid.cell_data["layer"] = np.repeat(np.arange(layers) + 1, len(self.mesh.triangles))
        return grid

    def points(self, elevations: Floats) -> Floats:
        """The nodes at each row of elevations."""
        return np.column_stack([np.tile(self.mesh.nodes, (len(elevations), 1)), elevations.ravel()])


@cache
def _wedges_start_below() -> bool:
    """VTK has reversed its order for a wedge's corners. The wrong one gives negative volumes."""
    import pyvista

    corners = np.array([(x, y, z) for z in (0.0, 1.0) for x, y in ((0, 0), (1, 0), (0, 1))])
    wedge = pyvista.UnstructuredGrid({pyvista.CellType.WEDGE: np.arange(6)[None]}, corners)
    return bool(wedge.compute_cell_sizes()["Volume"][0] > 0)


class Blocks:
    """The periods of heads.nc. The file is open only while one is being read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as file:
            self._layers = list(takewhile(lambda k: HEAD.format(k) in file.variables, count(1)))
            self._start = float(instants(file["time"].units.removeprefix("days since ")))
            self._days, self.steady = file["time"][:], INITIAL_HEAD.format(1) not in file.variables
            self.mesh = TriangleMesh(np.column_stack([file[X][:], file[Y][:]]), file[FACES][:])
            types = [getattr(file[HEAD.format(k)], "layer_type", "") for k in self._layers]
            self._convertible = np.equal(types, "convertible")
            self._crs = file["crs"].crs_wkt if "crs" in file.variables else None
        self._ends = np.round(self._start + DAY * self._days, 3)
        self.surfaces = self.read(TOP, *map(BOTTOM.format, self._layers))

    def __len__(self) -> int:
        return len(self._days)

    def __iter__(self) -> Iterator[Block]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, period: int) -> Block:
        head = self.read(*map(HEAD.format, self._layers), period=period)
        date = "" if self.steady else iso(self._ends[period])
        days = float(self._days[period])
        return Block(
            self.mesh, self.surfaces, head, date, period, days, self._crs, self._convertible
        )

    def on(self, date: str | None) -> Block:
        """The heads at the end of the period that holds a date, or else of the last."""
        last = date is None or self.steady
        return self[len(self) - 1 if last else _record(str(date), self._start, self._ends)]

    @cached_property
    def initial_head(self) -> Floats:
        return self.read(*map(INITIAL_HEAD.format, self._layers))

    def read(self, *names: str, period: int | slice = slice(None)) -> Floats:
        with self._opened() as file:
            return np.array([file[name][period] for name in names])

    def _opened(self) -> netCDF4.Dataset:
        try:
            file = netCDF4.Dataset(self.path)
        except OSError:
            raise InputError(f"{self.path} is damaged. Run the case again.") from None
        file.set_auto_mask(False)
        return file


def read_block(path: Path, date: str | None) -> Block:
    return Blocks(path).on(date)


def path_numbers(points: pd.DataFrame) -> Integers:
    """The path to which each row of pathlines.csv belongs. Names need not be distinct."""
    renamed = (points[["group", "name"]] != points[["group", "name"]].shift()).any(axis=1)
    return (renamed | (points["travel_time"].diff() < 0)).cumsum().to_numpy() - 1


def path_lines(points: pd.DataFrame) -> "pyvista.PolyData":
    import pyvista

    number = path_numbers(points)
    starts = np.flatnonzero(np.diff(number, prepend=-1))
    cells = np.insert(np.arange(len(points)), starts, np.bincount(number))
    lines = pyvista.PolyData(points[["x", "y", "z"]].to_numpy(float), lines=cells)
    lines.point_data["travel_time"] = points["travel_time"].to_numpy(float)
    return lines


def _record(date: str, start: float, ends: Floats) -> int:
    try:
        time = float(instants(pd.to_datetime(str(date), format="ISO8601")))
    except ValueError:
        raise InputError(f"'{date}' is not a date. Write it as 2020-01-31.") from None
    if not start <= time <= ends[-1]:
        raise InputError(f"{date} is outside the run. Choose from {iso(start)} to {iso(ends[-1])}.")
    return int(np.searchsorted(ends, time))
