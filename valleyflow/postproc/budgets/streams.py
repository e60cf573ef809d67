"""The budgets of routed streams: the balance of each line, diversions, and the flow at gauges."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.boundaries.streams.network import StreamNetwork
from valleyflow.boundaries.transfers import AQUIFER, AS_ROUTED, LAKES, ROUTED, RUNOFF, brought_by
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.fem.solution import Transfers
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.simulation.stepping import Period, SolvedStep

STREAM_TERMS = (
    "outflow",
    "inflow",
    "upstream",
    "runoff",
    "from_aquifer",
    "to_aquifer",
    "diverted",
    "drainage",
    "from_lakes",
)
Rows = Iterator[tuple[Any, ...]]


def _rates_from(source: str, transfers: Transfers) -> dict[str, Floats]:
    return {name: each.rate for name, each in transfers.items() if each.source == source}


class StreamBudget:
    """The volumes at the stations since the last period ended. Lines of one name count as one."""

    def __init__(self, network: StreamNetwork) -> None:
        self.network = network
        names = pd.MultiIndex.from_arrays([network.lines.setting("name"), network.lines.names])
        group, self._labels = pd.factorize(names)
        self._group = group[network.line]
        self.clear()

    def clear(self) -> None:
        """Start a new period."""
        names = "flow", "lost", "gained", "given", "runoff", "requested", "drainage", "lakes"
        self._volumes = {name: np.zeros(len(self._group)) for name in names}
        self._duration = 0.0

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        assert step.stresses.streams is not None
        values = step.stresses.streams.values
        feeds = step.stresses.streams.feeds
        routed = step.solution.details[ROUTED]
        transfers = step.solution.transfers
        runoff = transfers[RUNOFF].rate if RUNOFF in transfers else 0
        rates = {
            "flow": routed.flow,
            "lost": np.maximum(routed.loss, 0),
            "gained": np.maximum(-routed.loss, 0),
            "given": values.inflow,
            "runoff": runoff,
            "requested": step.solution.details[AS_ROUTED].request,
            "drainage": brought_by(feeds, _rates_from(AQUIFER, transfers)),
            "lakes": brought_by(feeds, _rates_from(LAKES, transfers)),
        }
        for name, rate in rates.items():
            self._volumes[name] += rate * step.duration
        self._duration += step.duration

    def lines(self) -> Rows:
        """Yield each line's boundary and name, and then its volumes of the STREAM_TERMS."""
        group = self._group
        kinds = self.network.kinds
        below = self.network.stations.below
        branch = self.network.stations.branch

        def total(name: str, stations: Integers, credited: Integers | None = None) -> Floats:
            owner = group[stations if credited is None else credited[stations]]
            return sum_by(owner, self._volumes[name][stations], len(self._labels))

        ends = kinds.ends
        leaving = ends[(below[ends] < 0) | (group[below[ends]] != group[ends])]
        joining = leaving[below[leaving] >= 0]
        feeding = kinds.diversions[branch[kinds.diversions] >= 0]
        columns = (
            total("flow", leaving),
            total("given", kinds.heads),
            total("flow", joining, below) + total("lost", feeding, branch),
            total("runoff", kinds.reaches),
            total("gained", kinds.reaches),
            total("lost", kinds.reaches),
            total("lost", kinds.diversions),
            total("drainage", kinds.reaches),
            total("lakes", kinds.reaches),
        )
        rows = np.column_stack(columns).tolist()
        return ((*label, *row) for label, row in zip(self._labels, rows, strict=True))

    def diversions(self) -> Rows:
        """Yield each point's entry and name, and the volumes requested, diverted and short."""
        stations = self.network.kinds.diversions
        requested = self._volumes["requested"][stations]
        diverted = self._volumes["lost"][stations]
        rows = np.column_stack([requested, diverted, requested - diverted]).tolist()
        labels = [(entry.name, name) for entry in self.network.diversions for name in entry.names]
        return ((*label, *row) for label, row in zip(labels, rows, strict=True))

    def gauges(self, period: Period) -> Rows:
        """Yield each gauge's name, its mean flow, and the measured mean or else a blank."""
        if (gauges := self.network.gauges) is not None:
            flows = self._volumes["flow"][self.network.kinds.gauges] / self._duration
            for index, (name, flow) in enumerate(zip(gauges.names, flows.tolist(), strict=True)):
                measured = gauges.mean_measured(index, period.start, period.end)
                yield name, flow, "" if np.isnan(measured) else measured


class StreamRecorder(Recorder):
    """Writes streamflow.csv, diversion_budget.csv and gauge_flows.csv."""

    def __init__(self, network: StreamNetwork, folder: OutputFolder) -> None:
        self._budget = StreamBudget(network)
        dates = "start", "end"
        lines = folder.table("streamflow", "boundary", "name", *dates, *STREAM_TERMS)
        self._tables = [(lines, self._budget.lines)]
        if network.diversions:
            terms = "requested", "diverted", "shortfall"
            diversions = folder.table("diversion_budget", "diversion", "name", *dates, *terms)
            self._tables.append((diversions, self._budget.diversions))
        if network.gauges:
            self._gauges = folder.table("gauge_flows", "name", *dates, "flow", "measured")

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        self._budget.add(step)

    def end_period(self, period: Period) -> None:
        """Write a row for each line, point of diversion and gauge."""
        for table, rows in self._tables:
            table.extend((*row[:2], *period.dates, *row[2:]) for row in rows())
        for name, *flows in self._budget.gauges(period):
            self._gauges.extend([(name, *period.dates, *flows)])
        self._budget.clear()
