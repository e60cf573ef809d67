"""Subsidence at the observation wells: its record, and the times when it passes their limits."""

from typing import Any

import numpy as np

from valleyflow.case.files import CaseFiles
from valleyflow.common.calendar import iso
from valleyflow.common.errors import quoted_list
from valleyflow.postproc.observations.hydrographs import WellHeads
from valleyflow.postproc.observations.thresholds import periods_below
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.stepping import Period


class SubsidenceRecorder(Recorder):
    """Writes subsidence.csv and subsidence_thresholds.csv."""

    def __init__(self, files: CaseFiles, folder: OutputFolder, heads: WellHeads) -> None:
        assert heads.wells is not None
        self.files = files
        self.folder = folder
        self.heads = heads
        self.wells = heads.wells
        self._table = folder.table("subsidence", "name", "date", "subsidence")

    def end_period(self, period: Period) -> None:
        """Write a row for each well."""
        rows = zip(self.wells.names, self.heads.subsidence[period.end].tolist(), strict=True)
        self._table.extend((name, iso(period.end), sunk) for name, sunk in rows)

    def conclude(self) -> dict[str, Any]:
        """Write each spell beyond a limit, and warn of any."""
        limits = self.wells.max_subsidence
        if np.isnan(limits).all():
            return {}
        times, _ = self.heads.arrays()
        table = periods_below(self.wells.names, -limits, times, -self.heads.subsidence_array())
        table[["threshold", "lowest"]] = 0.0 - table[["threshold", "lowest"]]
        table = table.rename(columns={"threshold": "max_subsidence", "lowest": "greatest"})
        write_table(self.folder.path / "subsidence_thresholds.csv", table)
        beyond = table["name"][table["greatest"] > table["max_subsidence"]]
        if len(beyond):
            self.files.warn(
                f"The ground sinks by more than max_subsidence at {quoted_list(beyond.unique())}. "
                "See subsidence_thresholds.csv."
            )
        return {}
