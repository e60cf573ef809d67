"""case.toml as nested dictionaries: reading it, and changing it by dotted keys."""

import copy
import re
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from valleyflow.common.errors import InputError, Problem, gather_all, suggest
from valleyflow.readers.text import decode
from valleyflow.version import FORMAT

CASE_FILE = "case.toml"
# A parameter or a scenario may multiply a column of these tables, by a key like TABLE_COLUMN.
TABLES = ("crops", "soils", "calendar")
TABLE_COLUMN = re.compile(rf"rootzone\.({'|'.join(TABLES)})\.\w+")
_WINDOWS_PATH = re.compile(r'"[^"\n]*\\[^"\n]*\.[A-Za-z]\w{1,7}"')


def find_case_file(path: Path) -> Path:
    file = path / CASE_FILE if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"there is no {file}. Name a folder that holds a {CASE_FILE}.")
    return file


def read_document(file: Path) -> dict[str, Any]:
    try:
        # TOML would read the \t of "data\top.tif" as a tab.
        text = _WINDOWS_PATH.sub(lambda m: re.sub(r"\\+", "/", m[0]), decode(file.read_bytes()))
        return tomllib.loads(text.replace("\u00a0", " "))
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file.name}: {error}. Correct that line: text needs straight quotes, "
            "numbers a decimal point, and a key may appear only once in its section."
        ) from None


def check_format(document: Mapping[str, Any]) -> None:
    version = document.get("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)):
        newer = isinstance(version, int) and version > FORMAT
        remedy = "Upgrade valleyflow." if newer else f"Write format = {FORMAT}."
        message = f"this is format {version!r}, and this valleyflow reads format {FORMAT}. {remedy}"
        raise InputError(Problem(message, "format"))


def parse_change(change: str) -> tuple[str, Any]:
    """The key and value of KEY=VALUE. The value is TOML, or else plain text."""
    key, equals, text = change.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {change}: write KEY=VALUE, as in --set layer.1.kh=20.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.strip()


def changed(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with new values at keys like `layer.2.kh`. None removes a key."""
    result = copy.deepcopy(dict(document))
    gather_all(*(partial(_change, result, key, value) for key, value in changes.items()))
    return result


def value_at(document: Mapping[str, Any], key: str) -> tuple[str, Any]:
    """A key as messages spell it, with entries by their names, and the value there."""
    holder: Any = document
    steps = []
    for step in _steps(document, key):
        if isinstance(holder, list):
            place = _position(holder, step, key)
            holder = holder[place]
            steps.append(str((isinstance(holder, dict) and holder.get("name")) or place + 1))
        elif isinstance(holder, Mapping) and holder.get(step) is not None:
            holder = holder[step]
            steps.append(step)
        else:
            known = (
                [k for k, v in holder.items() if v is not None]
                if isinstance(holder, Mapping)
                else []
            )
            raise InputError(f"the case has no value at {key}. {suggest(step, known)}")
    return ".".join(steps), holder


def _steps(document: Mapping[str, Any], key: str) -> list[str]:
    """A dot within a name, as in "St. Mary wells" or a zone's "kh.3", does not end a step."""
    entries = (entry for part in document.values() if isinstance(part, list) for entry in part)
    names = {str(entry.get("name", "")) for entry in entries if isinstance(entry, dict)}
    dotted = sorted((re.escape(name) for name in names if "." in name), key=len, reverse=True)
    step = "|".join([*dotted, r"(?<=^parameter_values\.).+", "[^.]+"])
    plain = re.sub(r"\[(.*?)\]", r".\1", key).replace('"', "")
    return re.findall(rf"(?:{step})(?=\.|$)", plain) or [""]


def _change(document: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = _steps(document, key)
    holder: Any = document
    for step in parents:
        if isinstance(holder, list):
            holder = holder[_position(holder, step, key)]
        else:
            holder = holder.setdefault(step, {})
        if not isinstance(holder, dict | list):
            raise InputError(f"cannot set {key}: '{step}' is a plain value. Set it as a whole.")
    place = _position(holder, last, key) if isinstance(holder, list) else last
    holder[place] = copy.deepcopy(value)
    if value is None:
        del holder[place]


def _position(entries: list[Any], step: str, key: str) -> int:
    """The entry of a list that has a given name, or a given number counted from 1."""
    names = [str(entry.get("name", "")) if isinstance(entry, dict) else "" for entry in entries]
    numbers = [str(number) for number in range(1, len(entries) + 1)]
    for labels in (names, numbers):
        if step and step in labels:
            return labels.index(step)
    known = [name or number for name, number in zip(names, numbers, strict=True)]
    raise InputError(f"{key}: there is no entry '{step}'. {suggest(step, known)}")
