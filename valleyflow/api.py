"""The class Case, through which Python programs and the command line use a model."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from valleyflow.case.document import CASE_FILE, find_case_file, read_document
from valleyflow.common.errors import InputError, in_file, suggest, under_file
from valleyflow.postproc.store.demand import Demand
from valleyflow.postproc.store.folder import default_folder, staging
from valleyflow.postproc.store.study import Study
from valleyflow.results import Results
from valleyflow.runs import run as single_run
from valleyflow.runs.run import RESULTS_FOLDER, Progress
from valleyflow.studies.scenarios import (
    apply_scenario,
    find_scenario,
    scenario_problems,
    with_overrides,
)

if TYPE_CHECKING:
    from valleyflow.studies.runner import StudyRunner

CASE_EXPORTS = ("modflow6", "pest")
Folder = str | os.PathLike[str]
Method = TypeVar("Method", bound=Callable[..., Any])


def _quiet(stage: str, done: int, total: int) -> None:
    """Report no progress."""


def _naming_the_file(method: Method) -> Method:
    """Make the problems that a method of Case raises name the file that the case came from."""

    @wraps(method)
    def named(self: "Case", *arguments: Any, **options: Any) -> Any:
        with under_file(self._file_name):
            return method(self, *arguments, **options)

    return cast(Method, named)


class Case:
    """A model's input, with methods that check it, run it, study it and export it.

    `settings` has the contents of a case.toml as nested dictionaries, and `folder` is where its
    paths start. Bad input raises InputError, with every problem. A run that fails raises RunError.

    These arguments mean the same in every method that has them:

    - `out` is the folder to write to. By default it is one in the case's folder.
    - `progress` is called with the name of the stage, the periods or runs done, and their number.
    - `workers` is the number of processes for a study's runs, by default one for each core.
    - `scheduler` is the address of a Dask scheduler, whose workers do the runs instead.
    """

    _file_name = CASE_FILE

    def __init__(self, settings: Mapping[str, Any], folder: Folder = ".") -> None:
        self.settings: dict[str, Any] = copy.deepcopy(dict(settings))
        self.folder = Path(folder).absolute()

    @classmethod
    def load(cls, path: Folder) -> "Case":
        """Read a case from its folder, or from a TOML file."""
        file = find_case_file(Path(path))
        case = cls(read_document(file), file.parent)
        case._file_name = file.name
        return case

    def __repr__(self) -> str:
        return f"<Case {self.settings.get('title', '')!r} in {self.folder}>"

    @_naming_the_file
    def with_changes(self, changes: Mapping[str, Any]) -> "Case":
        """Return a copy with new values at some dotted keys. A value of None removes the key.

        The keys are like "layer.2.kh" or "boundary.streams.resistance".
        """
        return self._with_settings(with_overrides(self.settings, changes))

    def with_parameters(self, values: Mapping[str, float] | Folder) -> "Case":
        """Return a copy with numbers for its parameters: by name, or from a parameters.csv."""
        given = dict(values) if isinstance(values, Mapping) else str(Path(values).absolute())
        return self.with_changes({"parameter_values": given})

    @_naming_the_file
    def with_scenario(self, name: str) -> "Case":
        """Return a copy with the changes of one of its scenarios."""
        scenario = find_scenario(self.settings.get("scenario", []), name)
        return self._with_settings(apply_scenario(self.settings, scenario))

    @_naming_the_file
    def check(self) -> list[str]:
        """Read all the input without solving or writing, and return the warnings.

        A problem in a scenario is only a warning, since the case itself can run.
        """
        files = single_run.check(self.settings, self.folder).model.files
        problems = scenario_problems(self.settings, files.settings.scenario)
        return files.warnings + [str(problem) for problem in in_file(self._file_name, problems)]

    @_naming_the_file
    def mesh(self, out: Folder | None = None) -> dict[str, Any]:
        """Write the mesh and its picture, by default to `results`.

        Return the contents of mesh.json, with the further keys `reused` and `warnings`.
        """
        return single_run.mesh(self.settings, self.folder, self._output_folder(out))

    @_naming_the_file
    def run(
        self, out: Folder | None = None, *, resume: bool = False, progress: Progress | None = None
    ) -> Results:
        """Solve the case and return its results, which are by default written to `results`.

        With `resume`, a run that was cut short goes on from its last checkpoint.
        """
        folder = self._output_folder(out)
        single_run.run(self.settings, self.folder, folder, progress or _quiet, resume)
        return Results(folder)

    @_naming_the_file
    def demand(
        self,
        out: Folder | None = None,
        *,
        unit: str | None = None,
        progress: Progress | None = None,
    ) -> Demand:
        """Balance the land surface and root zone alone, and write by default to `demand`.

        Volumes are in `unit`, such as "acre-ft".
        """
        from valleyflow.runs.demand import demand

        folder = self._output_folder(out, "demand")
        return demand(self.settings, self.folder, folder, unit, progress or _quiet)

    @_naming_the_file
    def calibrate(
        self,
        out: Folder | None = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Fit the parameters to the targets, and write by default to `calibration`."""
        from valleyflow.studies.calibration import calibrate

        with self._runner("calibration", out, workers, scheduler, progress) as runner:
            return calibrate(runner)

    @_naming_the_file
    def scenarios(
        self,
        out: Folder | None = None,
        *,
        names: Sequence[str] = (),
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Run all the scenarios, or those in `names`, and compare each with the unchanged case.

        The results are by default written to `scenarios`.
        """
        from valleyflow.studies.comparison import compare_scenarios

        with self._runner("scenarios", out, workers, scheduler, progress) as runner:
            return compare_scenarios(runner, [names] if isinstance(names, str) else names)

    @_naming_the_file
    def sweep(
        self,
        out: Folder | None = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> Study:
        """Run each parameter low and high, and compare each run with the unchanged case.

        The results are by default written to `sweep`.
        """
        from valleyflow.studies.comparison import sweep

        with self._runner("sweep", out, workers, scheduler, progress) as runner:
            return sweep(runner)

    @_naming_the_file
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
        """Run `members` with random parameters, and write percentiles, by default to `ensemble`.

        The parameters are drawn from their priors, or from the results in the folder
        `calibration`. With a `scenario`, the percentiles are of the change that it makes.
        """
        from valleyflow.studies.ensemble import run_ensemble

        fitted = None if calibration is None else Path(calibration)
        with self._runner("ensemble", out, workers, scheduler, progress) as runner:
            return run_ensemble(runner, members, seed, scenario, fitted)

    @_naming_the_file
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
        """Find the largest factor on pumping at which no well falls below its threshold.

        `keys` names other values to multiply instead, and heads before the date `since` are
        ignored. By default the runs are done in this process, and written to `safe-yield`.
        """
        from valleyflow.studies.safe_yield import find_safe_yield

        if workers is None and scheduler is None:  # Each trial waits for the one before.
            workers = 1
        with self._runner("safe yield", out, workers, scheduler, progress) as runner:
            return find_safe_yield(runner, [keys] if isinstance(keys, str) else keys, since)

    @_naming_the_file
    def export(self, to: str, out: Folder | None = None) -> list[str]:
        """Write files for another program, "modflow6" or "pest", and return the warnings.

        By default they are written to a folder of that name.
        """
        from valleyflow.exchange.modflow.model import write_modflow6
        from valleyflow.exchange.pest import write_pest

        if to not in CASE_EXPORTS:
            raise InputError(f"a case cannot be exported to '{to}'. {suggest(to, CASE_EXPORTS)}")
        case = single_run.check(self.settings, self.folder)
        folder = self._output_folder(out, to)
        with staging(folder) as stage:
            if to == "pest":
                write_pest(case, stage, self.settings, self.folder / self._file_name, folder)
            else:
                write_modflow6(case.model, stage)
        return case.model.files.warnings

    def _with_settings(self, settings: Mapping[str, Any]) -> "Case":
        case = Case(settings, self.folder)
        case._file_name = self._file_name
        return case

    def _runner(
        self,
        kind: str,
        out: Folder | None,
        workers: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> "StudyRunner":
        from valleyflow.studies.runner import StudyOptions, StudyRunner

        folder = self._output_folder(out, kind.replace(" ", "-"))
        options = StudyOptions(kind, folder, workers, scheduler, progress or _quiet)
        return StudyRunner(self.settings, self.folder, options, self._file_name)

    def _output_folder(self, out: Folder | None, name: str = RESULTS_FOLDER) -> Path:
        return default_folder(self.folder, name) if out is None else Path(out)
