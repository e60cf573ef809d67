"""The export to PEST++: a control file, a template and an instruction file that drive a case."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.case.document import CASE_FILE, read_document
from valleyflow.common.errors import InputError, Problem
from valleyflow.postproc.observations.target_series import target_table
from valleyflow.postproc.observations.weighting import CALIBRATION
from valleyflow.runs.reading import CheckedCase
from valleyflow.studies.parameter_space import ParameterSpace

_WIDEST_BOUND = 1e10  # PEST needs finite bounds.
_CONTROL_DATA = """pcf
* control data
restart estimation
{counts}
1 1 double point 1 0 0
10 -3 0.3 0.03 10
10 10 0.001
0.1
{iterations} 0.005 4 4 0.005 4
1 1 1"""


def write_pest(
    case: CheckedCase, folder: Path, document: Mapping[str, Any], final_folder: Path
) -> None:
    """Write case.pst, parameters.tpl and targets.ins to `folder`.

    `final_folder` is where the files will end up, and so where PEST will run the model's command.
    That command reads the saved case, so there is a warning if `document` differs from it.
    """
    files = case.model.files
    if case.outputs.targets is None:
        raise InputError(Problem("missing. Give measured heads or flows.", "target"))
    space = ParameterSpace(case.parameters)
    targets = target_table(case.outputs.targets, np.zeros(len(case.outputs.targets.table)))
    saved = files.folder / CASE_FILE
    if not saved.is_file() or read_document(saved) != document:
        files.warn(f"PEST will run {saved} as it is saved, without any changes made to it here.")
    case_path = Path(os.path.relpath(files.folder, final_folder)).as_posix()
    options = ["--parameters", "parameters.csv", "--out", "run", "--set", "report=false"]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    command = join(["valleyflow", "run", case_path, *options])
    control = _control_file(space, targets, command, files.settings.calibration.iterations)
    template = ["ptf ~", "name,value"]
    template += [f"{name},~{name:<22}~" for name in map(str.lower, space.names)]
    for parameter in case.parameters:
        if parameter.entry.fixed:
            template += [f"{name},{number}" for name, number in parameter.given.items()]
    instructions = ["pif ~", "l1", *(f"l1 ~,~ !{name}! ~,~" for name in targets["name"])]
    contents = {"case.pst": control, "parameters.tpl": template, "targets.ins": instructions}
    for name, lines in contents.items():
        (folder / name).write_text("\n".join(lines) + "\n", "utf-8")


def _control_file(
    space: ParameterSpace, targets: pd.DataFrame, command: str, iterations: int
) -> list[str]:
    """Return the lines of the control file. A target that is only for validation has no weight."""
    parameters, priors = _parameter_lines(space)
    groups = [f"{name} relative 0.02 1e-8 switch 2 parabolic" for name in pd.unique(space.group)]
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
    return lines


def _parameter_lines(space: ParameterSpace) -> tuple[list[str], list[str]]:
    """Return the lines of the sections "parameter data" and "prior information"."""
    value = space.to_values(space.current)
    least = np.where(space.log, 1 / _WIDEST_BOUND, -_WIDEST_BOUND)
    low = np.maximum(space.to_values(space.low), least)
    high = np.minimum(space.to_values(space.high), _WIDEST_BOUND)
    parameters = []
    priors = []
    for k, name in enumerate(map(str.lower, space.names)):
        transform = "log factor" if space.log[k] else "none relative"
        numbers = f"{value[k]:.10g} {low[k]:.10g} {high[k]:.10g}"
        parameters.append(f"{name} {transform} {numbers} {space.group[k]} 1 0 1")
        if np.isfinite(space.prior[k]):
            term = f"log({name})" if space.log[k] else name
            weight = 1 / space.prior[k]
            priors.append(f"prior{k + 1} 1.0 * {term} = {space.start[k]:.10g} {weight:.8g} prior")
    return parameters, priors
