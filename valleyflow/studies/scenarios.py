"""Changing a case's document: by a scenario, by new values, or by factors."""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from valleyflow.boundaries.registry import case_schema
from valleyflow.case.document import TABLE_COLUMN, changed, value_at
from valleyflow.case.schema import ScenarioKeys
from valleyflow.case.validate import validate_leniently
from valleyflow.common.errors import InputError, Problem, gather_each, suggest, under_key

# A table with one of these keys is a value, and any other is a step in a dotted key.
_KEYS_OF_VALUES = {"series", "file", "monthly", "column", "gauges"}
# The start of a key that names an entry by its number, as in layer.2.kh or layer[2].kh.
_NUMBERED_ENTRY = re.compile(r"^(\w+)[.\[](\d+)\]?(?=\.|$)")
_REMOVED = ...  # It holds the place of what is taken out, so that no other entry's number changes.


def find_scenario(entries: Any, name: str) -> ScenarioKeys:
    """Check a case's [[scenario]] entries, and return the one that has this name."""
    settings, problems = validate_leniently(case_schema(), {"scenario": entries})
    if problems:
        raise InputError(*problems)
    known = {entry.name: entry for entry in settings.scenario}
    if name not in known:
        raise InputError(f"there is no scenario '{name}'. {suggest(name, known)}")
    return known[name]


def apply_scenario(document: Mapping[str, Any], scenario: ScenarioKeys) -> dict[str, Any]:
    """Return the case with a scenario's changes, in the order remove, add, set and multiply."""
    new_values = dict(_dotted_items(scenario.set))
    factors = dict(_dotted_items(scenario.multiply))
    with under_key(f"scenario.{scenario.name}"):
        result = _remove(document, scenario.remove, new_values)
        for section, entries in scenario.add.items():
            result[section] = _entries(result, section) + copy.deepcopy(entries)
        result = with_factors(changed(result, new_values), factors)
        settings, problems = validate_leniently(case_schema(), result)
        if problems:
            raise InputError(*(Problem(f"{each.key}: {each.message}") for each in problems))
        # Each factor needs a value to multiply. Columns are checked when their tables are read.
        keys = [key for key in factors if not TABLE_COLUMN.fullmatch(key)]
        gather_each(partial(value_at, settings.model_dump()), keys)
    return result


def scenario_problems(document: Mapping[str, Any], scenarios: list[ScenarioKeys]) -> list[Problem]:
    """Return the problems in some scenarios that can be seen without reading any file."""
    try:
        gather_each(partial(apply_scenario, document), scenarios)
    except InputError as error:
        return list(error.faults)
    return []


def with_overrides(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the case with new values, which hold even where a parameter has a number to set."""
    return changed(_detach_parameters(document, changes, (), only_with_numbers=True), changes)


def with_factors(document: Mapping[str, Any], factors: Mapping[str, Any]) -> dict[str, Any]:
    """Return the case with the values at some keys multiplied.

    Each factor becomes a fixed parameter, since those can multiply a value of any form.
    """
    entries = _entries(document, "parameter")
    for key, factor in factors.items():
        name = f"factor_{len(entries) + 1}"
        entries.append({"name": name, "multiplies": key, "value": factor, "fixed": True})
    return {**document, "parameter": entries} if entries else dict(document)


def _remove(
    document: Mapping[str, Any], keys: Iterable[str], overridden: Iterable[str]
) -> dict[str, Any]:
    """Return the case without some `keys`, and with no parameter that sets an `overridden` one.

    The `keys` count entries as the case does, and the `overridden` keys count those that are left.
    A parameter follows its entry to that entry's new number.
    """
    removed = [value_at(document, key)[0] for key in keys]
    marks = dict.fromkeys(sorted(removed, reverse=True), _REMOVED)  # Parts go before their whole.
    new_labels = _new_labels(changed(document, marks))
    old_labels = {new: old for old, new in new_labels.items()}
    replaced = [_relabelled(key, old_labels) for key in overridden]
    result = _without_marks(changed(_detach_parameters(document, replaced, removed), marks))
    for entry in _entries(result, "parameter"):
        for name in {"sets", "multiplies"}.intersection(entry):
            entry[name] = _relabelled(entry[name], new_labels)
    return dict(result)


def _new_labels(marked: Mapping[str, Any]) -> dict[str, str]:
    """Return what entries are called once the marked ones are gone: {"layer.3": "layer.2"}."""
    labels = {}
    for section, entries in marked.items():
        if isinstance(entries, list) and _REMOVED in entries:
            names = {str(entry.get("name")) for entry in entries if isinstance(entry, dict)}
            kept = [old for old, entry in enumerate(entries, 1) if entry is not _REMOVED]
            for new, old in enumerate(kept, 1):
                if names.isdisjoint([str(old), str(new)]):  # A name such as "2" is no number.
                    labels[f"{section}.{old}"] = f"{section}.{new}"
    return labels


def _relabelled(keys: Any, labels: Mapping[str, str]) -> Any:
    """Return a key, or a list of them, with new labels for the entries that they name by number."""
    if isinstance(keys, list):
        return [_relabelled(key, labels) for key in keys]
    if not isinstance(keys, str):
        return keys
    return _NUMBERED_ENTRY.sub(lambda entry: labels.get(f"{entry[1]}.{entry[2]}", entry[0]), keys)


def _without_marks(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_marks(part) for key, part in value.items() if part is not _REMOVED}
    if isinstance(value, list):
        return [_without_marks(part) for part in value if part is not _REMOVED]
    return value


def _detach_parameters(
    document: Mapping[str, Any],
    overridden: Iterable[str],
    removed: Iterable[str],
    only_with_numbers: bool = False,
) -> dict[str, Any]:
    """Return the case with parameters that set no `overridden` key and change no `removed` one.

    With `only_with_numbers`, a parameter that has no number of its own is left as it is, so that
    it starts from the new value at its key.
    """
    if not document.get("parameter"):
        return dict(document)
    settings, _ = validate_leniently(case_schema(), dict(document))
    with_defaults = settings.model_dump()

    def prefix(key: str) -> str:
        """Return a key in its standard form and with a dot, to match all that lies under it."""
        try:
            return value_at(with_defaults, key)[0] + "."
        except InputError:
            return key + "."

    gone = tuple(map(prefix, removed))
    replaced = gone + tuple(map(prefix, overridden))
    entries = _entries(document, "parameter")
    if len(entries) != len(settings.parameter):
        return dict(document)  # Its problems are reported when it is read.
    for index, entry in enumerate(settings.parameter):
        if only_with_numbers and entry.value is None and not settings.parameter_values:
            continue
        sets = [key for key in entry.sets if not prefix(key).startswith(replaced)]
        multiplies = [key for key in entry.multiplies if not prefix(key).startswith(gone)]
        if sets != entry.sets or multiplies != entry.multiplies:
            start = value_at(with_defaults, entry.sets[0])[1] if entry.sets else 1
            remaining = {"sets": sets, "multiplies": multiplies}
            entries[index] = {"value": start} | entries[index] | remaining
    return {**document, "parameter": entries}


def _entries(document: Mapping[str, Any], section: str) -> list[Any]:
    """Return a new list of a section's entries, even if it was written as a single table."""
    entries = document.get(section, [])
    return [entries] if isinstance(entries, dict) else list(entries)


def _dotted_items(changes: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key and its value. TOML reads one without quotes as nested tables."""
    for key, value in changes.items():
        if isinstance(value, dict) and value and _KEYS_OF_VALUES.isdisjoint(value):
            yield from _dotted_items(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
