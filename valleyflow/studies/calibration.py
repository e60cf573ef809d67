"""Fitting a case's parameters to its targets."""

from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, Problem, quoted_list
from valleyflow.postproc.observations.target_series import target_table
from valleyflow.postproc.observations.weighting import CALIBRATION
from valleyflow.postproc.store.study import PAGE, Study
from valleyflow.studies import fitting
from valleyflow.studies.runner import Runner
from valleyflow.studies.space import Space

_WARNINGS = {
    "unseen": "The data cannot see {}. Fix such parameters, or add targets that depend on them.",
    "confounded": "The data see {} only in combination with others. See correlations.csv.",
    "at bound": "The fit has pushed {} to a bound, where intervals do not hold. Find out why.",
}


def calibrate(runner: Runner) -> Study:
    model, space = runner.model, Space.of(runner.parameters)
    targets = (
        runner.outputs.targets.table
        if runner.outputs.targets
        else pd.DataFrame(columns=["set", "weight"])
    )
    if not len(used := np.flatnonzero((targets["set"] == CALIBRATION) & (targets["weight"] > 0))):
        message = (
            "missing, or none counts in the calibration's period. Give measured heads or flows."
        )
        raise InputError(Problem(message, "target"))
    settings, trials = model.files.settings.calibration, count(1)
    measured, weight = (targets[name].to_numpy()[used] for name in ("measured", "weight"))

    def simulate(label: str, vector: Floats) -> Floats:
        outcomes = runner.run({label: runner.with_numbers(space.numbers(vector))}, label)
        if label == "last":
            runner.pass_on_warnings(outcomes)
        return runner.require(outcomes[label], f"its {label} run").targets

    def residuals(vectors: Floats, label: str) -> Floats:
        names = [f"trial {next(trials)}"]
        if label != "trial":
            moved = np.argmax(np.abs(vectors - np.median(vectors, axis=0)) / space.scale, axis=1)
            names = [f"{label}, run {n + 1} ({space.names[k]})" for n, k in enumerate(moved)]
        members = (runner.with_numbers(space.numbers(vector)) for vector in vectors)
        outcomes = runner.run(
            dict(zip(names, members, strict=True)), f"Calibrating: {label}"
        ).values()
        failed = np.full(len(used), np.nan)
        return np.array(
            [failed if o.error else (o.targets[used] - measured) * weight for o in outcomes]
        )

    before = simulate("first", fitting.inside(space))
    found = fitting.fit(space, residuals, settings.iterations, settings.tolerance)
    size = targets["share"].to_numpy()[used].sum()
    spread = fitting.uncertainty(space, found, size)
    assert runner.outputs.targets is not None
    table = target_table(runner.outputs.targets, simulate("last", found.vector))
    table = table.assign(residual=table["simulated"] - table["measured"], before=before)
    tables = {
        "parameters": pd.DataFrame(
            runner.with_numbers(space.numbers(found.vector))["parameter_values"].items(),
            columns=["name", "value"],
        ),
        "estimates": _estimates(space, found, spread),
        "correlations": pd.DataFrame(
            spread.correlation, pd.Index(space.names, name="name"), space.names
        ).reset_index(),
        "residuals": table,
        "fit": _statistics(table),
        "iterations": pd.DataFrame(
            {"iteration": range(len(found.history)), "objective": found.history}
        ),
    }
    _warn(runner, space, found, spread)
    objective = found.history[-1]
    findings = {
        "converged": found.converged,
        "objective": objective,
        "standard_error": spread.standard_error,
        "aic": size * np.log(max(objective, 1e-300) / size) + 2 * len(space.names),
    }
    return runner.publish(tables, findings, partial(_write_page, runner))


def _estimates(space: Space, found: fitting.Fit, spread: fitting.Uncertainty) -> pd.DataFrame:
    lower, upper = (
        space.natural(np.clip(found.vector + sign * spread.half_width, space.low, space.high))
        for sign in (-1, 1)
    )
    columns = {
        "name": space.names,
        "initial": space.natural(space.start),
        "value": list(space.numbers(found.vector).values()),
        "lower_95": lower,
        "upper_95": upper,
        "verdict": spread.verdict,
        "sensitivity": spread.sensitivity,
        "log": space.log,
        "standard_deviation": np.sqrt(np.diag(spread.covariance)),
    }
    return pd.DataFrame(columns).assign(x=space.points[:, 0], y=space.points[:, 1])


def _statistics(table: pd.DataFrame) -> pd.DataFrame:
    def of(rows: pd.DataFrame) -> dict[str, float]:
        def by_site(errors: pd.Series) -> float:
            return float(np.sqrt((errors**2).groupby(rows["site"]).mean().mean()))

        return {
            "sites": rows["site"].nunique(),
            "measurements": len(rows),
            "bias": rows["residual"].mean(),
            "rmse": np.sqrt((rows["residual"] ** 2).mean()),
            "rmse_by_site": by_site(rows["residual"]),
            "rmse_by_site_before": by_site(rows["before"] - rows["measured"]),
        }

    groups = table[table["weight"] > 0].groupby(["kind", "set"])
    return pd.DataFrame([{"kind": kind, "set": name} | of(rows) for (kind, name), rows in groups])


def _warn(runner: Runner, space: Space, found: fitting.Fit, spread: fitting.Uncertainty) -> None:
    for verdict, message in _WARNINGS.items():
        if len(names := np.array(space.names)[spread.verdict == verdict]):
            runner.model.files.warn(message.format(quoted_list(names, 8)))
    if not found.converged:
        runner.model.files.warn(
            f"The fit was still improving at iteration {len(found.history) - 1}. Raise "
            "calibration.iterations and run it again: the runs so far are kept."
        )


def _write_page(runner: Runner, stage: Path, study: Study) -> None:
    if runner.model.files.settings.report:
        from valleyflow.postproc.report.study_pages import write_calibration  # It loads Matplotlib.

        write_calibration(stage / PAGE, study, runner.model.meshed.mesh, runner.model.files.frame())
