"""Stream routing as a process: each reach's loss depends on all the heads upstream of it."""

from dataclasses import dataclass, field

import numpy as np

from valleyflow.boundaries.streams import routing
from valleyflow.boundaries.streams.stream import StreamBed
from valleyflow.boundaries.transfers import (
    AS_ROUTED,
    DIVERSIONS,
    LAND,
    OUTSIDE,
    ROUTED,
    STREAM_OUTFLOW,
    STREAMS,
    Feeds,
    brought_by,
)
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Role, Solution, Transfer
from valleyflow.fem.step import anchors_of
from valleyflow.fem.step_limiter import (
    UNDAMPED_ITERATIONS,
    NewtonStep,
    move_cells,
    stiffness_of_cells,
)


@dataclass(eq=False)
class StreamRouting(Process):
    """All the streams during one step.

    `reaches` lists the stations of the `beds`, one bed after another, and `diversions` those of the
    points of diversion, of which some `supply_land`. `base` is the bottom of the aquifer at each
    station, or -inf where a confined layer conducts. `feeds` take other transfers to the inflows at
    the stations, and `requests` take others to what the diversions ask for.
    """

    stations: routing.Stations
    values: routing.StationValues
    beds: list[StreamBed]
    reaches: Integers
    diversions: Integers
    supply_land: Booleans
    base: Floats
    feeds: Feeds = field(default_factory=dict)
    requests: Feeds = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._cells = self.values.cell[self.reaches]
        self._is_outlet = self.stations.below < 0
        self._diverts_away = np.zeros(len(self._is_outlet), bool)
        feeds_a_line = self.stations.branch[self.diversions] >= 0
        self._diverts_away[self.diversions] = ~(feeds_a_line | self.supply_land)

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells under the streams, and the bed in each."""
        return anchors_of(self.beds)

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Route the water, add each reach's loss and its slope, and transfer what is diverted."""
        rates = {name: each.rate for name, each in equations.transfers.items()}
        self._fed = values = self.values._replace(
            inflow=self.values.inflow + brought_by(self.feeds, rates),
            request=self.values.request + brought_by(self.requests, rates),
        )
        zeros = np.zeros(len(values.cell))
        self._routed = routed = routing.route(self.stations, values, head, zeros, zeros)
        # Under the base of the aquifer, a cell can only come to rest at its stream's stage.
        sealed = (head[values.cell] < self.base) & (routed.slope == 0) & (not equations.exact)
        routed.slope[sealed] = values.conductance[sealed]
        np.add.at(equations.inflow, self._cells, routed.loss[self.reaches])
        np.add.at(equations.coupled, self._cells, routed.slope[self.reaches])
        np.add.at(equations.lumped, self._cells, routed.slope[self.reaches])
        diverted, requested = map(self._to_land, (routed.loss, values.request))
        equations.transfers[DIVERSIONS] = Transfer(STREAMS, LAND, diverted, requested)
        self._is_met = (routed.uptake == 0) & (routed.flow >= values.minimum_flow)
        leaving = self._leaving(routed.flow, routed.loss)
        equations.transfers[STREAM_OUTFLOW] = Transfer(STREAMS, OUTSIDE, leaving, leaving)

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the change in the reaches' losses, and hand on that in the diversions."""
        taken = brought_by(self.requests, transfers) * self._is_met
        flow, loss = self._small_changes(change, brought_by(self.feeds, transfers), taken)
        np.add.at(inflow, self._cells, loss[self.reaches])
        transfers[DIVERSIONS] = self._to_land(loss)
        transfers[STREAM_OUTFLOW] = self._leaving(flow, loss)

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add the transpose of `apply_jacobian`, by a sweep upstream."""
        on_leaving = transfers.pop(STREAM_OUTFLOW, 0.0)
        on_loss = on_leaving * self._diverts_away
        on_loss[self.reaches] = weight[self._cells]
        on_loss[self.diversions] += transfers.pop(DIVERSIONS, 0) * self.supply_land
        weights = on_leaving * self._is_outlet, on_loss, result
        on_inflow = routing.add_gradient(self.stations, self.values.cell, self._routed, *weights)
        for feeds, on_stations in (
            (self.feeds, on_inflow),
            (self.requests, on_loss * self._is_met),
        ):
            for name, matrix in feeds.items():
                transfers[name] = transfers.get(name, 0) + on_stations @ matrix

    def limit_step(self, step: NewtonStep) -> None:
        """Correct the new heads for what the streams really give beyond their linearisation."""
        # Where a stream runs dry, this can undo each of Newton's corrections for ever.
        if step.iteration > UNDAMPED_ITERATIONS and step.iteration % 2 == 0:
            return
        cells = self._cells
        expected = self._routed.loss + self._small_changes(step.change)[1]
        with_streams = step.own[cells]
        np.subtract.at(step.own, cells, self._routed.slope[self.reaches])
        step.own[cells] = np.maximum(step.own[cells], 1e-4 * with_streams)
        rise = np.zeros(len(expected))
        rise[self.reaches] = 1 / stiffness_of_cells(step, cells)
        head = step.new.copy()
        routing.route(self.stations, self._fed, head, expected, rise)
        move_cells(step, cells, head)

    def report(self, solution: Solution) -> None:
        """Add the loss through each bed, and the flows and depths at all stations."""
        ends = np.cumsum([len(bed.cells) for bed in self.beds])
        losses = np.split(self._routed.loss[self.reaches], ends[:-1])
        for bed, loss in zip(self.beds, losses, strict=True):
            solution.flows.append(bed.flow(Role.HEAD_DEPENDENT, loss))
        solution.details[ROUTED] = self._routed
        solution.details[AS_ROUTED] = self._fed

    def _small_changes(self, change: Floats, *others: Floats | float) -> tuple[Floats, Floats]:
        return routing.small_changes(self.stations, self.values.cell, self._routed, change, *others)

    def _leaving(self, flow: Floats, loss: Floats) -> Floats:
        return flow * self._is_outlet + loss * self._diverts_away

    def _to_land(self, at_stations: Floats) -> Floats:
        return at_stations[self.diversions] * self.supply_land
