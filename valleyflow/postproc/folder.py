"""The results folder. Files are written beside it unseen, and moved in only when all are done."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from valleyflow.errors import InputError, RunError

RUN_REPORT, FAILURE_REPORT = "run.json", "failed_run.json"


def read_report(folder: Path, name: str = RUN_REPORT) -> dict[str, Any]:
    """The contents of run.json, or nothing if there is none that can be read."""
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
    write_report(folder / name, report)


def spare_inputs(folder: Path, names: Sequence[str], inputs: Sequence[Path]) -> None:
    """Refuse to put results in the place of files that the case reads."""
    read = {path.resolve() for path in inputs}
    if clashes := [name for name in names if (folder / name).resolve() in read]:
        raise InputError(
            *(
                f"{folder / name} is an input, and the results would replace it. "
                "Choose another folder with --out."
                for name in clashes
            )
        )


@contextmanager
def staging(folder: Path, report: str = RUN_REPORT) -> Iterator[Path]:
    """A folder to write in. If all goes well, its files then replace those in `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    except OSError as error:
        raise InputError(
            f"results cannot be written to {folder}: {error.strerror}. Choose another with --out."
        ) from None
    try:
        yield stage
        _publish(stage, folder, report)
    except OSError as error:
        raise RunError(
            f"Results cannot be written to {folder}: {error.strerror or error}."
        ) from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _publish(stage: Path, folder: Path, report: str) -> None:
    """The report goes first and comes last, so a mixture of two runs never passes for complete."""
    if (stage / report).exists():
        earlier = {Path(str(name)).name for name in read_report(folder, report).get("files", [])}
        for name in (report, FAILURE_REPORT, *earlier):
            if not (stage / name).exists() or name == report:
                (folder / name).unlink(missing_ok=True)
    files = (path for path in stage.rglob("*") if path.is_file())
    for path in sorted(files, key=lambda path: path.name == report):
        target = folder / path.relative_to(stage)
        target.parent.mkdir(exist_ok=True)
        path.replace(target)
