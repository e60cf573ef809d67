"""A recorder is called after each step and period, and writes one group of result files."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from valleyflow.postproc.store.spreadsheet import TableFile
from valleyflow.simulation.stepping import Period, SolvedStep


class OutputFolder(ExitStack):
    """The folder into which recorders write. Leaving it closes the files that are open in it."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def table(self, stem: str, *header: str) -> TableFile:
        """Open the CSV file of this name, with these columns, for rows to be added."""
        return self.enter_context(closing(TableFile(self.path / f"{stem}.csv", header)))


class Recorder:
    """The base of all recorders. A subclass overrides the calls that it needs."""

    def add(self, step: SolvedStep) -> None:
        """Take in a step that has been solved."""

    def end_period(self, period: Period) -> None:
        """Write the results of the steps since the last period ended."""

    def conclude(self) -> dict[str, Any]:
        """Write what needs the whole run, give any warnings, and return entries for run.json."""
        return {}
