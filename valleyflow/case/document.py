"""case.toml as nested dictionaries: reading it, and changing it by dotted keys."""

import copy
import re
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from valleyflow.common.errors import InputError, Problem, gather_all, suggest
from valleyflow.readers.text import decode, garbled_message, garbled_words
from valleyflow.version import FORMAT

CASE_FILE = "case.toml"
# A parameter or a scenario may multiply a column of these tables, by a key like TABLE_COLUMN.
TABLES = ("crops", "soils", "calendar")
TABLE_COLUMN = re.compile(rf"rootzone\.({'|'.join(TABLES)})\.\w+")
_WINDOWS_PATH = re.compile(r'"[^"\n]*\\[^"\n]*\.[A-Za-z]\w{1,7}"')
_STRING_OR_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|#.*""")
_ENCODING_KEY = re.compile(rb"""(?m)^[^#\n]*\bencoding *= *["']([-\w]+)["']""")


def find_case_file(path: Path) -> Path:
    """Return the path of a case's file, given either that file or its folder."""
    file = path / CASE_FILE if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"there is no {file}. Name a folder that holds a {CASE_FILE}.")
    return file


def read_document(file: Path) -> dict[str, Any]:
    """Return a TOML file as nested dictionaries, allowing Windows paths and no-break spaces."""
    # TOML would read the \t of "data\top.tif" as a tab.
    text = _WINDOWS_PATH.sub(lambda path: re.sub(r"\\+", "/", path[0]), _read_text(file))
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file.name}: {error}. Correct that line: text needs straight quotes, "
            "numbers a decimal point, and a key may appear only once in its section."
        ) from None


def _read_text(file: Path) -> str:
    """Return the text of a TOML file, in which only comments may be of an unknown code page."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    stated = _ENCODING_KEY.search(content)
    code_page = stated[1].decode() if stated else None
    text = decode(content, code_page)
    outside_comments = _STRING_OR_COMMENT.sub(r"\1", text)
    for word in garbled_words(content, code_page):
        if word in outside_comments:
            raise InputError(garbled_message(file.name, word))
    return text


def check_format(document: Mapping[str, Any]) -> None:
    """Raise an InputError if the case declares a format other than the one this version reads."""
    version = document.get("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)):
        newer = isinstance(version, int) and version > FORMAT
        remedy = "Upgrade valleyflow." if newer else f"Write format = {FORMAT}."
        message = f"this is format {version!r}, and this valleyflow reads format {FORMAT}. {remedy}"
        raise InputError(Problem(message, "format"))


def parse_change(change: str) -> tuple[str, Any]:
    """Return the key and value of KEY=VALUE. The value is read as TOML, or else as plain text."""
    key, equals, text = change.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {change}: write KEY=VALUE, as in --set layer.1.kh=20.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.strip()


def changed(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy with new values at keys like `layer.2.kh`. A value of None removes the key."""
    result = copy.deepcopy(dict(document))
    gather_all(*(partial(_change, result, key, value) for key, value in changes.items()))
    return result


def value_at(document: Mapping[str, Any], key: str) -> tuple[str, Any]:
    """Return the standard form of a dotted key, and the value at that key.

    In the standard form, which messages use, an entry of a list goes by its name if it has one:
    `boundary.1.head` may become `boundary.west.head`.
    """
    value: Any = document
    standard_parts = []
    for part in _split_key(document, key):
        if isinstance(value, list):
            index = _entry_index(value, part, key)
            value = value[index]
            standard_parts.append(entry_label(value, index))
            continue
        section = value if isinstance(value, Mapping) else {}
        if section.get(part) is None:
            known = [name for name in section if section[name] is not None]
            raise InputError(f"the case has no value at {key}. {suggest(part, known)}")
        value = section[part]
        standard_parts.append(part)
    return ".".join(standard_parts), value


def entry_label(entry: Any, index: int) -> str:
    """Return what a list's entry is called in a key: its name, or else its number from 1."""
    name = entry.get("name") if isinstance(entry, dict) else None
    return str(name or index + 1)


def _split_key(document: Mapping[str, Any], key: str) -> list[str]:
    """Split a key at its dots, except those in a name like "St. Mary wells" or a zone's "kh.3"."""
    entries = (entry for part in document.values() if isinstance(part, list) for entry in part)
    names = {str(entry.get("name", "")) for entry in entries if isinstance(entry, dict)}
    dotted_names = sorted((re.escape(name) for name in names if "." in name), key=len, reverse=True)
    one_part = "|".join([*dotted_names, r"(?<=^parameter_values\.).+", "[^.]+"])
    without_brackets = re.sub(r"\[(.*?)\]", r".\1", key).replace('"', "")
    return re.findall(rf"(?:{one_part})(?=\.|$)", without_brackets) or [""]


def _change(document: dict[str, Any], key: str, value: Any) -> None:
    """Set or remove one key in place, adding any sections that lead to it."""
    *parents, last = _split_key(document, key)
    container: Any = document
    for part in parents:
        if isinstance(container, list):
            container = container[_entry_index(container, part, key)]
        else:
            container = container.setdefault(part, {})
        if not isinstance(container, dict | list):
            raise InputError(f"cannot set {key}: '{part}' is a plain value. Set it as a whole.")
    index = _entry_index(container, last, key) if isinstance(container, list) else last
    container[index] = copy.deepcopy(value)
    if value is None:
        del container[index]


def _entry_index(entries: list[Any], label: str, key: str) -> int:
    """Return the index of the entry that has this name, or else this number counted from 1."""
    names = [str(entry.get("name", "")) if isinstance(entry, dict) else "" for entry in entries]
    numbers = [str(number) for number in range(1, len(entries) + 1)]
    for labels in (names, numbers):
        if label and label in labels:
            return labels.index(label)
    known = [name or number for name, number in zip(names, numbers, strict=True)]
    raise InputError(f"{key}: there is no entry '{label}'. {suggest(label, known)}")
