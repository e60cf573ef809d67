"""Scenarios: named sets of changes to a case."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from valleyflow.boundaries.registry import case_schema
from valleyflow.case import schema
from valleyflow.case.document import TABLE_COLUMN, changed, value_at
from valleyflow.case.validate import validate_leniently
from valleyflow.common.errors import InputError, Problem, gather_all, suggest, under_key

# A column of these tables may be multiplied, as in rootzone.crops.efficiency.
# A table with one of these keys is a value, and any other is a step in a dotted key.
_FORMS = {"series", "file", "monthly", "column", "gauges"}


def scenario_named(document: Mapping[str, Any], name: str) -> schema.ScenarioKeys:
    settings, problems = validate_leniently(
        case_schema(), {"scenario": document.get("scenario", [])}
    )
    if problems:
        raise InputError(*problems)
    known = {entry.name: entry for entry in settings.scenario}
    if name not in known:
        raise InputError(f"there is no scenario '{name}'. {suggest(name, known)}")
    return known[name]


def applied(document: Mapping[str, Any], scenario: schema.ScenarioKeys) -> dict[str, Any]:
    """The case as a scenario has it. Entries are removed, then added; then values are changed."""
    with under_key(f"scenario.{scenario.name}"):
        removed = {value_at(document, key)[0]: None for key in scenario.remove}
        result = _released(document, dict(_flat(scenario.set)), removed)
        result = changed(result, dict(sorted(removed.items(), reverse=True)))
        for section, entries in scenario.add.items():
            result[section] = _entries(result, section) + copy.deepcopy(entries)
        result = changed(result, dict(_flat(scenario.set)))
        result = multiplied(result, factors := dict(_flat(scenario.multiply)))
        settings, problems = validate_leniently(case_schema(), result)
        if problems:
            raise InputError(
                *(Problem(f"{problem.key}: {problem.message}") for problem in problems)
            )
        keys = [key for key in factors if not TABLE_COLUMN.fullmatch(key)]
        whole = settings.model_dump()
        gather_all(*(partial(value_at, whole, key) for key in keys))
    return result


def overridden(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The case with new values. They hold even where a parameter has a number to put there."""
    return changed(_released(document, changes, (), even_starts=False), changes)


def _released(
    document: Mapping[str, Any],
    given: Iterable[str],
    removed: Iterable[str],
    even_starts: bool = True,
) -> dict[str, Any]:
    """The case whose parameters set none of the `given` keys, and change none of the `removed`.

    Without `even_starts`, one that takes its number from such a key is left to do so.
    """
    if not document.get("parameter"):
        return dict(document)
    settings = validate_leniently(case_schema(), dict(document))[0]
    whole, entries = settings.model_dump(), []

    def spelled(key: str) -> str:
        try:
            return value_at(whole, key)[0] + "."
        except InputError:
            return key + "."

    gone = tuple(map(spelled, removed))
    replaced = gone + tuple(map(spelled, given))
    if len(listed := _entries(document, "parameter")) != len(settings.parameter):
        return dict(document)  # Its faults are reported when it is read.
    for raw, entry in zip(listed, settings.parameter, strict=True):
        sets = [key for key in entry.sets if not spelled(key).startswith(replaced)]
        multiplies = [key for key in entry.multiplies if not spelled(key).startswith(gone)]
        has_number = even_starts or entry.value is not None or bool(settings.parameter_values)
        if has_number and (sets, multiplies) != (entry.sets, entry.multiplies):
            start = value_at(whole, entry.sets[0])[1] if entry.sets else 1
            raw = {"value": start} | raw | {"sets": sets, "multiplies": multiplies}
        entries.append(raw)
    return dict(document) | {"parameter": entries}


def _entries(document: Mapping[str, Any], section: str) -> list[Any]:
    present = document.get(section, [])
    return [present] if isinstance(present, dict) else list(present)


def problems_of(
    document: Mapping[str, Any], scenarios: Iterable[schema.ScenarioKeys]
) -> list[Problem]:
    """Those that can be seen without reading any file."""
    try:
        gather_all(*(partial(applied, document, scenario) for scenario in scenarios))
    except InputError as error:
        return list(error.faults)
    return []


def multiplied(document: Mapping[str, Any], factors: Mapping[str, Any]) -> dict[str, Any]:
    """The case with a fixed parameter for each factor, so that a value of any form can take one."""
    entries = _entries(document, "parameter")
    for key, factor in factors.items():
        name = f"factor_{len(entries) + 1}"
        entries.append({"name": name, "multiplies": key, "value": factor, "fixed": True})
    return dict(document) | ({"parameter": entries} if entries else {})


def _flat(changes: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as tables within tables."""
    for key, value in changes.items():
        if isinstance(value, dict) and value and not _FORMS & value.keys():
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
