"""The example cases that `valleyflow init --example` copies."""

from pathlib import Path

from valleyflow.case.document import CASE_FILE
from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.folder import copy_into

_PACKAGE = Path(__file__).parents[1]


def copy_example(name: str, folder: Path) -> None:
    """Copy the files of an example case into a folder, replacing nothing that is there."""
    # An installed package has the examples inside it, and a checkout has them beside it.
    cases = _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"
    known = sorted(path.parent.name for path in cases.glob(f"*/{CASE_FILE}"))
    if name not in known:
        raise InputError(f"--example: there is none called '{name}'. {suggest(name, known)}")
    files = [path for path in sorted((cases / name).iterdir()) if path.is_file()]
    copy_into(folder, {folder / path.name: path for path in files})
