"""What all studies share: handing out runs, saving each one, and writing the results."""

import os
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from valleyflow.case.cache import fingerprint
from valleyflow.case.document import CASE_FILE
from valleyflow.case.files import file_sha256
from valleyflow.common.errors import InputError, RunError, in_file
from valleyflow.postproc.store.folder import (
    PRIVATE_FOLDER,
    locked,
    protect_inputs,
    staging,
    write_report,
)
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.postproc.store.study import FILE_NAMES, REPORT, Study
from valleyflow.readers.features import file_with_companions
from valleyflow.runs.run import Progress, check
from valleyflow.studies.pools import DaskPool, Pool, ProcessPool, SerialPool
from valleyflow.studies.run_summary import SUMMARY_FORMAT, RunSummary
from valleyflow.studies.worker import Job, WorkerFiles, input_files
from valleyflow.version import FORMAT, VERSION

Document = dict[str, Any]
# These keys do not affect a run's summary, so a change in them must not cost the saved runs.
_OUTPUT_KEYS = {"title", "checkpoints", "report", "particles", "sources", "zones"}
_IGNORED_KEYS = _OUTPUT_KEYS | {"calibration", "scenario"}
_MAX_WARNINGS = 5


class StudyOptions(NamedTuple):
    """The `kind` of a study, such as "sweep", and the folder `out` to which it writes.

    Its runs are done by a number of local `workers` or through a Dask `scheduler`, and are
    reported to `progress`.
    """

    kind: str
    out: Path
    workers: int | None
    scheduler: str | None
    progress: Progress


class StudyRunner(ExitStack):
    """Does the runs of one study, and saves each so that an interrupted study can go on.

    Use it in a `with` block, whose end releases the workers and the lock on the output folder.
    `model`, `files`, `outputs` and `parameters` are those of the unchanged case. `base` is its
    document, with any numbers that were given for its parameters in `parameter_values`.
    `file_name` is that of the case's file, for messages.
    """

    def __init__(
        self,
        document: Mapping[str, Any],
        folder: Path,
        options: StudyOptions,
        file_name: str = CASE_FILE,
    ) -> None:
        super().__init__()
        if options.workers is not None and (options.workers < 1 or options.scheduler):
            raise InputError("give at least 1 worker, or else a scheduler, which has its own.")
        self._options = options
        self._file_name = file_name
        self._started = time.perf_counter()
        options.progress("Reading and meshing", 0, 0)
        self._runs_folder = options.out / PRIVATE_FOLDER / "runs"
        case = check(document, folder, self._runs_folder / "mesh")
        self.model = case.model
        self.files = case.model.files
        self.outputs = case.outputs
        self.parameters = case.parameters
        self.base = {key: value for key, value in document.items() if key not in _IGNORED_KEYS}
        self.base["parameter_values"] = {}
        for parameter in self.parameters:
            self.base["parameter_values"] |= parameter.given
        self._inputs = input_files(self.files, dict(document))
        self._digests = {
            name: [file_sha256(part) for part in file_with_companions(path)]
            for name, path in self._inputs.items()
        }
        # A calibration may go on from the numbers that it wrote before.
        own_numbers = (options.out / "parameters.csv").resolve()
        protected = [path for path in self._inputs.values() if path.resolve() != own_numbers]
        protect_inputs(options.out, FILE_NAMES, protected, options.kind)
        self.enter_context(locked(options.out))
        self._warn_of_other_versions()
        self._pool: Pool | None = None
        self._log: list[tuple[str, str, str]] = []

    def document_with(self, numbers: Mapping[str, float]) -> Document:
        """Return the base document with these numbers for its parameters, by name."""
        given = {name: float(number) for name, number in numbers.items()}
        return self.base | {"parameter_values": self.base["parameter_values"] | given}

    def run(
        self, documents: Mapping[str, Document], stage: str, with_maps: bool = False
    ) -> dict[str, RunSummary]:
        """Return the summary of each named document, running only those that are not yet saved.

        Progress is reported under the name `stage`. A run that fails is not saved.
        """
        jobs = {name: Job(document, with_maps) for name, document in documents.items()}
        keys = {name: self._key(job) for name, job in jobs.items()}
        loaded = {key: self._load(key) for key in set(keys.values())}
        summaries = {key: summary for key, summary in loaded.items() if summary}
        waiting = {key: jobs[name] for name, key in keys.items() if key not in summaries}
        self._options.progress(stage, 0, len(waiting))
        if waiting:
            self._pool = self._pool or self._start_pool()
            for done, (key, summary) in enumerate(self._pool.run(waiting), 1):
                summaries[key] = self._with_file_name(summary)
                if not summary.error:
                    self._save(key, summary)
                self._options.progress(stage, done, len(waiting))
        for name, key in keys.items():
            status = "done" if key in waiting else "kept"
            error = summaries[key].error
            self._log.append((name, "failed" if error else status, error))
        return {name: summaries[key] for name, key in keys.items()}

    def pass_on_warnings(self, summaries: Mapping[str, RunSummary]) -> None:
        """Copy to the study the first few of these runs' warnings that it does not yet have."""
        messages: dict[str, str] = {}
        for name, summary in summaries.items():
            for warning in map(str, summary.arrays.get("warnings", ())):
                if warning not in self.files.warnings:
                    messages.setdefault(warning, f"In the run '{name}': {warning}")
        for message in list(messages.values())[:_MAX_WARNINGS]:
            self.files.warn(message)
        if len(messages) > _MAX_WARNINGS:
            self.files.warn(f"The runs have {len(messages) - _MAX_WARNINGS:,} more warnings.")

    def publish(
        self,
        tables: dict[str, pd.DataFrame],
        findings: dict[str, Any],
        write_other_files: Callable[[Path, Study], None] | None = None,
    ) -> Study:
        """Write each table, runs.csv, and study.json with the `findings`, and return the study.

        `write_other_files` is given the folder to write in. Earlier results are replaced only
        when all the files are complete.
        """
        self._options.progress("Writing", 0, 0)
        runs = pd.DataFrame(self._log, columns=["run", "status", "error"])
        counts = {key: int((runs["status"] == key).sum()) for key in ("done", "kept", "failed")}
        if counts["failed"]:
            name, _, error = runs[runs["status"] == "failed"].iloc[0]
            message = f"{counts['failed']} of {len(runs)} runs failed: see runs.csv."
            self.files.warn(f"{message} '{name}': {error}")
        report = {
            "format": FORMAT,
            "version": VERSION,
            "study": self._options.kind,
            "title": self.files.settings.title,
            "units": dict(self.files.settings.units),
            "steady": not self.model.schedule,
            "inputs": self.files.hashes(),
            **findings,
            "runs": counts,
            "seconds": round(time.perf_counter() - self._started, 1),
            "warnings": self.files.warnings,
        }
        study = Study(self._options.out, report, tables | {"runs": runs})
        with staging(study.folder, REPORT) as folder:
            for name, table in study.tables.items():
                write_table(folder / f"{name}.csv", table)
            if write_other_files:
                write_other_files(folder, study)
            report["files"] = sorted(path.name for path in folder.iterdir())
            write_report(folder / REPORT, report)
        return study

    def _with_file_name(self, summary: RunSummary) -> RunSummary:
        """Return a summary whose problems, if it has any, name the case's file."""
        if not summary.problems:
            return summary
        error = InputError(*in_file(self._file_name, summary.problems))
        return RunSummary({}, str(error), error.faults)

    def _warn_of_other_versions(self) -> None:
        """Warn of runs that another version saved. Its results may differ, so none is used."""
        saved = self._runs_folder.glob("*.npz")
        if count := sum(not path.name.startswith(f"{VERSION}-") for path in saved):
            self.files.warn(
                f"{count:,} runs that another version of valleyflow kept in {self._runs_folder} "
                "are not used, and were made again. Remove that folder to be rid of them."
            )

    def _key(self, job: Job) -> str:
        """Return the name under which a run is saved: a digest of its document and its files."""
        digests = {name: self._digests.get(name) for name in input_files(self.files, job.document)}
        digest = fingerprint([SUMMARY_FORMAT, job.document, digests, job.with_map])
        return f"{VERSION}-{digest[:32]}"

    def _load(self, key: str) -> RunSummary | None:
        """Return a saved run, or None if its file is missing or damaged."""
        try:
            with (self._runs_folder / f"{key}.npz").open("rb") as file:
                return RunSummary(dict(np.load(file, allow_pickle=False)))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def _save(self, key: str, summary: RunSummary) -> None:
        unfinished = self._runs_folder / f"{key}.{os.getpid()}.part"
        try:
            with unfinished.open("wb") as file:
                np.savez(file, **summary.arrays)  # type: ignore[arg-type]
            unfinished.replace(self._runs_folder / f"{key}.npz")
        except OSError as error:
            message = f"A run cannot be kept in {self._runs_folder}: {error.strerror}."
            raise RunError(message) from None

    def _start_pool(self) -> Pool:
        """Write the mesh, so that no worker need make it again, and start the workers."""
        mesh_folder = self._runs_folder / "mesh"
        with staging(mesh_folder) as folder:
            self.model.meshed.write(folder)
        files = WorkerFiles(self.files.folder, mesh_folder.absolute())
        workers = self._options.workers or _count_cores()
        if self._options.scheduler:
            pool: Pool = DaskPool(files, self._inputs, self._options.scheduler)
        else:
            pool = SerialPool(files) if workers == 1 else ProcessPool(files, workers)
        self.callback(pool.close)
        return pool


def require_success(summary: RunSummary, description: str) -> RunSummary:
    """Return the summary of a run that the study needs, or raise a RunError if it failed."""
    if summary.error:
        raise RunError(f"The study cannot go on, for {description} failed: {summary.error}")
    return summary


def require_any_success(summaries: Mapping[str, RunSummary], noun: str) -> None:
    """Raise a RunError if all of some named runs failed. `noun` says what one of them is."""
    if summaries and all(summary.error for summary in summaries.values()):
        name, first = next(iter(summaries.items()))
        raise RunError(f"Every {noun} failed. The first, '{name}': {first.error}")


def _count_cores() -> int:
    import loky

    return int(loky.cpu_count())
