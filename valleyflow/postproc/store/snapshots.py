"""Read the heads in the layered aquifer from heads.nc, one period at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.calendar import instants, iso
from valleyflow.common.errors import InputError
from valleyflow.common.units import DAY
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.ugrid import BOTTOM, FACES, HEAD, INITIAL_HEAD, SUBSIDENCE, TOP, X, Y


@dataclass(frozen=True)
class HeadSnapshot:
    """The layered aquifer and its heads at the end of one period.

    `surfaces`, shaped (layers + 1, nodes), is the land surface and then the bottom of each layer.
    `head` is shaped (layers, nodes). Both are in the case's length unit. `date` is the end of the
    period in ISO 8601, or empty in a steady run, and `days` is the time since the start of the run.
    `period` counts from 0. `crs` is the coordinate system as WKT, or None on a local plane.
    `convertible` says of each layer whether it can fall dry.
    """

    mesh: TriangleMesh
    surfaces: Floats
    head: Floats
    date: str
    period: int
    days: float
    crs: str | None
    convertible: Booleans

    @property
    def present(self) -> Booleans:
        """Return where each layer has some thickness, shaped (layers, nodes)."""
        return np.diff(self.surfaces, axis=0) < 0

    @property
    def wet(self) -> Booleans:
        """Return where each layer is present and holds water, shaped (layers, nodes)."""
        dry = self.convertible[:, None] & (self.head <= self.surfaces[1:])
        return self.present & ~dry

    @property
    def water_table(self) -> Floats:
        """Return each node's head in its highest wet layer, or the aquifer's base if it is dry."""
        wet = self.wet
        highest = self.head[wet.argmax(axis=0), np.arange(wet.shape[1])]
        return np.where(wet.any(axis=0), highest, self.surfaces[-1])


class HeadsReader:
    """The periods of heads.nc, as a sequence of snapshots.

    The file is open only while something is being read from it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            self._layers = list(takewhile(lambda k: HEAD.format(k) in file.variables, count(1)))
            self._start = float(instants(file["time"].units.removeprefix("days since ")))
            self._days = file["time"][:]
            self.steady = INITIAL_HEAD.format(1) not in file.variables
            self.has_subsidence = SUBSIDENCE in file.variables
            self.mesh = TriangleMesh(np.column_stack([file[X][:], file[Y][:]]), file[FACES][:])
            types = [getattr(file[HEAD.format(k)], "layer_type", "") for k in self._layers]
            self._convertible = np.equal(types, "convertible")
            self._crs = file["crs"].crs_wkt if "crs" in file.variables else None
        self._ends = np.round(self._start + DAY * self._days, 3)
        self.surfaces = self.read(TOP, *map(BOTTOM.format, self._layers))

    def __len__(self) -> int:
        return len(self._days)

    def __iter__(self) -> Iterator[HeadSnapshot]:
        return (self[period] for period in range(len(self)))

    def __getitem__(self, period: int) -> HeadSnapshot:
        head = self.read(*map(HEAD.format, self._layers), period=period)
        date = "" if self.steady else iso(self._ends[period])
        days = float(self._days[period])
        return HeadSnapshot(
            self.mesh, self.surfaces, head, date, period, days, self._crs, self._convertible
        )

    def snapshot(self, date: str | None = None) -> HeadSnapshot:
        """Return the heads at the end of the period that holds a date, by default the last one."""
        return self[self.period_of(date)]

    def period_of(self, date: str | None) -> int:
        """Return the period that holds a date, or else the last. A steady run ignores the date."""
        if date is None or self.steady:
            return len(self) - 1
        return _find_period(str(date), self._start, self._ends)

    @cached_property
    def initial_head(self) -> Floats:
        """Return the heads at the start of a transient run, shaped (layers, nodes)."""
        return self.read(*map(INITIAL_HEAD.format, self._layers))

    def subsidence(self, period: int) -> Floats:
        """Return how far the ground has sunk at each node by the end of a period."""
        return self.read(SUBSIDENCE, period=period)[0]

    def read(self, *names: str, period: int | slice = slice(None)) -> Floats:
        """Return a row for each named variable. Give `period` only for those that vary in time."""
        with self._open() as file:
            return np.array([file[name][period] for name in names], float)

    def _open(self) -> netCDF4.Dataset:
        try:
            file = netCDF4.Dataset(self.path)
        except OSError:
            raise InputError(f"{self.path} is damaged. Run the case again.") from None
        file.set_auto_mask(False)
        return file


def _find_period(date: str, start: float, ends: Floats) -> int:
    """Return the index of the first period that ends on or after a date."""
    try:
        time = float(instants(pd.to_datetime(date, format="ISO8601")))
    except ValueError:
        raise InputError(f"'{date}' is not a date. Write it as 2020-01-31.") from None
    if not start <= time <= ends[-1]:
        raise InputError(f"{date} is outside the run. Choose from {iso(start)} to {iso(ends[-1])}.")
    return int(np.searchsorted(ends, time))
