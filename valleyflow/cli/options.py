"""The arguments and options that several groups of commands share, and the case they describe."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import valleyflow
from valleyflow.common.errors import InputError, gather_all


def _path_from_file(path: Path) -> Path:
    """Return the path that FILE holds if the argument is @FILE, and otherwise the argument."""
    if not str(path).startswith("@") or path.exists():
        return path
    file = Path(str(path)[1:])
    try:
        return Path(file.read_text("utf-8-sig").strip("\r\n"))
    except (OSError, ValueError):
        raise InputError(f"there is no case {path}, and no text file {file} to name one.") from None


CasePath = Annotated[
    Path,
    typer.Argument(
        metavar="CASE",
        help="The folder that holds case.toml, or a case's file.",
        callback=_path_from_file,
    ),
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in layer.1.kh=20. May be repeated."
    ),
]
Parameters = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Numbers for the parameters, as from calibrate.")
]
Scenario = Annotated[
    str | None, typer.Option("--scenario", metavar="NAME", help="Make this scenario's changes.")
]


def load_case(
    path: Path,
    changes: list[str] | None,
    parameters: Path | None = None,
    scenario: str | None = None,
) -> "valleyflow.Case":
    """Load a case, and apply `--parameters`, then `--set`, then `--scenario`."""
    from valleyflow.case.document import parse_change

    parsers = [partial(parse_change, change) for change in changes or []]
    case, *keys_and_values = gather_all(partial(valleyflow.Case.load, path), *parsers)
    if parameters is not None:
        case = case.with_parameters(parameters)
    case = case.with_changes(dict(keys_and_values))
    return case if scenario is None else case.with_scenario(scenario)


def case_folder(path: Path) -> Path:
    """Return the folder of a case, which may be named by that folder or by its case file."""
    return path if path.is_dir() else path.parent
