"""Tables whose rows have names, and whose columns have units, ranges and defaults."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case.values.records import column_in
from valleyflow.case.values.rules import Rule
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.errors import InputError, gather, nearest, suggest
from valleyflow.common.units import Units
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical

_MOST_PROBLEMS = 10


@dataclass(frozen=True)
class Number:
    """A column of numbers. With no default it must be there and full; NaN makes it optional."""

    rule: Rule
    default: float | None = None

    def read(self, table: Table, column: str, units: Units) -> Floats:
        if self.default is not None and not table.has(column):
            return np.full(len(table), self.default)
        values = column_in(units, table, column, self.rule.dimension)
        blank = np.isnan(values)
        if self.default is None:
            require(table, ~blank, "is blank. Fill it in.", column)
        require(
            table, blank | self.rule.allows(values), f"must be {self.rule}. Correct it.", column
        )
        return np.where(blank, self.default or 0.0, values)


@dataclass(frozen=True)
class Choice:
    """A column of words, read as their places among the options."""

    options: Sequence[str]
    default: str | None = None

    def read(self, table: Table, column: str, units: Units) -> Integers:
        if self.default is not None and not table.has(column):
            return np.full(len(table), self.options.index(self.default))
        words = table.labels(column)
        words[words == ""] = self.default or ""
        return look_up(words, self.options, partial(table.place, column=column), "a choice here")


def read_columns(
    table: Table, columns: Mapping[str, Number | Choice], units: Units, warn: Callable[[str], None]
) -> dict[str, np.ndarray]:
    """Read columns, and warn of any other that looks like a slip for one that is absent."""
    absent = [name for name in columns if not table.has(name)]
    for other in table.columns:
        if canonical(other) not in columns and (near := nearest(canonical(other), absent, 0.8)):
            warn(f"{table.name}: the column '{other}' is not used. Did you mean '{near}'?")
    return gather({name: partial(kind.read, table, name, units) for name, kind in columns.items()})


def require(table: Table, good: Booleans, complaint: str, column: str | None = None) -> None:
    bad = np.flatnonzero(~good)
    if len(bad):
        problems = [f"{table.place(row, column)}: {complaint}" for row in bad[:_MOST_PROBLEMS]]
        rest = [f"{table.name}: likewise in {len(bad) - _MOST_PROBLEMS:,} more rows."]
        raise InputError(*problems, *(rest if len(bad) > _MOST_PROBLEMS else []))


def distinct_names(table: Table, column: str) -> list[str]:
    names = table.labels(column)
    require(table, names != "", "is blank. Give a name.", column)
    repeated = pd.Series(names).map(canonical).duplicated().to_numpy()
    require(table, ~repeated, "repeats an earlier name. Give each row its own.", column)
    return list(names)


def indices_of(names: Objects, known: Sequence[str]) -> Integers:
    """The place of each name among the known ones, whatever its case or spacing, or -1."""
    place = {canonical(name): index for index, name in enumerate(known)}
    codes, distinct = pd.factorize(names)
    return np.array([place.get(canonical(name), -1) for name in distinct], int)[codes]


def look_up(
    names: Objects, known: Sequence[str], where: Callable[[int], str], what: str
) -> Integers:
    """Like `indices_of`, but an unknown name is a fault, given with its nearest match."""
    places = indices_of(names, known)
    first_unknown = np.flatnonzero((places < 0) & ~pd.Series(names).duplicated().to_numpy())
    if len(first_unknown):
        raise InputError(
            *(
                f"{where(row)}: '{names[row]}' is not {what}. {suggest(names[row], known)}"
                for row in first_unknown[: 3 * _MOST_PROBLEMS]
            )
        )
    return places
