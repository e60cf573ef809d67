"""Reading and checking the columns of a table: numbers with units and ranges, choices, names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case.values.records import column_in_case_units
from valleyflow.case.values.rules import Rule
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.common.errors import InputError, gather, nearest, quoted_list, suggest
from valleyflow.common.units import Units
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical

_MAX_PROBLEMS = 10


@dataclass(frozen=True)
class Number:
    """The description of a column of numbers, which must satisfy `rule`.

    `default` replaces blank cells or an absent column, so NaN makes the column optional. With no
    default, the column must be present and have no blanks.
    """

    rule: Rule
    default: float | None = None

    def read(self, table: Table, column: str, units: Units) -> Floats:
        """Return the checked numbers of a column, in the case's units."""
        if self.default is not None and not table.has(column):
            return np.full(len(table), self.default)
        values = column_in_case_units(units, table, column, self.rule.dimension)
        blank = np.isnan(values)
        if self.default is None:
            require(table, ~blank, "is blank. Fill it in.", column)
        allowed = blank | self.rule.allows(values)
        require(table, allowed, f"must be {self.rule}. Correct it.", column)
        return np.where(blank, self.default or 0.0, values)


@dataclass(frozen=True)
class Choice:
    """The description of a column of words, each of which must be one of `options`.

    `default` replaces blank cells or an absent column.
    """

    options: Sequence[str]
    default: str | None = None

    def read(self, table: Table, column: str, units: Units) -> Integers:
        """Return the index of each row's word among the options."""
        if self.default is not None and not table.has(column):
            return np.full(len(table), self.options.index(self.default))
        words = table.labels(column)
        words[words == ""] = self.default or ""
        return look_up(words, self.options, partial(table.place, column=column), "a choice here")


def read_columns(
    table: Table, columns: Mapping[str, Number | Choice], units: Units, warn: Callable[[str], None]
) -> dict[str, np.ndarray]:
    """Return the described columns by name, or raise the problems of all of them together.

    Warn of any other column whose name looks like a misspelling of one that is absent.
    """
    absent = [name for name in columns if not table.has(name)]
    used = {header for name in columns for header in table.own_names(name)}
    unused = [header for header in table.columns if header not in used]
    for header in unused:
        if intended := nearest(canonical(header), absent, 0.8):
            warn(f"{table.name}: the column '{header}' is not used. Did you mean '{intended}'?")
    return gather({name: partial(kind.read, table, name, units) for name, kind in columns.items()})


def require(table: Table, good: Booleans, complaint: str, column: str | None = None) -> None:
    """Raise an InputError that names the first few rows where `good` is false, if there are any."""
    bad = np.flatnonzero(~good)
    problems = [f"{table.place(row, column)}: {complaint}" for row in bad[:_MAX_PROBLEMS]]
    if len(bad) > _MAX_PROBLEMS:
        problems.append(f"{table.name}: likewise in {len(bad) - _MAX_PROBLEMS:,} more rows.")
    if problems:
        raise InputError(*problems)


def distinct_names(table: Table, column: str) -> list[str]:
    """Return the names in a column, after checking that none is blank or repeated."""
    names = table.labels(column)
    require(table, names != "", "is blank. Give a name.", column)
    repeated = pd.Series(names).map(canonical).duplicated().to_numpy()
    require(table, ~repeated, "repeats an earlier name. Give each row its own.", column)
    return list(names)


def indices_of(names: Objects, known: Sequence[str]) -> Integers:
    """Return the index of each name among the known ones, or -1. Case and spacing are ignored."""
    index_by_name = {canonical(name): index for index, name in enumerate(known)}
    codes, distinct = pd.factorize(names)
    return np.array([index_by_name.get(canonical(name), -1) for name in distinct], int)[codes]


def look_up(
    names: Objects, known: Sequence[str], where: Callable[[int], str], what: str
) -> Integers:
    """Return the index of each name among the known ones, and refuse any that is unknown.

    The message reads "<where(row)>: '<name>' is not <what>", and suggests the nearest match.
    """
    indices = indices_of(names, known)
    first_unknown = np.flatnonzero((indices < 0) & ~pd.Series(names).duplicated().to_numpy())
    problems = [
        f"{where(row)}: '{names[row]}' is not {what}. {suggest(names[row], known)}"
        for row in first_unknown[: 3 * _MAX_PROBLEMS]
    ]
    if len(rest := first_unknown[len(problems) :]):
        listed = quoted_list(names[rest])
        problems.append(f"{where(rest[0])}: likewise for {len(rest):,} more names: {listed}.")
    if problems:
        raise InputError(*problems)
    return indices
