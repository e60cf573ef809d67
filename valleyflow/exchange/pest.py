"""A control file, a template and an instruction file with which PEST++ can drive a case."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from valleyflow.case.document import CASE_FILE, read_document
from valleyflow.common.errors import InputError, Problem
from valleyflow.postproc.observations.target_series import target_table
from valleyflow.postproc.observations.weighting import CALIBRATION
from valleyflow.runs.reading import CheckedCase
from valleyflow.studies.space import Space

_FAR = 1e10
_CONTROL = """pcf
* control data
restart estimation
{parameters} {observations} {groups} {priors} {kinds}
1 1 double point 1 0 0
10 -3 0.3 0.03 10
10 10 0.001
0.1
{iterations} 0.005 4 4 0.005 4
1 1 1
"""


def write_pest(
    checked: CheckedCase, folder: Path, document: Mapping[str, Any], final: Path
) -> None:
    """`final` is where the files will be, and so where the command will run."""
    model = checked.model
    if checked.outputs.targets is None:
        raise InputError(Problem("missing. Give measured heads or flows.", "target"))
    space = Space.of(checked.parameters)
    targets = target_table(checked.outputs.targets, np.zeros(len(checked.outputs.targets.table)))
    fixed = [pair for a in checked.parameters if a.entry.fixed for pair in a.given.items()]
    value, low, high = (space.natural(of) for of in (space.present, space.low, space.high))
    low, high = np.maximum(low, np.where(space.log, 1 / _FAR, -_FAR)), np.minimum(high, _FAR)
    names = [name.lower() for name in space.names]
    with_prior = np.flatnonzero(np.isfinite(space.prior))
    weight = targets["weight"] * (targets["set"] == CALIBRATION)
    groups = list(dict.fromkeys(space.group))
    kinds = [*targets["kind"].unique(), *["prior"] * bool(len(with_prior))]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    case = Path(os.path.relpath(model.files.folder, final)).as_posix()
    file = model.files.folder / CASE_FILE
    if not file.is_file() or read_document(file) != document:
        model.files.warn(
            f"PEST will run {file} as it is saved, without any changes made to it here."
        )
    options = ["--parameters", "parameters.csv", "--out", "run", "--set", "report=false"]
    sections = {
        "parameter groups": [f"{g} relative 0.02 1e-8 switch 2 parabolic" for g in groups],
        "parameter data": [
            f"{name} {'log factor' if space.log[k] else 'none relative'} "
            f"{value[k]:.10g} {low[k]:.10g} {high[k]:.10g} {space.group[k]} 1 0 1"
            for k, name in enumerate(names)
        ],
        "observation groups": kinds,
        "observation data": [
            f"{row.name} {row.measured:.12g} {w:.8g} {row.kind}"
            for row, w in zip(targets.itertuples(), weight, strict=True)
        ],
        "model command line": [join(["valleyflow", "run", case, *options])],
        "model input/output": ["parameters.tpl parameters.csv", "targets.ins run/targets.csv"],
        "prior information": [
            f"prior{k + 1} 1.0 * {f'log({names[k]})' if space.log[k] else names[k]} = "
            f"{space.start[k]:.10g} {1 / space.prior[k]:.8g} prior"
            for k in with_prior
        ],
    }
    counts = {"parameters": len(names), "observations": len(targets), "groups": len(groups)}
    iterations = model.files.settings.calibration.iterations
    control = _CONTROL.format(
        **counts, priors=len(with_prior), kinds=len(kinds), iterations=iterations
    )
    files = {
        "case.pst": [
            control.strip(),
            *(row for title, rows in sections.items() if rows for row in (f"* {title}", *rows)),
        ],
        "parameters.tpl": [
            "ptf ~",
            "name,value",
            *(f"{n},~{n:<22}~" for n in names),
            *(f"{n},{v}" for n, v in fixed),
        ],
        "targets.ins": ["pif ~", "l1", *(f"l1 ~,~ !{name}! ~,~" for name in targets["name"])],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
