"""The routed streams as one SFR package, with a reach for each station."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from valleyflow.boundaries.streams.build import LEAST_SLOPE
from valleyflow.boundaries.streams.lines import mean_at_reaches
from valleyflow.boundaries.streams.routing import StationValues
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError, Problem
from valleyflow.exchange.modflow.files import write_blocks
from valleyflow.simulation.model import Model

NAME = "sfr"
# In the case's unit of length. MODFLOW divides by the bed's thickness.
_THINNEST = 1e-4
Seat = Callable[[str, Integers, Floats], tuple[Integers, Floats]]


class StreamPackage:
    """Stations without a bed are reaches in no cell. Each diversion ends in one more of those."""

    def __init__(self, model: Model, seat: Seat) -> None:
        assert model.streams is not None
        self.model, self.network, self.seat = model, model.streams, seat
        self.changes: dict[int, list[str]] = {}
        self._settings: dict[str, Floats] = {}
        self._first: StationValues | None = None
        self._length = self._of_reaches([s.placement.measure for s in self.network.lines.streams])
        self._width, self._slope = self._mean("width"), self._mean("slope")
        lines, derived = self.network.lines, self._slope == 0
        self._slope[derived] = np.maximum(lines.slope, LEAST_SLOPE)[self.network.line[derived]]

    def add_step(self, step: int, channel: StationValues, shortfall: Floats) -> None:
        first = self._first = self._first or channel
        if not (
            np.allclose(first.bed, channel.bed)
            and np.allclose(first.bed_bottom, channel.bed_bottom)
        ):
            message = "MODFLOW 6 cannot express a stream bed that moves. Give it no series."
            raise InputError(Problem(message, self.network.lines.key(0, "bed")))
        request, taps = channel.request.copy(), self.network.kinds.diversions
        request[taps] -= shortfall * (channel.minimum_flow[taps] > 0)
        settings = {
            "INFLOW": channel.inflow,
            "DIVERSION 1": request,
            "BEDK": self._conductivity(channel),
            "MANNING": self._roughness(channel),
        }
        self._settings = self._settings or {
            key: values * (key in ("BEDK", "MANNING")) for key, values in settings.items()
        }
        lines = [
            f"{reach + 1} {key} {values[reach]}"
            for key, values in settings.items()
            for reach in np.flatnonzero(values != self._settings[key])
        ]
        self._settings = settings
        if lines:
            self.changes[step] = lines

    def write(self, folder: Path, period_of: dict[int, int]) -> str:
        """Write the package's file, and return its line in the name file."""
        units, stations, taps = self.model.files.units(), self.network.stations, self._taps()
        count = max(len(stations.below), taps[1].max(initial=0) + 1)
        flowing = np.flatnonzero(stations.below >= 0)
        links: list[list[str]] = [[] for _ in range(count)]
        for upper, lower in zip(
            *np.hstack([[flowing, stations.below[flowing]], taps]), strict=True
        ):
            links[upper].append(str(-lower - 1))
            links[lower].append(str(upper + 1))
        blocks = {
            "OPTIONS": [
                f"LENGTH_CONVERSION {1 / units.metres}",
                f"TIME_CONVERSION {units.seconds}",
                f"BUDGETCSV FILEOUT {NAME}.budget.csv",
            ],
            "DIMENSIONS": [f"NREACHES {count}"],
            "PACKAGEDATA": self._reaches(list(map(len, links)), taps),
            "CONNECTIONDATA": [f"{n} {' '.join(of)}" for n, of in enumerate(links, 1)],
        }
        if taps.size:
            blocks["DIVERSIONS"] = [f"{a + 1} 1 {b + 1} UPTO" for a, b in taps.T]
        blocks |= {f"PERIOD {period_of[step]}": lines for step, lines in self.changes.items()}
        names = ", ".join(stream.name for stream in self.network.lines.streams)
        write_blocks(folder / f"streams.{NAME}", blocks, f"Budget components: {names}")
        return f"SFR6 streams.{NAME} {NAME}"

    def _taps(self) -> Integers:
        """The reach that each diversion takes from, and the one that it gives to."""
        taps, branch = self.network.kinds.diversions, self.network.stations.branch
        away = branch[taps] < 0
        return np.array([taps, np.where(away, len(branch) + np.cumsum(away) - 1, branch[taps])])

    def _reaches(self, links: list[int], taps: Integers) -> list[str]:
        assert self._first is not None
        channel, at, layers = self._first, self.network.kinds.reaches, len(self.model.layers)
        cells, top, thickness = self._beds
        sizes = self._length, self._width, self._slope
        rest = thickness, self._conductivity(channel), self._roughness(channel)
        columns = [*(of[at] for of in sizes), top, *(of[at] for of in rest)]
        rows = np.full(len(links), "0 0 1 1 0.001 0 1 0 0.03", object)
        rows[at] = [
            f"{cell % layers + 1} {cell // layers + 1} {' '.join(map(str, values))}"
            for cell, values in zip(cells, np.column_stack(columns).tolist(), strict=True)
        ]
        diverts, fed = (np.isin(np.arange(len(links)), of) for of in taps)
        return [
            f"{n + 1} {row} {links[n]} {1.0 - fed[n]} {int(diverts[n])}"
            for n, row in enumerate(rows)
        ]

    @cached_property
    def _beds(self) -> tuple[Integers, Floats, Floats]:
        """Each reach's cell and bed, and each station's bed thickness, cut to stay in that cell."""
        assert self._first is not None
        channel, at, model = self._first, self.network.kinds.reaches, self.model
        name = self.network.lines.streams[0].name
        cells, level = self.seat(name, channel.cell[at], channel.bed[at] - _THINNEST)
        bottom = np.where(model.layers.confined, -np.inf, model.aquifer.surfaces[:, 1:]).ravel()
        thickness = np.maximum(channel.bed - channel.bed_bottom, _THINNEST)
        thickness[at] = np.minimum(thickness[at], level + _THINNEST - bottom[cells] - 1e-7)
        return cells, level + _THINNEST, thickness

    def _conductivity(self, channel: StationValues) -> Floats:
        return channel.conductance * self._beds[2] / (self._length * self._width)

    def _roughness(self, channel: StationValues) -> Floats:
        """Manning's n. For a rating it is the one that best fits the logarithms of its depths."""
        stations = self.network.stations
        units = self.model.files.units()
        friction = channel.friction
        if (rated := stations.rating >= 0).any():
            self.model.files.warn(
                "MODFLOW 6 has no rating tables, so each became the Manning's n that fits it best."
            )
            flow, depth = stations.curves.T
            used = depth > 0
            logs = np.log(depth, where=used, out=0 * depth) - 0.6 * np.log(flow + ~used)
            sums, counts = (
                np.add.reduceat(of, stations.rows[:-1]) for of in (logs * used, 1.0 * used)
            )
            friction = np.where(
                rated, np.exp(sums / np.maximum(counts, 1))[stations.rating], friction
            )
        conversion = units.seconds / units.metres ** (1 / 3)
        return conversion * self._width * np.sqrt(self._slope) * friction ** (5 / 3)

    def _mean(self, name: str) -> Floats:
        return self._of_reaches(
            [mean_at_reaches(self.network.lines.streams, name, self.model.span)]
        )

    def _of_reaches(self, parts: list[Floats]) -> Floats:
        whole = np.ones(len(self.network.line))
        whole[self.network.kinds.reaches] = np.concatenate(parts)
        return whole
