"""The layered aquifer at one date, as PyVista geometry."""

from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import netCDF4
import numpy as np
import pandas as pd

from valleyflow.arrays import Floats
from valleyflow.case.calendar import instants, iso
from valleyflow.case.units import DAY
from valleyflow.errors import InputError
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.ugrid import BOTTOM, FACES, HEAD, INITIAL_HEAD, TOP, X, Y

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

    def wedges(self) -> "pyvista.UnstructuredGrid":
        """Each layer has its own points, so that the head can jump from one layer to the next."""
        import pyvista

        layers, nodes = self.head.shape
        lower_then_upper = np.hstack([self.mesh.triangles + nodes, self.mesh.triangles])
        cells = lower_then_upper + 2 * nodes * np.arange(layers)[:, None, None]
        points = self.points(np.repeat(self.surfaces, 2, axis=0)[1:-1])
        grid = pyvista.UnstructuredGrid({pyvista.CellType.WEDGE: cells.reshape(-1, 6)}, points)
        grid.point_data["head"] = np.repeat(self.head, 2, axis=0).ravel()
        grid.cell_data["layer"] = np.repeat(np.arange(layers) + 1, len(self.mesh.triangles))
        return grid

    def points(self, elevations: Floats) -> Floats:
        """The nodes at each row of elevations."""
        return np.column_stack([np.tile(self.mesh.nodes, (len(elevations), 1)), elevations.ravel()])


def read_block(path: Path, date: str | None) -> Block:
    """The heads at the end of the period that holds a date, or of the last period."""
    try:
        file = netCDF4.Dataset(path)
    except OSError:
        raise InputError(f"{path} is damaged. Run the case again.") from None
    with file:
        file.set_auto_mask(False)
        layers = list(takewhile(lambda k: HEAD.format(k) in file.variables, count(1)))
        start = float(instants(file["time"].units.removeprefix("days since ")))
        ends = np.round(start + DAY * file["time"][:], 3)
        steady = INITIAL_HEAD.format(1) not in file.variables
        record = len(ends) - 1 if date is None or steady else _record(date, start, ends)
        return Block(
            TriangleMesh(np.column_stack([file[X][:], file[Y][:]]), file[FACES][:]),
            np.array([file[name][:] for name in (TOP, *map(BOTTOM.format, layers))]),
            np.array([file[HEAD.format(layer)][record] for layer in layers]),
            "" if steady else iso(ends[record]),
            record,
        )


def _record(date: str, start: float, ends: Floats) -> int:
    try:
        time = float(instants(pd.to_datetime(str(date), format="ISO8601")))
    except ValueError:
        raise InputError(f"'{date}' is not a date. Write it as 2020-01-31.") from None
    if not start <= time <= ends[-1]:
        raise InputError(f"{date} is outside the run. Choose from {iso(start)} to {iso(ends[-1])}.")
    return int(np.searchsorted(ends, time))
