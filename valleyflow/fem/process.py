"""What makes a step's equations unsymmetric: water tables and routed streams.

Each adds its flows and slopes to a `Linear` form of the equations, answers a small change of the
heads, and holds back a large one where it knows that its tangent misleads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.aquifer import saturated_flow as water_table
from valleyflow.boundaries.streams import routing
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.fem import step_limiter as restraint
from valleyflow.fem.flow_matrix import FlowMatrix
from valleyflow.fem.step_limiter import Trial
from valleyflow.fem.terms import CUTBACK, FixedHead, Flux, Law, Ramp, Reaches, Term

_NEARLY_DRY = 1e-3
_TRACE = 1e-7


@dataclass
class Linear:
    """By cell: the net inflow, and how fast it falls with the cell's own head.

    `local` is the part of that slope that involves no other cell, `coupled` the rest as far as it
    changes with the heads, and `lumped` the part of that which the preconditioner takes as local.
    """

    residual: Floats
    local: Floats
    coupled: Floats
    lumped: Floats


def enter(trial: Trial, cells: Integers, ramp: Ramp) -> None:
    restraint.enter(trial, cells, *(np.zeros(len(cells)) + part for part in ramp))


class WaterTables:
    """The convertible cells during one step. Arrays have a column for each convertible layer.

    A withdrawal is cut back to x (2 - x) of itself, where x is the saturated share of the lowest
    twentieth of its layer.
    """

    def __init__(
        self, network: FlowMatrix, terms: Sequence[Term], start: Floats, rate: float
    ) -> None:
        assert network.convertible is not None
        self.network, self.layers, self.rate = network, network.convertible, rate
        layers, (nodes, count) = self.layers, network.shape
        self.cells = np.arange(nodes)[:, None] * count + layers.layer
        self.thickness = layers.top - layers.bottom
        self.slopes = water_table.Slopes(*np.empty((3, *layers.weight.shape)))
        self._start = start[self.cells]
        self._floor = _lowest_heads(network, terms)
        withdrawn = np.zeros(len(start))
        for flux in (term for term in terms if isinstance(term, Flux)):
            np.subtract.at(withdrawn, flux.cells, np.minimum(flux.flow, 0))
        self._withdrawn = self._wanted = withdrawn[self.cells]

    def delivered(self, head: Floats) -> Floats:
        """The share of a withdrawal that each cell of the network can give."""
        share, x = np.ones(len(head)), self._wet_share(head[self.cells])
        share[self.cells] = x * (2 - x)
        return share

    def release(self, head: Floats) -> Floats:
        """The flow from storage, for the heads of the convertible cells."""
        bottom, top = self.layers.bottom, self.layers.top
        drained = np.clip(self._start, bottom, top) - np.clip(head, bottom, top)
        relieved = np.maximum(self._start, top) - np.maximum(head, top)
        return self.rate * (self.layers.drainable * drained + self.layers.elastic * relieved)

    def add_to(self, linear: Linear, head: Floats, makeup: Floats | None) -> None:
        """`makeup` is what each cell is asked for beyond the given withdrawals."""
        layers, cells, shape = self.layers, self.cells, self.network.shape
        level, (own, shared) = head[cells], np.zeros((2, *cells.shape))
        net, edges = linear.residual.reshape(shape), self.network.edges
        water_table.linearise(edges, layers, head.reshape(shape), self.slopes, net, own, shared)
        self._wanted = self._withdrawn if makeup is None else self._withdrawn + makeup[cells]
        lacking = 1 - self._wet_share(level)
        linear.residual[cells] += self.release(level) + self._wanted * lacking**2
        storing = self.rate * np.where(level > layers.top, layers.elastic, layers.drainable)
        cutting = 2 * self._wanted * lacking / (CUTBACK * self.thickness)
        # A dry cell at the base would otherwise leave the matrix singular.
        nearly_dry = level < layers.bottom + _NEARLY_DRY * self.thickness
        trace = nearly_dry * _TRACE * self.network.weight_at_nodes * self.thickness
        linear.local[cells] += (storing + cutting) * (level >= layers.bottom) + trace
        linear.coupled[cells] += own
        linear.lumped[cells] += np.maximum(own - shared, 0)

    def respond(self, change: Floats, net: Floats) -> None:
        by_node = (vector.reshape(self.network.shape) for vector in (change, net))
        water_table.respond(self.network.edges, self.layers.layer, self.slopes, *by_node)

    def hold_back(self, trial: Trial) -> None:
        layers, cells = self.layers, self.cells.ravel()
        bottom = layers.bottom.ravel()
        top = layers.top.ravel()
        width = CUTBACK * self.thickness.ravel()
        enter(trial, cells, Ramp(self.rate * layers.drainable.ravel(), bottom, top))
        enter(trial, cells, Ramp(self._wanted.ravel() / width, bottom, bottom + width))
        restraint.fill(trial, cells, self.network.weight_at_nodes.ravel(), bottom, top)

    def are_below_base(self, cells: Integers, head: Floats) -> Booleans:
        nodes = cells // self.network.shape[1]
        return self.layers.alone[nodes] & (head[cells] < self.layers.bottom[nodes, -1])

    def keep_above_base(self, head: Floats) -> None:
        by_node = head.reshape(self.network.shape)
        np.maximum(by_node, self._floor[:, None], out=by_node)

    def _wet_share(self, level: Floats) -> Floats:
        return np.clip((level - self.layers.bottom) / (CUTBACK * self.thickness), 0, 1)


def _lowest_heads(network: FlowMatrix, terms: Sequence[Term]) -> Floats:
    """A column of convertible layers is dry at its base, unless a boundary draws it lower."""
    count, layers = network.shape[1], network.convertible
    assert layers is not None
    floor = np.where(layers.alone, layers.bottom[:, -1], -np.inf)
    for term in terms if layers.alone.any() else ():
        if isinstance(term, Law | Reaches):
            low = term.ramp().low if isinstance(term, Law) else term.bed
            np.minimum.at(floor, term.cells // count, np.where(term.conductance > 0, low, np.inf))
        elif isinstance(term, FixedHead):
            np.minimum.at(floor, term.cells // count, term.head)
    return floor


class Streams(NamedTuple):
    """A step's streams: the stations of the `reaches`, term after term, and of the `diversions`."""

    stations: routing.Stations
    channel: routing.Channel
    reaches: Integers
    diversions: Integers

    def route(self, head: Floats) -> routing.Routed:
        nothing = np.zeros(len(self.channel.cell))
        return routing.route(self.stations, self.channel, head, nothing, nothing)

    def shortfall(self, routed: routing.Routed) -> Floats:
        return (self.channel.request - routed.loss)[self.diversions]

    @property
    def cells(self) -> Integers:
        return self.channel.cell[self.reaches]

    def add_to(self, linear: Linear, routed: routing.Routed) -> None:
        cells, slope = self.cells, routed.slope[self.reaches]
        np.add.at(linear.residual, cells, routed.loss[self.reaches])
        np.add.at(linear.coupled, cells, slope)
        np.add.at(linear.lumped, cells, slope)

    def respond(self, routed: routing.Routed, change: Floats) -> Floats:
        return routing.respond(self.stations, self.channel, routed, change)

    def settle(self, routed: routing.Routed, change: Floats, trial: Trial) -> None:
        """Correct the new heads for what the streams really give beyond their tangents."""
        expected, cells = routed.loss + self.respond(routed, change), self.cells
        whole, give, head = trial.own[cells], np.zeros(len(expected)), trial.new.copy()
        np.subtract.at(trial.own, cells, routed.slope[self.reaches])
        trial.own[cells] = np.maximum(trial.own[cells], 1e-4 * whole)
        give[self.reaches] = 1 / restraint.stiffness_at(trial, cells)
        routing.route(self.stations, self.channel, head, expected, give)
        restraint.move_to(trial, cells, head)


def makeup_matrix(fluxes: Sequence[Flux], cells: int) -> sparse.csr_array | None:
    """What is pumped from each cell for each unit of each diversion's shortfall."""
    parts = [
        sparse.eye_array(cells, format="csc")[:, flux.cells] @ flux.makeup
        for flux in fluxes
        if flux.makeup is not None
    ]
    return sum(parts[1:], parts[0]).tocsr() if parts else None
