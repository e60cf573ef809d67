"""One run of a study. It writes no files, and keeps in memory only what studies compare."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.common.errors import Problem
from valleyflow.postproc.budgets.aquifer import Budget
from valleyflow.postproc.budgets.reaches import reach_budgets
from valleyflow.postproc.budgets.shortfalls import withdrawn_volumes
from valleyflow.postproc.budgets.water_bodies import body_budgets
from valleyflow.postproc.observations.hydrographs import WellHeads
from valleyflow.postproc.observations.target_series import TargetSeries
from valleyflow.postproc.outputs import Outputs
from valleyflow.postproc.plausibility.check import PlausibilityCheck
from valleyflow.runs.reading import CheckedCase
from valleyflow.simulation.stepping import Period, Simulation, SolvedStep

SERIES_LABELS = ["kind", "boundary", "name"]
# Raise this when the arrays of a summary change, so that saved runs are made again.
SUMMARY_FORMAT = 2


@dataclass(frozen=True)
class RunSummary:
    """The results of one run, or else its `error` and no arrays.

    If the error is one of input, `problems` has its parts.

    Each of the `arrays` can be read as an attribute:

    - `edges` has the instants at which the periods start and end, shaped (periods + 1,).
    - `series` is shaped (periods, series). A series is the head or the subsidence at a well, the
      net volume of a budget's component or of a reach, a stream's outflow, a gauge's flow, or the
      level in a lake or a multi-aquifer well.
    - `labels` has the kind, boundary and name of each series, shaped (series, 3).
    - `heads` has the heads in the observation wells at each of the `times`, shaped (times, wells).
    - `subsidence` has the subsidence at them, in the same shape.
    - `storage_components` names those components of the budget that are storage.
    - `targets` has the simulated value of each target.
    - `warnings` has the run's warnings, and `worker` the id of the process that did it.
    - `map` has the final heads, shaped (nodes, layers), on the mesh of `nodes` and `triangles`.
      These three are there only if a map was asked for.
    """

    arrays: dict[str, np.ndarray]
    error: str = ""
    problems: tuple[Problem, ...] = ()

    def __getattr__(self, name: str) -> np.ndarray:
        if name == "arrays" or name not in self.arrays:
            raise AttributeError(name)
        return self.arrays[name]

    def periods(self) -> pd.MultiIndex:
        """Return the start and end of each period."""
        return pd.MultiIndex.from_arrays([self.edges[:-1], self.edges[1:]], names=["start", "end"])

    def stacked_series(self) -> pd.Series:
        """Return all the series in one column, indexed by their labels and then by period."""
        labels = pd.MultiIndex.from_arrays(self.labels.T, names=SERIES_LABELS)
        table = pd.DataFrame(self.series.T, labels, self.periods())
        return table.stack(["start", "end"], future_stack=True)


def simulate(case: CheckedCase, with_map: bool) -> RunSummary:
    """Solve a case and return its summary, with the final heads at all nodes if `with_map`."""
    model = case.model
    simulation = Simulation(model)
    simulation.begin()
    collector = _SeriesCollector(simulation, case.outputs)
    rows = [collector.close_period(period) for period in simulation.periods(collector.add)]
    times, heads = collector.well_heads.arrays()
    collector.plausibility.conclude()
    arrays = {
        "edges": model.schedule.edges if model.schedule else np.array(model.span),
        "labels": np.array(list(rows[0]), str),
        "series": np.array([list(row.values()) for row in rows]),
        "times": times,
        "heads": heads,
        "storage_components": np.array(collector.model.storage_components),
        "subsidence": collector.well_heads.subsidence_array(),
        "warnings": np.array([*model.files.warnings, *collector.shortfall_warnings()], str),
        "targets": collector.targets.simulated() if collector.targets else np.empty(0),
        "worker": np.array(os.getpid()),
    }
    if with_map:
        mesh = model.meshed.mesh
        arrays |= {"nodes": mesh.nodes, "triangles": mesh.triangles, "map": simulation.head}
    return RunSummary(arrays)


class _SeriesCollector:
    """Gathers in memory, period by period, the results that studies compare."""

    def __init__(self, simulation: Simulation, outputs: Outputs) -> None:
        self.model = model = simulation.model
        self.well_heads = WellHeads(simulation, outputs.wells)
        targets = outputs.targets
        self.targets = TargetSeries(model, targets, self.well_heads) if targets else None
        self._budget = Budget(model.components)
        self.plausibility = PlausibilityCheck(model, outputs.wells)
        self._reaches = reach_budgets(model)
        self._bodies = body_budgets(model)
        self._withdrawals = {name: np.zeros(2) for name in model.components}
        self._streams = None
        if model.streams:
            from valleyflow.postproc.budgets.streams import StreamBudget  # It loads Numba.

            self._streams = StreamBudget(model.streams)

    def add(self, step: SolvedStep) -> None:
        """Add the heads and flows of one step."""
        self.plausibility.add(step)
        budgets = self._budget, self._streams, *self._reaches, *self._bodies
        for part in (self.well_heads, self.targets, *budgets):
            if part is not None:
                part.add(step)
        if self.model.aquifer.convertible:
            for flow, volumes in withdrawn_volumes(step):
                self._withdrawals[flow.component] += volumes.sum(axis=1)

    def shortfall_warnings(self) -> list[str]:
        """Return a warning for each component that fell over 0.01% short of its withdrawal."""
        unit = self.model.volume_unit
        return [message for each in self._bodies for message in each.warnings(unit)] + [
            f"'{name}' could not take {short / wanted:.2%} of its withdrawal: its layer ran dry."
            for name, (wanted, short) in self._withdrawals.items()
            if short > 1e-4 * wanted > 0
        ]

    def close_period(self, period: Period) -> dict[tuple[str, str, str], float]:
        """Return the period's values by kind, boundary and name, and start a new period."""
        self.plausibility.end_period(period)
        row = {}
        for name, (inflow, outflow) in self._budget.volumes.items():
            row["budget", "", name] = inflow - outflow
        self._budget = Budget(self.model.components)
        if wells := self.well_heads.wells:
            heads = zip(wells.names, self.well_heads.by_time[period.end], strict=True)
            row |= {("head", "", name): head for name, head in heads}
            if self.model.subsides:
                sunk = zip(wells.names, self.well_heads.subsidence[period.end], strict=True)
                row |= {("subsidence", "", name): value for name, value in sunk}
        for body in self._bodies:
            levels = zip(body.names, body.values[0], strict=True)
            row |= {("level", body.boundary, name): level for name, level in levels}
        for budget in self._reaches:
            for name, lost, gained in budget.reaches():
                row["reach", budget.boundary.name, name] = lost - gained
            budget.clear()
        if self._streams:
            for boundary, name, outflow, *_ in self._streams.lines():
                row["streamflow", boundary, name] = outflow
            row |= {("gauge", "", name): flow for name, flow, _ in self._streams.gauges(period)}
            self._streams.clear()
        return row
