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
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, RunError
from valleyflow.postproc.budgets.reaches import waters_of
from valleyflow.postproc.budgets.shortfalls import withdrawals
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.observations.target_series import Follower
from valleyflow.runs.run import read_case
from valleyflow.simulation.build import Model, build_model, require_level
from valleyflow.simulation.stepping import Period, Simulation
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
            model = read_case(document, folder, lambda files: build_model(files, [meshes]), cache)
            require_level(model)
            return Outcome(_simulate(model, with_map) | {"worker": np.array(os.getpid())})
        except (InputError, RunError) as error:
            return Outcome({}, str(error))
        except Exception as error:  # One member must not end a study.
            return Outcome({}, f"The run broke down: {error!r}")


def _simulate(model: Model, with_map: bool) -> dict[str, np.ndarray]:
    simulation = Simulation(model)
    probe = _Probe(model, simulation.observed)
    follower = model.targets and Follower(model)
    simulation.watchers += [probe.add, *([follower.add] if follower else [])]
    simulation.begin()
    rows = [probe.close(period) for period in simulation]
    arrays = {
        "edges": model.schedule.edges if model.schedule else np.array(model.span),
        "labels": np.array(list(rows[0]), str),
        "series": np.array([list(row.values()) for row in rows]),
        "times": np.array(list(simulation.observed)),
        "heads": np.array(list(simulation.observed.values())),
        "warnings": np.array([*model.files.warnings, *probe.warnings()], str),
        "targets": follower.simulated(simulation.observed) if follower else np.empty(0),
    }
    if with_map:
        mesh, head = model.meshed.mesh, simulation.head.reshape(model.aquifer.network.shape)
        arrays |= {"nodes": mesh.nodes, "triangles": mesh.triangles, "map": head}
    return arrays


class _Probe:
    """The run fills `observed` as it goes."""

    def __init__(self, model: Model, observed: dict[float, Floats]) -> None:
        self.model, self._observed, self._streams = model, observed, None
        self._waters, self._withdrawals = waters_of(model), np.zeros((len(model.components), 2))
        if model.streams:
            from valleyflow.postproc.budgets.streams import StreamBudget  # It loads Numba.

            self._streams = StreamBudget(model.streams)

    def add(self, step: SolvedStep) -> None:
        for water in self._waters:
            water.add(step)
        if self._streams:
            self._streams.add(step)
        if self.model.aquifer.network.convertible:
            for number, _, volumes in withdrawals(step):
                self._withdrawals[number] += volumes.sum(axis=1)

    def warnings(self) -> list[str]:
        return [
            f"'{name}' could not take {short / wanted:.2%} of its withdrawal: its layer ran dry."
            for name, (wanted, short) in zip(self.model.components, self._withdrawals, strict=True)
            if short > 1e-4 * wanted > 0
        ]

    def close(self, period: Period) -> dict[tuple[str, str, str], Floats | float]:
        row: dict[Any, Any] = {
            ("budget", "", n): v[0] - v[1] for n, v in period.ledger.volumes.items()
        }
        if wells := self.model.observations:
            heads = next(reversed(self._observed.values()))
            row |= {("head", "", name): head for name, head in zip(wells.names, heads, strict=True)}
        for water in self._waters:
            reaches = water.close_period()[1]
            row |= {("reach", water.boundary.name, name): lost - won for name, lost, won in reaches}
        if self._streams:
            row |= {("streamflow", *line[:2]): line[2] for line in self._streams.lines()}
            row |= {
                ("gauge", "", g[0]): g[1] for g in self._streams.gauges(period.start, period.end)
            }
            self._streams.clear()
        return row
