"""What a run records of its streams: the balance of each line, diversions, and flow at gauges."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.boundaries.streams.gauges import mean_measured
from valleyflow.boundaries.streams.network import DIVERSION, END, REACH, StreamNetwork
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.simulation.stepping import Period

STREAM_TERMS = ("outflow", "inflow", "upstream", "runoff", "from_aquifer", "to_aquifer", "diverted")
Rows = Iterator[tuple[Any, ...]]


class StreamBudget:
    """Volumes at the stations since the last period ended. Lines of one name count as one."""

    def __init__(self, network: StreamNetwork) -> None:
        self.network, lines = network, network.lines
        boundaries = np.array([stream.name for stream in lines.streams], object)[lines.stream]
        group, self._labels = pd.factorize(pd.MultiIndex.from_arrays([boundaries, lines.names]))
        self._group = group[network.line]
        self.clear()

    def clear(self) -> None:
        self._volumes = np.zeros((6, len(self._group)))
        self._duration = 0.0

    def add(self, step: SolvedStep) -> None:
        streams, routed, runoff = step.stresses.streams, step.solution.routed, step.stresses.runoff
        assert streams is not None and routed is not None
        parted = np.maximum([routed.loss, -routed.loss], 0)
        given = streams.channel.inflow - runoff
        rates = routed.flow, *parted, given, runoff, streams.channel.request
        self._volumes += np.array(rates) * step.duration
        self._duration += step.duration

    def lines(self) -> Rows:
        """Boundary and name, then the outflow and the rest of the balance, as in STREAM_TERMS."""
        (flow, lost, gained, given, runoff, _), of_kind = self._volumes, self.network.of_kind
        group, stations = self._group, self.network.stations
        ends, reaches, taps = (of_kind[kind] for kind in (END, REACH, DIVERSION))

        def total(at: Integers | slice, volumes: Floats) -> Floats:
            return sum_by(group[at], volumes, len(self._labels))

        leaving = ends[(stations.below[ends] < 0) | (group[stations.below[ends]] != group[ends])]
        joining, feeding = leaving[stations.below[leaving] >= 0], taps[stations.branch[taps] >= 0]
        columns = (
            total(leaving, flow[leaving]),
            total(slice(None), given),
            total(stations.below[joining], flow[joining])
            + total(stations.branch[feeding], lost[feeding]),
            total(slice(None), runoff),
            total(reaches, gained[reaches]),
            total(reaches, lost[reaches]),
            total(taps, lost[taps]),
        )
        rows = np.column_stack(columns).tolist()
        return ((*label, *row) for label, row in zip(self._labels, rows, strict=True))

    def diversions(self) -> Rows:
        """The entry and the point, then what was requested, diverted and short."""
        at = self.network.of_kind[DIVERSION]
        diverted, requested = self._volumes[1, at], self._volumes[5, at]
        rows = np.column_stack([requested, diverted, requested - diverted]).tolist()
        labels = [(entry.name, name) for entry in self.network.diversions for name in entry.names]
        return ((*label, *row) for label, row in zip(labels, rows, strict=True))

    def gauges(self, start: float, end: float) -> Rows:
        """The name, the mean flow, and the mean that was measured or else a blank."""
        if (gauges := self.network.gauges) is not None:
            flows = self._volumes[0, self.network.gauged] / self._duration
            for number, (name, flow) in enumerate(zip(gauges.names, flows.tolist(), strict=True)):
                record = gauges.measured.get(number)
                measured = np.nan if record is None else mean_measured(record, start, end)
                yield name, flow, "" if np.isnan(measured) else measured


class StreamRecorder(Recorder):
    def __init__(self, network: StreamNetwork, output: Output) -> None:
        self._budget, dates = StreamBudget(network), ("start", "end")
        lines = output.table("streamflow", "boundary", "name", *dates, *STREAM_TERMS)
        self._tables = [(lines, self._budget.lines)]
        if network.diversions:
            terms = "requested", "diverted", "shortfall"
            diversions = output.table("diversion_budget", "diversion", "name", *dates, *terms)
            self._tables.append((diversions, self._budget.diversions))
        if network.gauges:
            self._gauges = output.table("gauge_flows", "name", *dates, "flow", "measured")

    def add(self, step: SolvedStep) -> None:
        self._budget.add(step)

    def record(self, period: Period) -> None:
        for table, rows in self._tables:
            table.extend((*row[:2], *period.dates, *row[2:]) for row in rows())
        for name, *flows in self._budget.gauges(period.start, period.end):
            self._gauges.extend([(name, *period.dates, *flows)])
        self._budget.clear()
