"""Checking a table of keys against the schema, with messages that say how to mend it."""

import copy
from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from valleyflow.case.schema import Section
from valleyflow.common.errors import InputError, Problem, suggest

Model = TypeVar("Model", bound=Section)
Path = tuple[str | int, ...]


def validate(model: type[Model], content: Any) -> Model:
    """The content as a model, or all its faults. They name their keys in the message."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = _problems(model, content, error).values()
    raise InputError(*(f"{key}: {message}" if key else message for message, key in problems))


def salvage(model: type[Model], content: dict[str, Any]) -> tuple[Model, list[Problem]]:
    """The content less its bad keys, and their faults, so that the rest can be checked too."""
    remaining = copy.deepcopy(content)
    problems: list[Problem] = []
    while True:
        try:
            return model.model_validate(remaining), problems
        except ValidationError as error:
            found = _problems(model, remaining, error)
        problems = problems or list(found.values())
        _remove(remaining, next(iter(found)))


def _problems(model: type[Section], content: Any, error: ValidationError) -> dict[Path, Problem]:
    problems: dict[Path, Problem] = {}
    for problem in error.errors():
        path, key = _locate(content, problem)
        problems.setdefault(path, Problem(_explain(model, problem, path), key))
    # A choice of forms fails once for each; the deepest failure is the form that was meant.
    return {p: f for p, f in problems.items() if not any(o[: len(p)] == p != o for o in problems)}


def _locate(content: Any, problem: Any) -> tuple[Path, str]:
    """The path to a problem, without the names that pydantic gives to the forms of a union."""
    path: list[str | int] = []
    names: list[str] = []
    for step in problem["loc"]:
        if isinstance(content, dict) and step in content and step != content.get("type"):
            content = content[step]
            names.append(str(step))
        elif isinstance(content, list) and isinstance(step, int):
            content = content[step]
            names.append(str((isinstance(content, dict) and content.get("name")) or step + 1))
        else:
            continue
        path.append(step)
    if problem["type"] == "missing":
        return (*path, problem["loc"][-1]), ".".join([*names, problem["loc"][-1]])
    if problem["type"].startswith("union_tag"):
        return (*path, "type"), ".".join([*names, "type"])
    return tuple(path), ".".join(names)


def _explain(model: type[Section], problem: Any, path: Path) -> str:
    context = problem.get("ctx", {})
    match problem["type"]:
        case "extra_forbidden":
            return f"unknown key. {suggest(str(path[-1]), _known_keys(model, problem['loc']))}"
        case "missing" | "union_tag_not_found":
            return "missing. Add it."
        case "union_tag_invalid":
            choices = context["expected_tags"].replace("'", "").split(", ")
            return f"'{context['tag']}' is not a known type. {suggest(context['tag'], choices)}"
        case "model_type" | "dict_type" | "model_attributes_type":
            return f"should be a table of keys, not {problem['input']!r}. Correct it."
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    given = repr(problem["input"])[:60]
    return f"{message[0].lower()}{message[1:]} (it is {given}). Correct it."


def _known_keys(model: type[Section], location: Path) -> list[str]:
    """The keys of the section in which a location ends."""
    choices = [model]
    for step in location[:-1]:
        tagged = [c for c in choices if "type" in c.model_fields and _is_tag(c, step)]
        fields = [c.model_fields[step] for c in choices if step in c.model_fields]
        choices = tagged or [s for f in fields for s in _sections(f.annotation)] or choices
    return list(choices[0].model_fields)


def _is_tag(section: type[Section], step: str | int) -> bool:
    return step in get_args(section.model_fields["type"].annotation)


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _remove(content: Any, path: Path) -> None:
    """Delete what a path leads to. If that is missing, delete what lacks it."""
    parent = content
    for step in path[:-1]:
        parent = parent[step]
    try:
        del parent[path[-1]]
    except (KeyError, TypeError):
        _remove(content, path[:-1])
