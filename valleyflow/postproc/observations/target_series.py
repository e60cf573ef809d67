"""Following a run's targets from step to step."""

from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import iso
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.observations.fit import at_times
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.build import Model


class Follower:
    """Keeps the rate of each volume that a target needs, in each step."""

    def __init__(self, model: Model) -> None:
        assert model.targets is not None
        self.model, self.targets = model, model.targets
        self._durations: list[float] = []
        self._rates: dict[str, list[Floats]] = {"gauge": [], "flow": [], "storage": []}

    def add(self, step: SolvedStep) -> None:
        self._durations.append(step.duration)
        if self.model.streams and step.solution.routed:
            self._rates["gauge"].append(step.solution.routed.flow[self.model.streams.gauged])
        taken = [
            -sum(flow[slice(None) if at is None else at].sum() for flow in step.flows_of(of))
            for of, at in self.targets.flows
        ]
        self._rates["flow"].append(np.array(taken))
        if self.targets.zones.shape[0]:
            release = step.solution.flows[-1].reshape(step.network.shape).sum(axis=1)
            self._rates["storage"].append(self.targets.zones @ -release)

    def simulated(self, heads: dict[float, Floats]) -> Floats:
        """Each target's value, given the wells' heads by instant."""
        table, seconds = self.targets.table, self.model.files.units().seconds
        values, durations = np.zeros(len(table)), np.array(self._durations)
        times = self.model.span[0] + seconds * np.r_[0, np.cumsum(durations)]
        for kind, rows in table.groupby("kind"):
            series, start, end = (rows[name].to_numpy() for name in ("series", "start", "end"))
            found = np.array(list(heads.values()) if kind == "head" else self._rates[str(kind)])
            if not self.model.schedule:
                values[rows.index] = found[-1, series]
            elif kind == "head":
                values[rows.index] = at_times(np.array(list(heads)), found, series, end)
            else:
                volumes = np.pad(np.cumsum(found * durations[:, None], axis=0), ((1, 0), (0, 0)))
                gain = at_times(times, volumes, series, end) - at_times(
                    times, volumes, series, start
                )
                values[rows.index] = gain if kind == "storage" else gain * seconds / (end - start)
        return values


class TargetRecorder(Recorder):
    """The run fills `observed` as it goes."""

    def __init__(self, model: Model, output: Output, observed: dict[float, Floats]) -> None:
        self._follower, self._folder, self._observed = Follower(model), output.folder, observed

    def add(self, step: SolvedStep) -> None:
        self._follower.add(step)

    def conclude(self) -> dict[str, Any]:
        table = target_table(self._follower.model, self._follower.simulated(self._observed))
        write_table(self._folder / "targets.csv", table, digits=15)
        return {}


def target_table(model: Model, simulated: Floats) -> pd.DataFrame:
    """The rows of targets.csv. Names are short enough for PEST."""
    assert model.targets is not None
    table = model.targets.table
    numbers = (table.groupby("kind").cumcount() + 1).astype(str)
    dates = {key: table[key].map(iso) if model.schedule else "" for key in ("start", "end")}
    columns = {
        "name": table["kind"] + numbers,
        "simulated": simulated,
        "measured": table["measured"],
    }
    about = table[["weight", "set", "kind", "site", "x", "y"]]
    return pd.DataFrame(columns).join(about).assign(**dates)
