"""The heads in observation wells through a run: hydrographs, thresholds, and the fit."""

from typing import Any

import numpy as np

from valleyflow.case.files import CaseFiles
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import iso
from valleyflow.common.errors import quoted_list
from valleyflow.postproc.observations import fit
from valleyflow.postproc.observations.thresholds import periods_below
from valleyflow.postproc.observations.wells import ObservationWells
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.stepping import Period, Simulation, SolvedStep


class WellHeads(Recorder):
    """Keeps the wells' heads at the start of a transient run and after each step, `by_time`.

    It keeps their `subsidence` in the same way.
    """

    def __init__(self, simulation: Simulation, wells: ObservationWells | None) -> None:
        self.wells = wells
        self.by_time: dict[float, Floats] = {}
        self.subsidence: dict[float, Floats] = {}
        self._count = len(simulation.model.layers)
        self._layers = simulation.model.aquifer.convertible
        if wells and simulation.model.schedule:
            start, _ = simulation.model.span
            self.by_time[start] = wells.heads(simulation.head.ravel(), self._layers)
            self.subsidence[start] = wells.subsidence(simulation.state, self._count)

    def add(self, step: SolvedStep) -> None:
        """Keep the heads at the end of a step."""
        if self.wells is None:
            return
        start, end = step.span
        heads = self.wells.heads_after(step.solution, self._layers)
        if len(self.by_time) == 1:
            # The level in a well has no start of its own.
            for observed, _ in self.wells.levels.values():
                self.by_time[start][observed] = heads[observed]
        self.by_time[end] = heads
        self.subsidence[end] = self.wells.subsidence(step.solution.state, self._count)

    def subsidence_array(self) -> Floats:
        """Return the subsidence, shaped (instants, wells)."""
        return np.array(list(self.subsidence.values()))

    def arrays(self) -> tuple[Floats, Floats]:
        """Return the instants, and the heads shaped (instants, wells)."""
        return np.array(list(self.by_time)), np.array(list(self.by_time.values()))


class WellRecorder(Recorder):
    """Writes hydrographs.csv, thresholds.csv and residuals.csv."""

    def __init__(self, files: CaseFiles, folder: OutputFolder, heads: WellHeads) -> None:
        self.files = files
        self.folder = folder
        self.heads = heads
        self._table = folder.table("hydrographs", "name", "date", "head")

    def end_period(self, period: Period) -> None:
        """Write a row for each well."""
        if wells := self.heads.wells:
            rows = zip(wells.names, self.heads.by_time[period.end].tolist(), strict=True)
            self._table.extend((name, iso(period.end), head) for name, head in rows)

    def conclude(self) -> dict[str, Any]:
        """Compare the heads with the thresholds and the measurements, and return the fit."""
        if (wells := self.heads.wells) is None:
            return {}
        if not np.isnan(wells.thresholds).all():
            self._write_thresholds(wells)
        return {} if wells.measured is None else self._write_fit(wells)

    def _write_thresholds(self, wells: ObservationWells) -> None:
        table = periods_below(wells.names, wells.thresholds, *self.heads.arrays())
        write_table(self.folder.path / "thresholds.csv", table)
        below = table["name"][table["lowest"] < table["threshold"]]
        if len(below):
            self.files.warn(
                f"Heads fall below the threshold in {quoted_list(below)}. See thresholds.csv."
            )

    def _write_fit(self, wells: ObservationWells) -> dict[str, Any]:
        table = fit.residuals(wells.measured, wells.names, self.heads.by_time)
        table["time"] = table["time"].map(iso)
        file = self.folder.table("residuals", "name", "date", "measured", "simulated", "residual")
        file.extend(table.drop(columns="weight").itertuples(index=False))
        counted = table[table["weight"] > 0]
        if counted.empty:
            self.files.warn("observations.heads: no measurement falls within the run.")
            return {}
        return {"fit": fit.statistics(counted)}
