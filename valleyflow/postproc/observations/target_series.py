"""The simulated value of each calibration target, gathered from step to step."""

from typing import Any

import numpy as np
import pandas as pd

from valleyflow.boundaries.transfers import ROUTED
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.calendar import iso
from valleyflow.fem.solution import Role
from valleyflow.postproc.observations.fit import interpolate_in_time
from valleyflow.postproc.observations.hydrographs import WellHeads
from valleyflow.postproc.observations.targets import Targets
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import SolvedStep


class TargetSeries(Recorder):
    """Keeps, for each step, the rate of every volume that a target needs."""

    def __init__(self, model: Model, targets: Targets, heads: WellHeads) -> None:
        self.model = model
        self.targets = targets
        self._heads = heads
        self._durations: list[float] = []
        self._rates: dict[str, list[Floats]] = {"gauge": [], "flow": [], "storage": []}

    def add(self, step: SolvedStep) -> None:
        """Keep the flows at gauges, the outflows to boundaries, and the gains of storage."""
        solution = step.solution
        self._durations.append(step.duration)
        if self.model.streams:
            self._rates["gauge"].append(
                solution.details[ROUTED].flow[self.model.streams.kinds.gauges]
            )
        outflows = [
            -sum(flow.rate[sites].sum() for flow in solution.flows_of(component))
            for component, sites in self.targets.flows
        ]
        self._rates["flow"].append(np.array(outflows))
        zones, cells = self.targets.zones.shape
        if zones:
            release = sum(
                sum_by(flow.cells, flow.rate, cells)
                for flow in solution.flows_in_role(Role.STORAGE)
                if flow.footprint is None  # The water from interbeds has a name of its own.
            )
            self._rates["storage"].append(self.targets.zones @ -release)

    def simulated(self) -> Floats:
        """Return the value of each target, in the order of its table."""
        table = self.targets.table
        seconds = self.model.files.units().seconds
        values = np.zeros(len(table))
        durations = np.array(self._durations)
        times = self.model.span[0] + seconds * np.r_[0, np.cumsum(durations)]
        head_times, heads = self._heads.arrays()
        for kind, rows in table.groupby("kind"):
            series, start, end = (rows[name].to_numpy() for name in ("series", "start", "end"))
            if kind == "subsidence":
                sunk = self._heads.subsidence_array()
                before, after = (
                    interpolate_in_time(head_times, sunk, series, t) for t in (start, end)
                )
                values[rows.index] = after - before
                continue
            found = heads if kind == "head" else np.array(self._rates[str(kind)])
            if not self.model.schedule:
                values[rows.index] = found[-1, series]
            elif kind == "head":
                values[rows.index] = interpolate_in_time(head_times, found, series, end)
            else:
                volumes = np.pad(np.cumsum(found * durations[:, None], axis=0), ((1, 0), (0, 0)))
                before, after = (
                    interpolate_in_time(times, volumes, series, when) for when in (start, end)
                )
                gain = after - before
                values[rows.index] = gain if kind == "storage" else gain * seconds / (end - start)
        return values


class TargetRecorder(TargetSeries):
    """Writes targets.csv."""

    def __init__(
        self, model: Model, folder: OutputFolder, targets: Targets, heads: WellHeads
    ) -> None:
        super().__init__(model, targets, heads)
        self._path = folder.path / "targets.csv"

    def conclude(self) -> dict[str, Any]:
        """Write each target at full precision, for PEST++ to read."""
        write_table(self._path, target_table(self.targets, self.simulated()), digits=15)
        return {}


def target_table(targets: Targets, simulated: Floats) -> pd.DataFrame:
    """Return the rows of targets.csv. The names are short enough for PEST."""
    table = targets.table
    names = table["kind"] + (table.groupby("kind").cumcount() + 1).astype(str)
    values = pd.DataFrame({"name": names, "simulated": simulated, "measured": table["measured"]})
    dates = {key: table[key].map(iso) if targets.are_dated else "" for key in ("start", "end")}
    return values.join(table[["weight", "set", "kind", "site", "x", "y"]]).assign(**dates)
