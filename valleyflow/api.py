"""A case, as Python programs use it."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from valleyflow.case.document import find_case_file, read_document
from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.demand import Demand
from valleyflow.postproc.store.folder import default_folder, staging
from valleyflow.postproc.store.study import Study
from valleyflow.results import Results
from valleyflow.runs import run as jobs
from valleyflow.runs.run import Progress
from valleyflow.studies.scenarios import applied, overridden, problems_of, scenario_named

if TYPE_CHECKING:
    from valleyflow.studies.runner import Runner

CASE_EXPORTS = ("modflow6", "pest")
Folder = str | os.PathLike[str]


def _quiet(stage: str, done: int, total: int) -> None:
    pass


class Case:
    """The contents of a case.toml, as nested dictionaries, and the folder where its paths start.

    Bad input raises InputError, with every fault. A run that fails raises RunError.
    """

    def __init__(self, settings: Mapping[str, Any], folder: Folder = ".") -> None:
        self.settings: dict[str, Any] = copy.deepcopy(dict(settings))
        self.folder = Path(folder).absolute()

    @classmethod
    def load(cls, path: Folder) -> "Case":
        """Read a case from its folder, or from a TOML file."""
        file = find_case_file(Path(path))
        return cls(read_document(file), file.parent)

    def __repr__(self) -> str:
        return f"<Case {self.settings.get('title', '')!r} in {self.folder}>"

    def with_changes(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with new values at keys like "layer.2.kh" or "boundary.streams.resistance".

        None removes a key.
        """
        return Case(overridden(self.settings, changes), self.folder)

    def with_parameters(self, values: Mapping[str, float] | Folder) -> "Case":
        """A copy whose parameters have these numbers, or those in a file like parameters.csv."""
        given = dict(values) if isinstance(values, Mapping) else str(Path(values).absolute())
        return self.with_changes({"parameter_values": given})

    def with_scenario(self, name: str) -> "Case":
        """A copy with the changes of one of its scenarios."""
        return Case(applied(self.settings, scenario_named(self.settings, name)), self.folder)

    def check(self) -> list[str]:
        """Read all the input without solving or writing, and return the warnings.

        A slip in a scenario is among them, since the case itself can run.
        """
        files = jobs.check(self.settings, self.folder).model.files
        return files.warnings + list(map(str, problems_of(self.settings, files.settings.scenario)))

    def mesh(self, out: Folder | None = None) -> dict[str, Any]:
        """Write the mesh and its picture. Returns mesh.json, with `reused` and `warnings`."""
        return jobs.mesh(self.settings, self.folder, self._out(out))

    def run(
        self, out: Folder | None = None, *, resume: bool = False, progress: Progress | None = None
    ) -> Results:
        """Solve the case, or `resume` a run that was cut short.

        `progress` is told the stage, the periods done and their number.
        """
        jobs.run(self.settings, self.folder, self._out(out), progress or _quiet, resume)
        return Results(self._out(out))

    def demand(
        self,
        out: Folder | None = None,
        *,
        unit: str | None = None,
        progress: Progress | None = None,
    ) -> Demand:
        """Balance the land surface and root zone alone, in a `unit` of volume like "acre-ft".

        `out` defaults to the folder `demand` in the case's.
        """
        from valleyflow.runs.demand import demand

        folder = self._out(out, "demand")
        return demand(self.settings, self.folder, folder, unit, progress or _quiet)

    def calibrate(
        self,
        out: Folder | None = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Fit the parameters to the targets, on local `workers` or through a Dask `scheduler`."""
        from valleyflow.studies.calibration import calibrate

        with self._runner("calibration", out, workers, scheduler, progress) as runner:
            return calibrate(runner)

    def scenarios(
        self,
        out: Folder | None = None,
        *,
        names: Sequence[str] = (),
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Run all the scenarios, or those named, and compare each with the case as it stands."""
        from valleyflow.studies.comparison import scenarios

        with self._runner("scenarios", out, workers, scheduler, progress) as runner:
            return scenarios(runner, [names] if isinstance(names, str) else names)

    def sweep(
        self,
        out: Folder | None = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Run each parameter low and high, and compare that with the case as it stands."""
        from valleyflow.studies.comparison import sweep

        with self._runner("sweep", out, workers, scheduler, progress) as runner:
            return sweep(runner)

    def ensemble(
        self,
        out: Folder | None = None,
        *,
        members: int = 100,
        seed: int = 0,
        scenario: str | None = None,
        calibration: Folder | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Run random parameters, from their priors or from the folder of a `calibration`."""
        from valleyflow.studies.ensemble import ensemble

        fitted = None if calibration is None else Path(calibration)
        with self._runner("ensemble", out, workers, scheduler, progress) as runner:
            return ensemble(runner, members, seed, scenario, fitted)

    def safe_yield(
        self,
        out: Folder | None = None,
        *,
        keys: Sequence[str] = (),
        since: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Find the largest factor on pumping, or on some `keys`, that keeps to all thresholds."""
        from valleyflow.studies.safe_yield import safe_yield

        if workers is None and scheduler is None:  # Each trial waits for the one before.
            workers = 1
        with self._runner("safe-yield", out, workers, scheduler, progress) as runner:
            return safe_yield(runner, [keys] if isinstance(keys, str) else keys, since)

    def export(self, to: str, out: Folder | None = None) -> list[str]:
        """Write files for another program, "modflow6" or "pest", and return the warnings.

        `out` defaults to a folder of that name in the case's.
        """
        from valleyflow.exchange.modflow.model import write_modflow6
        from valleyflow.exchange.pest import write_pest

        if to not in CASE_EXPORTS:
            raise InputError(f"a case cannot be exported to '{to}'. {suggest(to, CASE_EXPORTS)}")
        case, folder = jobs.check(self.settings, self.folder), self._out(out, to)
        with staging(folder) as stage:
            if to == "pest":
                write_pest(case, stage, self.settings, folder.absolute())
            else:
                write_modflow6(case.model, stage)
        return case.model.files.warnings

    def _runner(
        self,
        kind: str,
        out: Folder | None,
        workers: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> "Runner":
        from valleyflow.studies.runner import Place, Runner

        folder = self._out(out, kind)
        place = Place(folder, workers, scheduler, progress or _quiet)
        return Runner(self.settings, self.folder, place, kind.replace("-", " "))

    def _out(self, out: Folder | None, name: str = jobs.RESULTS_FOLDER) -> Path:
        return default_folder(self.folder, name) if out is None else Path(out)
