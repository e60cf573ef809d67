"""The example cases, which a checkout has in `cases` and an installed package has within it."""

from pathlib import Path

from valleyflow.case.document import CASE_FILE
from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.folder import copy_into

_PACKAGE = Path(__file__).parents[1]


def copy_example(name: str, folder: Path) -> None:
    home = _PACKAGE / "cases" if (_PACKAGE / "cases").is_dir() else _PACKAGE.parent / "cases"
    known = sorted(path.parent.name for path in home.glob(f"*/{CASE_FILE}"))
    if name not in known:
        raise InputError(f"--example: there is none called '{name}'. {suggest(name, known)}")
    copy_into(folder, {folder / p.name: p for p in sorted((home / name).iterdir()) if p.is_file()})
