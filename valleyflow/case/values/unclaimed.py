"""Warning of flows in a table that belong to no feature, and so never enter the model."""

from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from valleyflow.case.files import CaseFiles
from valleyflow.common.errors import InputError, quoted_list
from valleyflow.readers.features import Features


@dataclass
class Claims:
    """The names in one table that are `used` by any value of a case, and those that have flows.

    Several boundaries may share a table, so the warning is revised as each of them is read.
    """

    used: set[str] = field(default_factory=set)
    flowing: dict[str, str] = field(default_factory=dict)
    warning: str = ""


_CLAIMS: WeakKeyDictionary[CaseFiles, dict[object, Claims]] = WeakKeyDictionary()


def claim(
    files: CaseFiles, table: tuple[str, str | None], used: set[str], flowing: dict[str, str]
) -> None:
    """Record that some names are `used` in a table, given as its file and sheet.

    `flowing` has the names that ought to be used, each with the map in which it was looked for.
    """
    claims = _CLAIMS.setdefault(files, {}).setdefault(table, Claims())
    claims.used |= used
    claims.flowing = flowing | claims.flowing
    if claims.warning in files.warnings:
        files.warnings.remove(claims.warning)
    if left := [name for name in claims.flowing if name not in claims.used]:
        claims.warning = (
            f"{table[0]} has flows for {quoted_list(left)}, which no feature of "
            f"{claims.flowing[left[0]]} names, so they are left out. Correct the names, add the "
            "features, or take those flows out of the table."
        )
        files.warn(claims.warning)


def names_on_map(files: CaseFiles, features: Features, key: str) -> set[str]:
    """Return the features' names, and those that a `where` leaves out of their file on purpose."""
    names = set(features.table.labels(key))
    for entry in (*files.settings.boundary, *files.settings.diversion):
        given = getattr(entry, "geometry", None)
        if isinstance(given, dict) and "where" in given and given["file"] == features.table.name:
            with suppress(InputError):
                names |= set(files.features(given | {"where": {}}).table.labels(key))
    return names
