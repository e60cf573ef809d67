"""From the document of a case to its model and outputs, or else to all its problems."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from valleyflow.boundaries.registry import case_schema
from valleyflow.case.cache import BuildCache
from valleyflow.case.document import check_format
from valleyflow.case.files import CaseFiles
from valleyflow.case.parameters import FittedParameter
from valleyflow.case.validate import validate_leniently
from valleyflow.common.errors import InputError, gather_all
from valleyflow.postproc.outputs import Outputs, read_outputs
from valleyflow.simulation.build import build_model, require_fixed_level
from valleyflow.simulation.model import Model

Built = TypeVar("Built")


@dataclass(frozen=True)
class CheckedCase:
    """A case that has no problems: its model, its outputs, and its [[parameter]] entries."""

    model: Model
    outputs: Outputs
    parameters: list[FittedParameter]


def check_case(
    document: Mapping[str, Any],
    folder: Path,
    earlier_results: Sequence[Path],
    cache: BuildCache | None = None,
) -> CheckedCase:
    """Build all of a case. Its mesh is reused from one of the `earlier_results` if that fits."""

    def build(files: CaseFiles) -> CheckedCase:
        layers, model = build_model(files, earlier_results)
        _, outputs = gather_all(model, partial(read_outputs, layers, model))
        # Only now is it known which keys the run reads, and so which a parameter can change.
        return CheckedCase(model(), outputs, layers.values.parameters.all())

    case = read_case(document, folder, build, cache)
    require_fixed_level(case.model)
    return case


def read_case(
    document: Mapping[str, Any],
    folder: Path,
    build: Callable[[CaseFiles], Built],
    cache: BuildCache | None = None,
) -> Built:
    """Check the keys, and `build` from the sound ones so that other problems are found as well."""
    check_format(document)
    settings, problems = validate_leniently(case_schema(), dict(document))
    try:
        built = build(CaseFiles(settings, folder, cache))
    except InputError as error:
        keys = {problem.key for problem in problems}
        problems += [problem for problem in error.faults if problem.key not in keys]
    if problems:
        raise InputError(*problems)
    return built
