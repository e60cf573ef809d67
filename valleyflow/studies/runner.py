"""The runs of a study. Each finished one is kept, so that an interrupted study can go on."""

import os
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from valleyflow.case.cache import fingerprint
from valleyflow.case.files import file_sha256
from valleyflow.common.errors import InputError, RunError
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
from valleyflow.runs import run as jobs
from valleyflow.studies import pools
from valleyflow.studies.member import LAYOUT, Outcome
from valleyflow.studies.workplace import Workplace, named_files
from valleyflow.version import FORMAT, VERSION

Document = dict[str, Any]
# These do not bear on what a member finds.
_IDLE = (
    "title",
    "checkpoints",
    "calibration",
    "report",
    "scenario",
    "particles",
    "sources",
    "zones",
)
_STORE, _MOST_WARNINGS = "runs", 5


@dataclass(frozen=True)
class Place:
    """Where a study writes, who does its runs, and who is told of them."""

    out: Path
    workers: int | None
    scheduler: str | None
    progress: jobs.Progress


class Runner(ExitStack):
    """`model` is the case as it stands, and `base` its document, with any given numbers."""

    def __init__(self, document: Mapping[str, Any], folder: Path, place: Place, kind: str) -> None:
        super().__init__()
        if place.workers is not None and (place.workers < 1 or place.scheduler):
            raise InputError("give at least 1 worker, or else a scheduler, which has its own.")
        self.place, self.kind, self._started = place, kind, time.perf_counter()
        place.progress("Reading and meshing", 0, 0)
        self._store = place.out / PRIVATE_FOLDER / _STORE
        case = jobs.check(document, folder, self._store / "mesh")
        self.model = case.model
        self.outputs = case.outputs
        self.parameters = case.parameters
        numbers = {name: n for of in self.parameters for name, n in of.given.items()}
        self.base = {k: v for k, v in document.items() if k not in _IDLE} | {
            "parameter_values": numbers
        }
        self._named = named_files(self.model.files, dict(document))
        self._digests = {
            n: list(map(file_sha256, file_with_companions(path))) for n, path in self._named.items()
        }
        # A calibration may go on from the numbers that it wrote before.
        own = (place.out / "parameters.csv").resolve()
        inputs = [path for path in self._named.values() if path.resolve() != own]
        protect_inputs(place.out, FILE_NAMES, inputs, kind)
        self.enter_context(locked(place.out))
        self._set_aside_other_versions()
        self._pool: pools.Pool | None = None
        self._log: list[tuple[str, str, str]] = []

    def with_numbers(
        self, numbers: Mapping[str, float], document: Document | None = None
    ) -> Document:
        document = document or self.base
        given = {name: float(number) for name, number in numbers.items()}
        return document | {"parameter_values": document["parameter_values"] | given}

    def run(
        self, members: Mapping[str, Document], stage: str, maps: bool = False
    ) -> dict[str, Outcome]:
        keys = {name: self._key(document, maps) for name, document in members.items()}
        found = {key: outcome for key in set(keys.values()) if (outcome := self._kept(key))}
        kept = set(found)
        waiting = {key: (members[name], maps) for name, key in keys.items() if key not in kept}
        self.place.progress(stage, 0, len(waiting))
        for key, outcome in self._workers().run(waiting) if waiting else ():
            found[key] = outcome
            if not outcome.error:
                self._keep(key, outcome)
            self.place.progress(stage, len(found) - len(kept), len(waiting))
        for name, key in keys.items():
            status = "failed" if found[key].error else "kept" if key in kept else "done"
            self._log.append((name, status, found[key].error))
        return {name: found[key] for name, key in keys.items()}

    @staticmethod
    def require(outcome: Outcome, what: str) -> Outcome:
        if outcome.error:
            raise RunError(f"The study cannot go on, for {what} failed: {outcome.error}")
        return outcome

    def pass_on_warnings(self, outcomes: Mapping[str, Outcome]) -> None:
        """Those that the case itself does not have, from the first few runs that have any."""
        files = self.model.files
        found: dict[str, str] = {}
        for name, outcome in outcomes.items():
            for warning in () if outcome.error else map(str, outcome.warnings):
                found.setdefault(warning, name)
        new = [f"In the run '{name}': {w}" for w, name in found.items() if w not in files.warnings]
        for warning in new[:_MOST_WARNINGS]:
            files.warn(warning)
        if len(new) > _MOST_WARNINGS:
            files.warn(f"The runs have {len(new) - _MOST_WARNINGS:,} more warnings.")

    def publish(
        self,
        tables: dict[str, pd.DataFrame],
        findings: dict[str, Any],
        write_more: Callable[[Path, Study], None],
    ) -> Study:
        self.place.progress("Writing", 0, 0)
        runs, files = pd.DataFrame(self._log, columns=["run", "status", "error"]), self.model.files
        if len(failed := runs[runs["status"] == "failed"]):
            name, _, error = failed.iloc[0]
            files.warn(f"{len(failed)} of {len(runs)} runs failed: see runs.csv. '{name}': {error}")
        report = {
            "format": FORMAT,
            "version": VERSION,
            "study": self.kind,
            "title": files.settings.title,
        }
        report |= {"units": dict(files.settings.units), "steady": not self.model.schedule}
        report |= {"inputs": files.hashes(), **findings}
        report |= {
            "runs": {s: int((runs["status"] == s).sum()) for s in ("done", "kept", "failed")}
        }
        report |= {
            "seconds": round(time.perf_counter() - self._started, 1),
            "warnings": files.warnings,
        }
        study = Study(self.place.out, report, tables | {"runs": runs})
        with staging(self.place.out, REPORT) as stage:
            for name, table in study.tables.items():
                write_table(stage / f"{name}.csv", table)
            write_more(stage, study)
            report["files"] = sorted(path.name for path in stage.iterdir())
            write_report(stage / REPORT, report)
        return study

    def _set_aside_other_versions(self) -> None:
        """Runs that another version has kept are never used, since its results may differ."""
        kept = list(self._store.glob("*.npz"))
        if others := [path for path in kept if not path.name.startswith(f"{VERSION}-")]:
            self.model.files.warn(
                f"{len(others):,} runs that another version of valleyflow kept in {self._store} "
                "are not used, and were made again. Remove that folder to be rid of them."
            )

    def _key(self, document: Document, maps: bool) -> str:
        used = {name: self._digests.get(name) for name in named_files(self.model.files, document)}
        return f"{VERSION}-{fingerprint([LAYOUT, document, used, maps])[:32]}"

    def _kept(self, key: str) -> Outcome | None:
        try:
            return Outcome.from_bytes((self._store / f"{key}.npz").read_bytes())
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def _keep(self, key: str, outcome: Outcome) -> None:
        part = self._store / f"{key}.{os.getpid()}.part"
        try:
            part.write_bytes(outcome.to_bytes())
            part.replace(self._store / f"{key}.npz")
        except OSError as error:
            raise RunError(f"A run cannot be kept in {self._store}: {error.strerror}.") from None

    def _workers(self) -> pools.Pool:
        if self._pool is None:
            with staging(self._store / "mesh") as stage:
                self.model.meshed.write(stage)
            workplace = Workplace(self.model.files.folder, (self._store / "mesh").absolute())
            workers = self.place.workers or _cores()
            if self.place.scheduler:
                self._pool = pools.Cluster(workplace, self._named, self.place.scheduler)
            elif workers == 1:
                self._pool = pools.OwnProcess(workplace)
            else:
                self._pool = pools.LocalProcesses(workplace, workers)
            self.callback(self._pool.close)
        return self._pool


def _cores() -> int:
    import loky

    return int(loky.cpu_count())
