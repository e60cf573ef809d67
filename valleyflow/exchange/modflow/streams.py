"""The routed streams as one SFR package of MODFLOW 6, with a reach for each station."""

from functools import cached_property
from pathlib import Path

import numpy as np

from valleyflow.boundaries.streams.build import LEAST_SLOPE
from valleyflow.boundaries.streams.lines import mean_at_reaches
from valleyflow.boundaries.streams.routing import Stations, StationValues
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError, Problem
from valleyflow.exchange.modflow.files import write_blocks
from valleyflow.exchange.modflow.grid import CLEARANCE, Grid
from valleyflow.simulation.model import Model

# In the case's unit of length. MODFLOW divides by the bed's thickness.
_MIN_BED_THICKNESS = 1e-4
# Layer, cell, length, width, slope, bed top, bed thickness, bed conductivity and Manning's n.
# MODFLOW tests a reach's flow for convergence as a depth over its area, so that must not be small.
_REACH_IN_NO_CELL = "0 0 1000 100 0.001 0 1 0 0.03"


class StreamPackage:
    """The SFR package. `period_blocks` has the lines for each step at which a setting changes.

    A station without a bed becomes a reach in no cell. Each diversion that takes water out of
    the network ends in one more such reach, numbered after the stations.
    """

    def __init__(self, model: Model, grid: Grid) -> None:
        assert model.streams is not None
        self.model = model
        self.grid = grid
        self.network = network = model.streams
        self.period_blocks: dict[int, list[str]] = {}
        self._last_settings: dict[str, Floats] = {}
        self._first_values: StationValues | None = None
        streams = network.lines.streams
        lengths = np.concatenate([stream.placement.measure for stream in streams])
        self._length = self._at_all_stations(lengths)
        self._width = self._at_all_stations(mean_at_reaches(streams, "width", model.span))
        given_slope = self._at_all_stations(mean_at_reaches(streams, "slope", model.span))
        line_slope = np.maximum(network.lines.slope, LEAST_SLOPE)[network.line]
        self._slope = np.where(given_slope == 0, line_slope, given_slope)

    def add_step(self, step: int, values: StationValues, shortfall: Floats) -> None:
        """Note the settings that change in a step, given the `shortfall` of each diversion.

        MODFLOW leaves no minimum flow, so a diversion that has one asks only for what it got.
        """
        first = self._first_values = self._first_values or values
        same_top = np.allclose(first.bed, values.bed)
        if not (same_top and np.allclose(first.bed_bottom, values.bed_bottom)):
            message = "MODFLOW 6 cannot express a stream bed that moves. Give it no series."
            raise InputError(Problem(message, self.network.lines.key(0, "bed")))
        diversions = self.network.kinds.diversions
        request = values.request.copy()
        request[diversions] -= shortfall * (values.minimum_flow[diversions] > 0)
        bed = {"BEDK": self._bed_conductivity(values), "MANNING": self._roughness(values)}
        settings = {"INFLOW": values.inflow, "DIVERSION 1": request, **bed}
        # Flows start at zero, and the bed's first values are in the block PACKAGEDATA.
        previous = self._last_settings or bed
        lines = [
            f"{reach + 1} {key} {setting[reach]}"
            for key, setting in settings.items()
            for reach in np.flatnonzero(setting != previous.get(key, 0))
        ]
        self._last_settings = settings
        if lines:
            self.period_blocks[step] = lines

    def write(self, folder: Path, period_of_step: dict[int, int]) -> str:
        """Write the package's file, and return its line in the name file."""
        units = self.model.files.units()
        diversions = self._diversion_reaches()
        connections = self._connections(diversions)
        blocks = {
            "OPTIONS": [
                f"LENGTH_CONVERSION {1 / units.metres}",
                f"TIME_CONVERSION {units.seconds}",
                "BUDGETCSV FILEOUT sfr.budget.csv",
            ],
            "DIMENSIONS": [f"NREACHES {len(connections)}"],
            "PACKAGEDATA": self._package_data(connections, diversions),
            "CONNECTIONDATA": [f"{n} {' '.join(links)}" for n, links in enumerate(connections, 1)],
        }
        if diversions.size:
            blocks["DIVERSIONS"] = [f"{source + 1} 1 {to + 1} UPTO" for source, to in diversions]
        for step, lines in self.period_blocks.items():
            blocks[f"PERIOD {period_of_step[step]}"] = lines
        names = ", ".join(stream.name for stream in self.network.lines.streams)
        write_blocks(folder / "streams.sfr", blocks, f"Budget components: {names}")
        return "SFR6 streams.sfr sfr"

    def _diversion_reaches(self) -> Integers:
        """Return a row for each diversion: the reach that it takes from, and the one it feeds."""
        sources = self.network.kinds.diversions
        branch = self.network.stations.branch
        leaves_network = branch[sources] < 0
        extra_reach = len(branch) + np.cumsum(leaves_network) - 1
        return np.column_stack([sources, np.where(leaves_network, extra_reach, branch[sources])])

    def _connections(self, diversions: Integers) -> list[list[str]]:
        """Return the numbers of the reaches that each one joins, negative if they are below it."""
        below = self.network.stations.below
        count = max(len(below), diversions[:, 1].max(initial=0) + 1)
        connections: list[list[str]] = [[] for _ in range(count)]
        flowing = np.flatnonzero(below >= 0)
        for upper, lower in np.vstack([np.column_stack([flowing, below[flowing]]), diversions]):
            connections[upper].append(str(-lower - 1))
            connections[lower].append(str(upper + 1))
        return connections

    def _package_data(self, connections: list[list[str]], diversions: Integers) -> list[str]:
        """Return a line for each reach: its cell, its channel and bed, and how it is connected."""
        assert self._first_values is not None
        with_bed = self.network.kinds.reaches
        cells, top, thickness = self._beds
        conductivity = self._bed_conductivity(self._first_values)
        columns = [self._length, self._width, self._slope, self._at_all_stations(top), thickness]
        table = np.column_stack([*columns, conductivity, self._roughness(self._first_values)])
        nodes, layers = np.divmod(cells, len(self.model.layers))
        rows = np.full(len(connections), _REACH_IN_NO_CELL, object)
        rows[with_bed] = [
            f"{layer + 1} {node + 1} {' '.join(map(str, numbers))}"
            for layer, node, numbers in zip(layers, nodes, table[with_bed].tolist(), strict=True)
        ]
        diverts = np.isin(np.arange(len(rows)), diversions[:, 0])
        upstream_fraction = np.where(np.isin(np.arange(len(rows)), diversions[:, 1]), 0.0, 1.0)
        return [
            f"{reach + 1} {row} {len(links)} {upstream_fraction[reach]} {int(diverts[reach])}"
            for reach, (row, links) in enumerate(zip(rows, connections, strict=True))
        ]

    @cached_property
    def _beds(self) -> tuple[Integers, Floats, Floats]:
        """Each bed's cell and top, and each station's bed thickness.

        MODFLOW wants the whole bed above the bottom of its cell, in a layer of any type. The cell
        is deepened if it can be, and otherwise the bed is moved down a layer or made thinner.
        """
        assert self._first_values is not None
        values = self._first_values
        with_bed = self.network.kinds.reaches
        cells = values.cell[with_bed]
        top = values.bed[with_bed]
        thickness = np.maximum(values.bed - values.bed_bottom, _MIN_BED_THICKNESS)
        lines = self.network.lines
        for index, stream in enumerate(lines.streams):
            own = lines.stream[lines.line] == index
            cells[own], top[own] = self._fit(stream.name, cells[own], top[own])
        if self.grid.deepen(cells, top - thickness[with_bed]):
            self.model.files.warn(
                "MODFLOW 6 refuses a stream bed below the bottom of its cell, so confined cells "
                "were deepened there. They keep their transmissivity, resistance and storage."
            )
        room = top - self.grid.bottom.ravel()[cells] - CLEARANCE
        if (room < thickness[with_bed]).any():
            self.model.files.warn(
                "MODFLOW 6 refuses a stream bed that reaches below its layer, so it was made "
                "thinner there. It leaks less where the head falls below that layer."
            )
        thickness[with_bed] = np.minimum(thickness[with_bed], room)
        return cells, top, thickness

    def _fit(self, name: str, cells: Integers, top: Floats) -> tuple[Integers, Floats]:
        """Return cells and tops for one stream's beds, which leave room for the thinnest bed."""
        underside = top - _MIN_BED_THICKNESS
        cells, raised = self.grid.move_to_level(name, cells, underside, self.grid.can_deepen)
        return cells, top + (raised - underside)

    def _bed_conductivity(self, values: StationValues) -> Floats:
        """Return K = conductance * thickness / (length * width) at each station."""
        _, _, thickness = self._beds
        return values.conductance * thickness / (self._length * self._width)

    def _roughness(self, values: StationValues) -> Floats:
        """Return Manning's n at each station, for a wide channel with depth = friction * Q^0.6."""
        rating = self.network.stations.rating
        friction = values.friction
        if (rating >= 0).any():
            self.model.files.warn(
                "MODFLOW 6 has no rating tables, so each became the Manning's n that fits it best."
            )
            fitted = _friction_of_ratings(self.network.stations)
            friction = np.where(rating >= 0, fitted[rating], friction)
        units = self.model.files.units()
        conversion = units.seconds / units.metres ** (1 / 3)
        return conversion * self._width * np.sqrt(self._slope) * friction ** (5 / 3)

    def _at_all_stations(self, at_beds: Floats) -> Floats:
        """Return values of the stations that have a bed for all stations, with 1 at the others."""
        values = np.ones(len(self.network.line))
        values[self.network.kinds.reaches] = at_beds
        return values


def _friction_of_ratings(stations: Stations) -> Floats:
    """Return for each rating table the f of depth = f Q^0.6 that best fits its logarithms."""
    flow, depth = stations.curves.T
    wet = depth > 0
    logs = np.zeros(len(depth))
    logs[wet] = np.log(depth[wet]) - 0.6 * np.log(flow[wet])
    counts = np.add.reduceat(wet.astype(float), stations.rows[:-1])
    return np.exp(np.add.reduceat(logs, stations.rows[:-1]) / np.maximum(counts, 1))
