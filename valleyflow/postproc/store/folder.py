"""Output folders, which hold either the earlier results or the new ones, whatever happens.

New files are written to a hidden staging folder. One rename of that folder commits them all, and
they are then moved into place. If that is interrupted, whoever opens the output folder next
finishes it. A lock keeps a second writer out.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from valleyflow.common.errors import InputError, RunError

RUN_REPORT = "run.json"
FAILURE_REPORT = "failed_run.json"
PRIVATE_FOLDER = (
    ".valleyflow"  # Holds all that is not a result: the lock, staged files and the manifest.
)
_MANIFEST = "written.json"  # Lists the files that valleyflow wrote, and so may replace.
_COMMITTED = "ready"  # The name of the staging folder once it is committed.
_PLAN = ".plan.json"
_REPORTS = (RUN_REPORT, "study.json", "demand.json")


def read_report(folder: Path, name: str = RUN_REPORT) -> dict[str, Any]:
    """Return the contents of a JSON file, or an empty dictionary if it is missing or unreadable."""
    try:
        report = json.loads((folder / name).read_bytes())
    except (OSError, ValueError):
        return {}
    return report if isinstance(report, dict) else {}


def write_report(path: Path, report: dict[str, Any]) -> None:
    """Write a JSON file. A value that JSON has no type for, such as a date, is written as text."""
    path.write_text(json.dumps(report, indent=2, ensure_ascii=False, default=str) + "\n", "utf-8")


def record_failure(folder: Path, report: dict[str, Any]) -> None:
    """Write a failed run's report: to failed_run.json if run.json describes complete results."""
    name = FAILURE_REPORT if read_report(folder).get("completed") else RUN_REPORT
    with contextlib.suppress(RunError), staging(folder, report=None) as stage:
        write_report(stage / name, report)


def default_folder(case: Path, name: str) -> Path:
    """Return `case / name` as the default place for output, unless it is a link.

    A case from a stranger could hold a link by that name that leads anywhere.
    """
    if (case / name).is_symlink() or (case / name).resolve() != case.resolve() / name:
        raise InputError(f"{case / name} is a link. To write where it leads, name that with --out.")
    return case / name


def protect_inputs(folder: Path, names: Sequence[str], inputs: Sequence[Path], kind: str) -> None:
    """Raise an InputError if writing files by these names would replace something it should not.

    That is an input, a file that valleyflow did not write, or the results of another `kind` of
    command: "run", "demand" or the name of a study. Call this before doing any work.
    """
    for name in _REPORTS:
        report = read_report(folder, name)
        earlier_kind = report.get("study", Path(name).stem)
        earlier_files = {name, *map(str, report["files"])} if "files" in report else set()
        if earlier_kind != kind and earlier_files.intersection(names):
            raise InputError(
                f"{folder} holds the results of `{earlier_kind}`, which would be replaced. "
                "Choose another folder with --out."
            )
    input_paths = {path.resolve() for path in inputs}
    written = _written_files(folder)
    foreign = [name for name in names if os.path.lexists(folder / name) and name not in written]
    reasons = dict.fromkeys(foreign, "was not written by valleyflow")
    reasons |= {name: "is an input" for name in names if (folder / name).resolve() in input_paths}
    if reasons:
        remedy = "and the results would replace it. Move it, or choose another folder with --out."
        raise InputError(*(f"{folder / name} {why}, {remedy}" for name, why in reasons.items()))


@contextmanager
def locked(folder: Path, patience: float = 0) -> Iterator[Path]:
    """Lock an output folder against other processes and threads, and yield its private subfolder.

    If the lock is taken, wait up to `patience` seconds for it and then raise a RunError.
    """
    private = folder / PRIVATE_FOLDER
    try:
        private.mkdir(parents=True, exist_ok=True)
        if private.is_symlink() or any(path.is_symlink() for path in private.rglob("*")):
            raise InputError(f"{private} holds a link, which valleyflow never makes. Remove it.")
        lock = FileLock(private.resolve() / "lock", is_singleton=True)
        lock.acquire(patience)
    except Timeout:
        raise RunError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder with --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"results cannot be written to {folder}: {error.strerror}. Choose another with --out."
        ) from None
    try:
        yield private
    finally:
        lock.release()


@contextmanager
def staging(folder: Path, report: str | None = RUN_REPORT) -> Iterator[Path]:
    """Yield an empty folder to write in. If all goes well, its files replace those in `folder`.

    If one of them is named `report`, the other files that the earlier report listed are deleted.
    """
    with locked(folder) as private:
        stage = private / "unfinished"
        try:
            _move_into_place(folder)
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir()
            yield stage
            _commit(stage, folder, report)
            _move_into_place(folder)
        except (OSError, RuntimeError) as error:
            # netCDF has no other way to say that the disk is full.
            if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
                raise
            reason = getattr(error, "strerror", None) or f"{error}. The disk may be full"
            raise RunError(f"Results cannot be written to {folder}: {reason}.") from None
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def finish_commit(folder: Path) -> None:
    """Move into place what an interrupted run had committed, or wait for a live run to do so."""
    if (folder / PRIVATE_FOLDER / _COMMITTED).is_dir():
        with contextlib.suppress(RunError, OSError), locked(folder, patience=10):
            _move_into_place(folder)


def copy_into(folder: Path, sources: dict[Path, Path]) -> None:
    """Copy files into a folder, replacing none. `sources` maps each new path to the original."""
    if taken := [target for target in sources if os.path.lexists(target)]:
        raise InputError(f"{taken[0]} is there already. Move it, or choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target, source in sources.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another.") from None


def remove_written_file(folder: Path, name: str) -> None:
    """Delete a file from the folder, but only if valleyflow has recorded writing it."""
    names = read_report(folder / PRIVATE_FOLDER, _MANIFEST).get("files", [])
    if name in names:
        (folder / name).unlink(missing_ok=True)
        write_report(
            folder / PRIVATE_FOLDER / _MANIFEST, {"files": [n for n in names if n != name]}
        )


def _written_files(folder: Path) -> set[str]:
    """Return the names of the files in a folder that valleyflow wrote.

    The reports count as well as the manifest, since results may be copied without hidden folders.
    """
    names = set(map(str, read_report(folder / PRIVATE_FOLDER, _MANIFEST).get("files", [])))
    for name in (*_REPORTS, "mesh.json"):
        report = read_report(folder, name)
        if "format" in report:
            listed = ["mesh.msh"] if name == "mesh.json" else report.get("files", [])
            names |= {name, *map(str, listed)}
    return {name for name in names if _is_within(folder, name)}


def _is_within(folder: Path, name: str | Path) -> bool:
    """Return whether a relative path stays inside the folder.

    It might not: a list of files may come from a stranger, and a subfolder may be a link.
    """
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _commit(stage: Path, folder: Path, report: str | None) -> None:
    """Write the plan for moving the staged files into place, and commit to it with one rename.

    The plan names the `report`, the `stale` results to delete, the user's files to set `aside`
    because results will take their names, and all the `files` that will then be valleyflow's.
    """
    staged = [path.relative_to(stage) for path in stage.rglob("*") if path.is_file()]
    for path in staged:
        if not _is_within(folder, path):
            raise InputError(f"{folder / path.parent} is a link. Remove it.")
    names = {path.as_posix() for path in staged}
    written = _written_files(folder)
    stale: set[str] = set()
    if report in names:
        earlier = read_report(folder, str(report)).get("files", [])
        stale = ({FAILURE_REPORT, *map(str, earlier)} & written) - names
    foreign = [name for name in names - written if os.path.lexists(folder / name)]
    aside = {name: _backup_name(folder, name) for name in foreign}
    files = sorted((written - stale) | names)
    plan = {"report": report, "stale": sorted(stale), "aside": aside, "files": files}
    write_report(stage / _PLAN, plan)
    stage.rename(stage.with_name(_COMMITTED))


def _backup_name(folder: Path, name: str) -> str:
    """Return an unused name for a file that is in the way, such as budget.kept-1.csv."""
    path = Path(name)
    choices = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in count(1))
    return next(choice for choice in choices if not os.path.lexists(folder / choice)).as_posix()


def _move_into_place(folder: Path) -> None:
    """Carry out the committed plan, if there is one. Every step can safely be repeated.

    The old report is deleted first and the new one is moved in last, so a mixture of two runs
    never passes for complete results. The plan then becomes the manifest.
    """
    committed = folder / PRIVATE_FOLDER / _COMMITTED
    if not committed.is_dir():
        return
    plan = read_report(committed, _PLAN)

    def checked_path(name: object) -> Path:
        if not _is_within(folder, str(name)):
            raise InputError(f"{committed} names a place outside {folder}. Remove it.")
        return folder / str(name)

    for name, backup in plan.get("aside", {}).items():
        if not os.path.lexists(checked_path(backup)):
            checked_path(name).rename(checked_path(backup))
    report = plan.get("report")
    if report and (committed / report).exists():
        checked_path(report).unlink(missing_ok=True)
    for name in plan.get("stale", []):
        checked_path(name).unlink(missing_ok=True)
    files = (path for path in committed.rglob("*") if path.is_file() and path.name != _PLAN)
    for path in sorted(files, key=lambda path: path.name == report):
        target = checked_path(path.relative_to(committed))
        target.parent.mkdir(exist_ok=True)
        path.replace(target)
    if (committed / _PLAN).exists():
        (committed / _PLAN).replace(folder / PRIVATE_FOLDER / _MANIFEST)
    shutil.rmtree(committed)
