"""Scenarios: named sets of changes to a case."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from valleyflow.case import schema
from valleyflow.case.document import changed, value_at
from valleyflow.case.validate import salvage
from valleyflow.errors import Fault, InputError, suggest, under_key

# A table with one of these keys is a value, and any other is a step in a dotted key.
_FORMS = {"series", "file", "monthly", "column", "gauges"}


def scenario_named(document: Mapping[str, Any], name: str) -> schema.Scenario:
    settings, faults = salvage(schema.Settings, {"scenario": document.get("scenario", [])})
    if faults:
        raise InputError(*faults)
    known = {entry.name: entry for entry in settings.scenario}
    if name not in known:
        raise InputError(f"there is no scenario '{name}'. {suggest(name, known)}")
    return known[name]


def applied(document: Mapping[str, Any], scenario: schema.Scenario) -> dict[str, Any]:
    """The case as a scenario has it. Entries are removed, then added; then values are changed."""
    with under_key(f"scenario.{scenario.name}"):
        removed = {value_at(document, key)[0]: None for key in scenario.remove}
        result = changed(document, dict(sorted(removed.items(), reverse=True)))
        for section, entries in scenario.add.items():
            present = result.get(section, [])
            result[section] = [
                *([present] if isinstance(present, dict) else present),
                *copy.deepcopy(entries),
            ]
        result = changed(result, dict(_flat(scenario.set)))
        result = multiplied(result, dict(_flat(scenario.multiply)))
        if faults := salvage(schema.Settings, result)[1]:
            raise InputError(*(Fault(f"{fault.key}: {fault.message}") for fault in faults))
    return result


def multiplied(document: Mapping[str, Any], factors: Mapping[str, Any]) -> dict[str, Any]:
    """The case with a fixed parameter for each factor, so that a value of any form can take one."""
    present = document.get("parameter", [])
    entries = [present] if isinstance(present, dict) else list(present)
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
