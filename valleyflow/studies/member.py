"""One run of a study, which keeps only what studies compare. It runs in a worker."""

import io
import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.case.cache import BuildCache
from valleyflow.common.errors import InputError, RunError
from valleyflow.postproc.budgets.aquifer import Budget
from valleyflow.postproc.budgets.reaches import reach_budgets
from valleyflow.postproc.budgets.shortfalls import withdrawn_volumes
from valleyflow.postproc.observations.hydrographs import WellHeads
from valleyflow.postproc.observations.target_series import TargetSeries
from valleyflow.postproc.outputs import Outputs
from valleyflow.runs.reading import CheckedCase, check_case
from valleyflow.simulation.stepping import Period, Simulation, SolvedStep
from valleyflow.studies.workplace import Workplace

LABELS = ["kind", "boundary", "name"]
# Raise it when the arrays of an outcome change, so that kept ones are made again.
LAYOUT = 1
_ONE_AT_A_TIME = threading.Lock()
_MEMORIES: dict[str, tuple[BuildCache, Path, Path, Any]] = {}


@dataclass(frozen=True)
class Outcome:
    """What a run found, or else its `error`.

    `series` has a row for each period and a column for each of the `labels`: the head in a well,
    the net volume of a budget's component or of a reach, a stream's outflow, or a gauge's flow.
    `heads` has the wells' at each of the `times`. Maps of heads are kept only if asked for.
    `warnings` has those of the run.
    """

    arrays: Mapping[str, np.ndarray]
    error: str = ""

    def __getattr__(self, name: str) -> np.ndarray:
        if name == "arrays" or name not in self.arrays:
            raise AttributeError(name)
        return self.arrays[name]

    def to_bytes(self) -> bytes:
        np.savez(stream := io.BytesIO(), **self.arrays)  # type: ignore[arg-type]
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Outcome":
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return cls(dict(arrays))

    def table(self) -> pd.Series:
        """The series in one column, by their labels and the start and end of each period."""
        periods = pd.MultiIndex.from_arrays(
            [self.edges[:-1], self.edges[1:]], names=["start", "end"]
        )
        labels = pd.MultiIndex.from_arrays(self.labels.T, names=LABELS)
        return pd.DataFrame(self.series.T, labels, periods).stack(
            ["start", "end"], future_stack=True
        )


def run_member(workplace: Workplace, document: Mapping[str, Any], with_map: bool) -> Outcome:
    """Numba's threads cannot serve two runs in one process, and the memory is shared too."""
    with _ONE_AT_A_TIME:
        try:
            if workplace.token not in _MEMORIES:
                _MEMORIES.clear()
                _MEMORIES[workplace.token] = workplace.set_up()
            cache, folder, meshes, _ = _MEMORIES[workplace.token]
            case = check_case(document, folder, [meshes], cache)
            return Outcome(_simulate(case, with_map) | {"worker": np.array(os.getpid())})
        except (InputError, RunError) as error:
            return Outcome({}, str(error))
        except Exception as error:  # One member must not end a study.
            return Outcome({}, f"The run broke down: {error!r}")


def _simulate(case: CheckedCase, with_map: bool) -> dict[str, np.ndarray]:
    model = case.model
    simulation = Simulation(model)
    simulation.begin()
    series = _Series(simulation, case.outputs)
    rows = [series.close_period(period) for period in simulation.periods(series.add)]
    times, heads = series.well_heads.arrays()
    arrays = {
        "edges": model.schedule.edges if model.schedule else np.array(model.span),
        "labels": np.array(list(rows[0]), str),
        "series": np.array([list(row.values()) for row in rows]),
        "times": times,
        "heads": heads,
        "warnings": np.array([*model.files.warnings, *series.warnings()], str),
        "targets": series.targets.simulated() if series.targets else np.empty(0),
    }
    if with_map:
        mesh = model.meshed.mesh
        arrays |= {"nodes": mesh.nodes, "triangles": mesh.triangles, "map": simulation.head}
    return arrays


class _Series:
    """Gathers in memory, period by period, the results that studies compare."""

    def __init__(self, simulation: Simulation, outputs: Outputs) -> None:
        self.model = model = simulation.model
        self.well_heads = WellHeads(simulation, outputs.wells)
        targets = outputs.targets
        self.targets = TargetSeries(model, targets, self.well_heads) if targets else None
        self._budget = Budget(model.components)
        self._reaches = reach_budgets(model)
        self._withdrawals = {name: np.zeros(2) for name in model.components}
        self._streams = None
        if model.streams:
            from valleyflow.postproc.budgets.streams import StreamBudget  # It loads Numba.

            self._streams = StreamBudget(model.streams)

    def add(self, step: SolvedStep) -> None:
        for part in (self.well_heads, self.targets, self._budget, self._streams, *self._reaches):
            if part is not None:
                part.add(step)
        if self.model.aquifer.convertible:
            for flow, volumes in withdrawn_volumes(step):
                self._withdrawals[flow.component] += volumes.sum(axis=1)

    def warnings(self) -> list[str]:
        return [
            f"'{name}' could not take {short / wanted:.2%} of its withdrawal: its layer ran dry."
            for name, (wanted, short) in self._withdrawals.items()
            if short > 1e-4 * wanted > 0
        ]

    def close_period(self, period: Period) -> dict[tuple[str, str, str], float]:
        """Return the period's values by their LABELS, and start a new period."""
        row = {}
        for name, (inflow, outflow) in self._budget.volumes.items():
            row["budget", "", name] = inflow - outflow
        self._budget = Budget(self.model.components)
        if wells := self.well_heads.wells:
            heads = zip(wells.names, self.well_heads.by_time[period.end], strict=True)
            row |= {("head", "", name): head for name, head in heads}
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
