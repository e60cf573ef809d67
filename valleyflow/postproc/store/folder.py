"""Output folders, which hold either the earlier results or the new ones, whatever happens.

Files are written out of sight. One rename then commits them all, and they are moved into place. If
that is cut short, whoever opens the folder next finishes it. A lock keeps a second writer out.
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

RUN_REPORT, FAILURE_REPORT = "run.json", "failed_run.json"
# All that is not a result lies in this folder: the lock, work in hand, and the list of our files.
PRIVATE = ".valleyflow"
_LIST, _PLAN = "written.json", ".plan.json"
_REPORTS = (RUN_REPORT, "study.json", "demand.json")


def read_report(folder: Path, name: str = RUN_REPORT) -> dict[str, Any]:
    """The contents of a JSON file, or nothing if there is none that can be read."""
    try:
        report = json.loads((folder / name).read_bytes())
    except (OSError, ValueError):
        return {}
    return report if isinstance(report, dict) else {}


def write_report(path: Path, report: dict[str, Any]) -> None:
    path.write_text(json.dumps(report, indent=2, ensure_ascii=False, default=str) + "\n", "utf-8")


def record_failure(folder: Path, report: dict[str, Any]) -> None:
    """Say that a run failed, without touching the report of earlier complete results."""
    name = FAILURE_REPORT if read_report(folder).get("completed") else RUN_REPORT
    with contextlib.suppress(RunError), staging(folder, report=None) as stage:
        write_report(stage / name, report)


def default_folder(case: Path, name: str) -> Path:
    """A case from a stranger could hold a link by that name, to anywhere."""
    if (case / name).is_symlink() or (case / name).resolve() != case.resolve() / name:
        raise InputError(f"{case / name} is a link. To write where it leads, name that with --out.")
    return case / name


def protect_inputs(folder: Path, names: Sequence[str], inputs: Sequence[Path], kind: str) -> None:
    """Refuse, before any work, to replace inputs, a user's files, or results of another `kind`."""
    for name in _REPORTS:
        report = read_report(folder, name)
        other = report.get("study", Path(name).stem)
        theirs = {name, *map(str, report["files"])} if "files" in report else set()
        if other != kind and theirs & {*names}:
            raise InputError(
                f"{folder} holds the results of `{other}`, which would be replaced. "
                "Choose another folder with --out."
            )
    read, ours = {path.resolve() for path in inputs}, _ours(folder)
    foreign = [name for name in names if os.path.lexists(folder / name) and name not in ours]
    reasons = dict.fromkeys(foreign, "was not written by valleyflow")
    reasons |= {name: "is an input" for name in names if (folder / name).resolve() in read}
    if reasons:
        remedy = "and the results would replace it. Move it, or choose another folder with --out."
        raise InputError(*(f"{folder / name} {why}, {remedy}" for name, why in reasons.items()))


@contextmanager
def locked(folder: Path, patience: float = 0) -> Iterator[Path]:
    """The folder's private part, which no other process or thread may use meanwhile."""
    private = folder / PRIVATE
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
    """A folder to write in. If all goes well, its files then replace those in `folder`.

    If the `report` is among them, the files that the earlier one listed go too.
    """
    with locked(folder) as private:
        stage = private / "unfinished"
        try:
            _move_in(folder)
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir()
            yield stage
            _commit(stage, folder, report)
            _move_in(folder)
        except (OSError, RuntimeError) as error:
            # netCDF has no other way to say that the disk is full.
            if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
                raise
            reason = getattr(error, "strerror", None) or f"{error}. The disk may be full"
            raise RunError(f"Results cannot be written to {folder}: {reason}.") from None
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def finish_moving_in(folder: Path) -> None:
    """Complete what a killed run had committed, or wait for a living one to."""
    if (folder / PRIVATE / "ready").is_dir():
        with contextlib.suppress(RunError, OSError), locked(folder, patience=10):
            _move_in(folder)


def copy_into(folder: Path, sources: dict[Path, Path]) -> None:
    """Copy files, given by their new paths, if none of those is taken."""
    if taken := [target for target in sources if os.path.lexists(target)]:
        raise InputError(f"{taken[0]} is there already. Move it, or choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target, source in sources.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another.") from None


def remove_own(folder: Path, name: str) -> None:
    if name in (names := read_report(folder / PRIVATE, _LIST).get("files", [])):
        (folder / name).unlink(missing_ok=True)
        write_report(folder / PRIVATE / _LIST, {"files": [n for n in names if n != name]})


def _ours(folder: Path) -> set[str]:
    """Results that were copied without the hidden folder still list themselves."""
    names = set(map(str, read_report(folder / PRIVATE, _LIST).get("files", [])))
    for name in (*_REPORTS, "mesh.json"):
        if "format" in (report := read_report(folder, name)):
            listed = ["mesh.msh"] if name == "mesh.json" else report.get("files", [])
            names |= {name, *map(str, listed)}
    return {name for name in names if _is_within(folder, name)}


def _is_within(folder: Path, name: str | Path) -> bool:
    """A list of files may come from a stranger, and a folder may be a link."""
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _commit(stage: Path, folder: Path, report: str | None) -> None:
    files = [path for path in stage.rglob("*") if path.is_file()]
    names, ours = {path.relative_to(stage).as_posix() for path in files}, _ours(folder)
    for path in files:
        if not _is_within(folder, path.relative_to(stage)):
            raise InputError(f"{folder / path.relative_to(stage).parent} is a link. Remove it.")
    stale: set[str] = set()
    if report in names:
        earlier = read_report(folder, str(report)).get("files", [])
        stale = ({FAILURE_REPORT, *map(str, earlier)} & ours) - names
    # What a user has put where ours belong is kept beside them.
    foreign = [name for name in names - ours if os.path.lexists(folder / name)]
    plan = {
        "report": report,
        "stale": sorted(stale),
        "aside": {n: _free(folder, n) for n in foreign},
    }
    write_report(stage / _PLAN, plan | {"files": sorted((ours - stale) | names)})
    stage.rename(stage.with_name("ready"))


def _free(folder: Path, name: str) -> str:
    path = Path(name)
    choices = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in count(1))
    return next(choice for choice in choices if not os.path.lexists(folder / choice)).as_posix()


def _move_in(folder: Path) -> None:
    """The report goes first and comes last, so a mixture of two runs never passes for complete.

    Every step can be done again.
    """
    ready = folder / PRIVATE / "ready"
    if not ready.is_dir():
        return
    plan = read_report(ready, _PLAN)

    def within(name: object) -> Path:
        if not _is_within(folder, str(name)):
            raise InputError(f"{ready} names a place outside {folder}. Remove it.")
        return folder / str(name)

    for name, other in plan.get("aside", {}).items():
        if not os.path.lexists(within(other)):
            within(name).rename(within(other))
    report = [name] if (name := plan.get("report")) and (ready / name).exists() else []
    for name in [*report, *plan.get("stale", [])]:
        within(name).unlink(missing_ok=True)
    files = (path for path in ready.rglob("*") if path.is_file() and path.name != _PLAN)
    for path in sorted(files, key=lambda path: path.name in report):
        target = within(path.relative_to(ready))
        target.parent.mkdir(exist_ok=True)
        path.replace(target)
    if (ready / _PLAN).exists():
        (ready / _PLAN).replace(folder / PRIVATE / _LIST)
    shutil.rmtree(ready)
