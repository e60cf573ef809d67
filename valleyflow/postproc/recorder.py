"""What follows a run and writes some of its results, and the folder where it does so."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.store.spreadsheet import TableFile
from valleyflow.simulation.stepping import Period


class Output(ExitStack):
    """A folder, and the files that are open in it."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def table(self, stem: str, *header: str) -> TableFile:
        return self.enter_context(closing(TableFile(self.folder / f"{stem}.csv", header)))


class Recorder:
    """It is told of each step, of the end of each period, and of the end of the run."""

    def add(self, step: SolvedStep) -> None:
        pass

    def record(self, period: Period) -> None:
        pass

    def conclude(self) -> dict[str, Any]:
        """Write what needs the whole run, give any warnings, and sum up for run.json."""
        return {}
