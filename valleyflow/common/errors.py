"""The two ways in which a run fails, and the means to report all input problems at once."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

Key = TypeVar("Key")
Result = TypeVar("Result")
# One stage in the building of a model. Calling it returns its result, or raises its InputError.
Stage = Callable[[], Result]


class Problem(NamedTuple):
    """What is wrong with the input, and the key of case.toml that leads to it."""

    message: str
    key: str = ""

    def __str__(self) -> str:
        return f"case.toml: {self.key}: {self.message}" if self.key else self.message


class _ProblemInFile(Problem):
    """A problem whose key is in a case file of any name."""

    file: str

    def __str__(self) -> str:
        return f"{self.file}: {self.key}: {self.message}" if self.key else self.message


def in_file(name: str, problems: Iterable[Problem]) -> list[Problem]:
    """Return the same problems, which now print the `name` of the case's file before their keys."""
    named = [_ProblemInFile(*problem) for problem in problems]
    for problem in named:
        problem.file = name
    return list(named)


class InputError(Exception):
    """The input is bad. `faults` has one entry, with a `message` and a `key`, for each problem."""

    def __init__(self, *problems: str | Problem) -> None:
        found = (Problem(each) if isinstance(each, str) else each for each in problems)
        self.faults = tuple(dict.fromkeys(found))
        super().__init__(*self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class RunError(Exception):
    """The input was read, but the work could not be finished."""


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Name a key of case.toml in the problems that are raised inside. The innermost key wins."""
    try:
        yield
    except InputError as error:
        raise InputError(*(Problem(f.message, f.key or key) for f in error.faults)) from None


@contextmanager
def under_file(name: str) -> Iterator[None]:
    """Name the case's file in the problems that are raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(*in_file(name, error.faults)) from None


def gather(tasks: Mapping[Key, Callable[[], Result]]) -> dict[Key, Result]:
    """Do every task and return the results by name, or raise the problems of all together."""
    results: dict[Key, Result] = {}
    problems: list[Problem] = []
    for key, task in tasks.items():
        try:
            results[key] = task()
        except InputError as error:
            problems += error.faults
    if problems:
        raise InputError(*problems)
    return results


def gather_all(*tasks: Callable[[], Any]) -> list[Any]:
    """Do every task and return the results in order, or raise the problems of all together."""
    return list(gather(dict(enumerate(tasks))).values())


def gather_each(task: Callable[[Key], Result], items: Iterable[Key]) -> list[Result]:
    """Do one task for every item and return the results, or raise all the problems together."""
    return gather_all(*(partial(task, item) for item in items))


def once(task: Callable[[], Result]) -> Stage[Result]:
    """Put off a task until its result is needed, and remember the result or the problems."""
    outcome: list[Result | InputError] = []

    def result() -> Result:
        if not outcome:
            try:
                outcome.append(task())
            except InputError as error:
                outcome.append(error)
        if isinstance(outcome[0], InputError):
            raise InputError(*outcome[0].faults)
        return outcome[0]

    return result


def attempt(task: Callable[..., Result], *arguments: Any) -> Stage[Result]:
    """Do a task now, but keep any InputError until its result is asked for.

    Later stages can then go on with all that does not depend on it, and find their own problems.
    """
    stage = once(partial(task, *arguments))
    with suppress(InputError):
        stage()
    return stage


def require_unique_names(section: str, names: list[str], noun: str) -> None:
    """Raise an InputError for each entry of a section of case.toml that repeats a name."""
    message = f"another {noun} has this name. Choose a new one."
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(*(Problem(message, f"{section}.{name}") for name in repeated))


def nearest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """Return the known name that is spelled most like a word, or None if none is alike."""
    choices = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), choices, n=1, cutoff=likeness)
    return choices[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the remedy for a name that is not known: its nearest match, or else the choices."""
    choices = [name for name in dict.fromkeys(known) if name != ""]
    if match := nearest(word, choices):
        return f"Did you mean '{match}'?"
    return f"Choose from {quoted_list(choices, 12)}." if choices else "There are none."


def quoted_list(names: Iterable[object], most: int = 5) -> str:
    """Return the first few distinct names in quotes, and a count of the rest."""
    quoted = list(dict.fromkeys(f"'{name}'" for name in names))
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
