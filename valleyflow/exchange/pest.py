"""The export to PEST++: a control file, a template and an instruction file that drive a case."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.case.document import CASE_FILE, read_document
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, Problem
from valleyflow.postproc.observations.target_series import target_table
from valleyflow.postproc.observations.weighting import CALIBRATION
from valleyflow.runs.reading import CheckedCase
from valleyflow.studies.least_squares import DIFFERENCE_STEP
from valleyflow.studies.parameter_space import ParameterSpace

# The limit on a step as a share of the value (RELPARMAX, FACORIG) is lifted, since it would hold
# back a parameter that is near 0. One with `log` still changes by at most a factor of 10.
_CONTROL_DATA = """pcf
* control data
restart estimation
{counts}
1 1 double point 1 0 0
10 -3 0.3 0.03 10
1e10 10 1e-10
0.1
{iterations} 0.005 4 4 0.005 4
1 1 1"""
_RUN_OPTIONS = "--parameters parameters.csv --out run --set report=false"
# PEST++ splits a command at spaces and drops its quotes, so any other path is passed in a file.
_PLAIN_PATH = re.compile(r"[\w.][\w./-]*", re.ASCII)
_RUN_NOTE = "Each run of the model writes its results here. PEST++ needs this folder to exist."


def write_pest(
    case: CheckedCase, folder: Path, document: Mapping[str, Any], saved: Path, final_folder: Path
) -> None:
    """Write case.pst, parameters.tpl, targets.ins, prior.unc and the folder `run` to `folder`.

    `final_folder` is where the files will end up, and so where PEST will run the model's command.
    That command reads the file `saved`, so there is a warning if `document` differs from it.
    """
    files = case.model.files
    if case.outputs.targets is None:
        raise InputError(Problem("missing. Give measured heads or flows.", "target"))
    space = ParameterSpace(case.parameters)
    targets = target_table(case.outputs.targets, np.zeros(len(case.outputs.targets.table)))
    numbers = {"parameter_values": None}  # These reach the runs through the template.
    if not saved.is_file() or read_document(saved) | numbers != {**document, **numbers}:
        files.warn(f"PEST will run {saved} as it is saved, without any changes made to it here.")
    contents = {
        "parameters.tpl": _template(case, space),
        "targets.ins": ["pif ~", "l1", *(f"l1 ~,~ !{name}! ~,~" for name in targets["name"])],
        "prior.unc": _uncertainty_file(space),
        "run/readme.txt": [_RUN_NOTE],
    }
    path = _path_to_case(saved, final_folder)
    if not _PLAIN_PATH.fullmatch(path):
        contents["case.txt"] = [path]
        path = "@case.txt"
    command = f"valleyflow run {path} {_RUN_OPTIONS}"
    iterations = files.settings.calibration.iterations or -1  # For PEST, -1 is sensitivities only.
    contents["case.pst"] = _control_file(space, targets, command, iterations)
    (folder / "run").mkdir()
    for name, lines in contents.items():
        (folder / name).write_text("\n".join(lines) + "\n", "utf-8")


def _path_to_case(saved: Path, start: Path) -> str:
    """Return the way from a folder to the case, which goes by its folder if it is a case.toml."""
    case = saved.parent.resolve() / ("" if saved.name == CASE_FILE else saved.name)
    try:
        return Path(os.path.relpath(case, start.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return case.as_posix()


def _pest_names(names: Iterable[str]) -> list[str]:
    """Return distinct names that PEST++ can take: in lower-case ASCII, and not starting with "log".

    In prior information it reads any name with that start as a logarithm.
    """
    taken: dict[str, None] = {}
    for name in names:
        plain = re.sub(r"[^a-z0-9_.]", "_", name.lower())
        plain = f"p_{plain}" if plain.startswith("log") else plain
        while plain in taken:
            plain += "_"
        taken[plain] = None
    return list(taken)


def _template(case: CheckedCase, space: ParameterSpace) -> list[str]:
    """Return the lines of the template of parameters.csv."""
    pairs = zip(space.names, _pest_names(space.names), strict=True)
    lines = ["ptf ~", "name,value", *(f"{name.lower()},~{label:<22}~" for name, label in pairs)]
    for parameter in case.parameters:
        if parameter.entry.fixed:
            lines += [f"{name},{number}" for name, number in parameter.given.items()]
    return lines


def _uncertainty_file(space: ParameterSpace) -> list[str]:
    """Return the standard deviations from which PESTPP-IES draws, as it reads no prior information.

    Each is the prior, or else a quarter of the range as PEST++ would take it, or else the scale.
    """
    width = space.high - space.low
    without_prior = np.where(np.isfinite(width), width / 4, space.scale)
    deviations = np.where(np.isfinite(space.prior), space.prior, without_prior)
    pairs = zip(_pest_names(space.names), deviations, strict=True)
    rows = [f"{name} {deviation:.10g}" for name, deviation in pairs]
    return ["START STANDARD_DEVIATION", *rows, "END STANDARD_DEVIATION"]


def _control_file(
    space: ParameterSpace, targets: pd.DataFrame, command: str, iterations: int
) -> list[str]:
    """Return the lines of the control file. A target that is only for validation has no weight."""
    group_names = dict(
        zip(pd.unique(space.group), _pest_names(pd.unique(space.group)), strict=True)
    )
    groups = [_group_line(space, group, name) for group, name in group_names.items()]
    parameters, priors = _parameter_lines(space, group_names)
    rows = targets.assign(weight=targets["weight"] * (targets["set"] == CALIBRATION)).itertuples()
    observations = [f"{row.name} {row.measured:.12g} {row.weight:.8g} {row.kind}" for row in rows]
    kinds = list(targets["kind"].unique())
    if priors:
        kinds.append("prior")
    sections = {
        "parameter groups": groups,
        "parameter data": parameters,
        "observation groups": kinds,
        "observation data": observations,
        "model command line": [command],
        "model input/output": ["parameters.tpl parameters.csv", "targets.ins run/targets.csv"],
        "prior information": priors,
    }
    counts = " ".join(str(len(part)) for part in (parameters, observations, groups, priors, kinds))
    lines = [_CONTROL_DATA.format(counts=counts, iterations=iterations)]
    for title, section in sections.items():
        if section:
            lines += [f"* {title}", *section]
    return [*lines, "++parcov(prior.unc)"]


def _group_line(space: ParameterSpace, group: str, name: str) -> str:
    """Return the line of one [[parameter]], with the same derivative step as `calibrate`."""
    members = space.group == group
    step = DIFFERENCE_STEP * np.median(space.scale[members])
    increment = f"relative {10**step - 1:.6g}" if space.log[members][0] else f"absolute {step:.6g}"
    return f"{name} {increment} 0 switch 2 parabolic"


def _parameter_lines(
    space: ParameterSpace, group_names: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Return the lines of the sections "parameter data" and "prior information"."""
    value, low, high = _values_and_bounds(space)
    parameters = []
    priors = []
    for k, name in enumerate(_pest_names(space.names)):
        transform = "log factor" if space.log[k] else "none relative"
        numbers = f"{value[k]:.10g} {low[k]:.10g} {high[k]:.10g}"
        parameters.append(f"{name} {transform} {numbers} {group_names[space.group[k]]} 1 0 1")
        if np.isfinite(space.prior[k]):
            term = f"log({name})" if space.log[k] else name
            weight = 1 / space.prior[k]
            priors.append(f"prior{k + 1} 1.0 * {term} = {space.start[k]:.10g} {weight:.8g} prior")
    return parameters, priors


def _values_and_bounds(space: ParameterSpace) -> tuple[Floats, Floats, Floats]:
    """Return the starting values, and the lower and upper bounds, in the case's units.

    PEST++ needs finite bounds, and stops when a parameter is exactly 0. So a start or a bound of 0
    is moved into the range by a millionth of the parameter's scale.
    """
    reach = np.where(space.log, 10, 1e6 * np.maximum(space.scale, np.abs(space.current)))
    low = space.to_values(np.where(np.isfinite(space.low), space.low, space.current - reach))
    high = space.to_values(np.where(np.isfinite(space.high), space.high, space.current + reach))
    value = space.to_values(space.current)
    nearly_zero = 1e-6 * space.scale
    low = np.where(low == 0, nearly_zero, low)
    high = np.where(high == 0, -nearly_zero, high)
    return np.clip(np.where(value == 0, nearly_zero, value), low, high), low, high
