"""Checking a table of keys against the schema, with messages that say how to mend it."""

import copy
from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from valleyflow.case.document import entry_label
from valleyflow.case.keys.section import Section
from valleyflow.common.errors import InputError, Problem, suggest

Model = TypeVar("Model", bound=Section)
# The keys and list indices that lead to an item of nested dictionaries and lists.
KeyPath = tuple[str | int, ...]


def validate(model: type[Model], content: Any) -> Model:
    """Return the content as a model, or raise all its problems with their keys in the messages."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = _problems(model, content, error).values()
    raise InputError(*(f"{key}: {message}" if key else message for message, key in problems))


def validate_leniently(model: type[Model], content: dict[str, Any]) -> tuple[Model, list[Problem]]:
    """Return the content as a model without its bad keys, and the problems of those keys.

    This lets the rest of a case be checked too, so that all problems are reported at once.
    """
    remaining = copy.deepcopy(content)
    problems: list[Problem] = []
    while True:
        try:
            return model.model_validate(remaining), problems
        except ValidationError as error:
            found = _problems(model, remaining, error)
        # The first pass finds every problem. Later ones may only be the result of a removal.
        problems = problems or list(found.values())
        _remove(remaining, next(iter(found)))


def _problems(model: type[Section], content: Any, error: ValidationError) -> dict[KeyPath, Problem]:
    """Return one problem for each item of the content that pydantic has refused."""
    problems: dict[KeyPath, Problem] = {}
    for failure in error.errors():
        path, key = _locate(content, failure)
        problems.setdefault(path, Problem(_explain(model, failure, path), key))
    # A choice of forms fails once for each; the deepest failure is the form that was meant.
    parents = {path[:length] for path in problems for length in range(len(path))}
    return {path: problem for path, problem in problems.items() if path not in parents}


def _locate(content: Any, failure: Any) -> tuple[KeyPath, str]:
    """Return the path and dotted key of a failure, without pydantic's names for a union's forms."""
    path: list[str | int] = []
    names: list[str] = []
    for step in failure["loc"]:
        if isinstance(content, dict) and step in content and step != content.get("type"):
            names.append(str(step))
        elif isinstance(content, list) and isinstance(step, int):
            names.append(entry_label(content[step], step))
        else:
            continue
        content = content[step]
        path.append(step)
    if failure["type"] == "missing":
        return (*path, failure["loc"][-1]), ".".join([*names, failure["loc"][-1]])
    if failure["type"].startswith("union_tag"):
        return (*path, "type"), ".".join([*names, "type"])
    return tuple(path), ".".join(names)


def _explain(model: type[Section], failure: Any, path: KeyPath) -> str:
    """Return a message that says what is wrong and how to correct it."""
    context = failure.get("ctx", {})
    match failure["type"]:
        case "extra_forbidden":
            return f"unknown key. {suggest(str(path[-1]), _known_keys(model, failure['loc']))}"
        case "missing" | "union_tag_not_found":
            return "missing. Add it."
        case "union_tag_invalid":
            choices = context["expected_tags"].replace("'", "").split(", ")
            return f"'{context['tag']}' is not a known type. {suggest(context['tag'], choices)}"
        case "model_type" | "dict_type" | "model_attributes_type":
            return f"should be a table of keys, not {failure['input']!r}. Correct it."
    message = failure["msg"].removeprefix("Value error, ").removeprefix("Input ")
    given = repr(failure["input"])[:60]
    return f"{message[0].lower()}{message[1:]} (it is {given}). Correct it."


def _known_keys(model: type[Section], location: KeyPath) -> list[str]:
    """Return the keys of the section in which one of pydantic's locations ends."""
    sections = [model]
    for step in location[:-1]:
        # A step is the `type` that picks one of several sections, a key, or an index into a list.
        of_type = [section for section in sections if _has_type(section, step)]
        keys = [section.model_fields[step] for section in sections if step in section.model_fields]
        nested = [section for key in keys for section in _sections_in(key.annotation)]
        sections = of_type or nested or sections
    return list(sections[0].model_fields)


def _has_type(section: type[Section], name: str | int) -> bool:
    """Return whether a section has a `type` key that may take this value."""
    type_key = section.model_fields.get("type")
    return type_key is not None and name in get_args(type_key.annotation)


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    """Yield every section that a type annotation mentions, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _remove(content: Any, path: KeyPath) -> None:
    """Delete the item at a path. If that item is missing, delete the section that lacks it."""
    parent = content
    for step in path[:-1]:
        parent = parent[step]
    try:
        del parent[path[-1]]
    except (KeyError, TypeError):
        _remove(content, path[:-1])
