"""The two ways in which a run fails, and the means to report all input faults at once."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

Key = TypeVar("Key")
Result = TypeVar("Result")


class Problem(NamedTuple):
    """What is wrong with the input, and the key of the case that leads to it."""

    message: str
    key: str = ""

    def __str__(self) -> str:
        return f"case.toml: {self.key}: {self.message}" if self.key else self.message


class InputError(Exception):
    """The input is bad. `faults` holds one entry for each thing to mend."""

    def __init__(self, *problems: str | Problem) -> None:
        found = (Problem(problem) if isinstance(problem, str) else problem for problem in problems)
        self.faults = tuple(dict.fromkeys(found))
        super().__init__(*self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class RunError(Exception):
    """The input was read, but the work could not be finished."""


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Blame a key for the faults raised inside. The innermost key wins."""
    try:
        yield
    except InputError as error:
        raise InputError(*(Problem(f.message, f.key or key) for f in error.faults)) from None


def gather(tasks: Mapping[Key, Callable[[], Result]]) -> dict[Key, Result]:
    """Do every task, then raise the faults of all of them together."""
    results: dict[Key, Result] = {}
    errors: list[InputError] = []
    for key, task in tasks.items():
        try:
            results[key] = task()
        except InputError as error:
            errors.append(error)
    if errors:
        raise InputError(*(problem for error in errors for problem in error.faults))
    return results


def gather_all(*tasks: Callable[[], Any]) -> list[Any]:
    """Like `gather`, for tasks that need no names."""
    return list(gather(dict(enumerate(tasks))).values())


def once(task: Callable[[], Result]) -> Callable[[], Result]:
    """Put off a task until it is needed, and remember its result or its faults."""
    outcome: list[Result | InputError] = []

    def recall() -> Result:
        if not outcome:
            try:
                outcome.append(task())
            except InputError as error:
                outcome.append(error)
        if isinstance(outcome[0], InputError):
            raise InputError(*outcome[0].faults)
        return outcome[0]

    return recall


def nearest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    choices = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), choices, n=1, cutoff=likeness)
    return choices[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """A remedy for a name that is not known: its nearest match, or else the choices."""
    choices = list(dict.fromkeys(known))
    if match := nearest(word, choices):
        return f"Did you mean '{match}'?"
    return f"Choose from {quoted_list(choices, 12)}." if choices else "There are none."


def quoted_list(names: Iterable[object], most: int = 5) -> str:
    """The first few distinct names, quoted, and a count of the rest."""
    quoted = list(dict.fromkeys(f"'{name}'" for name in names))
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
