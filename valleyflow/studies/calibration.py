"""Calibration: fitting a case's parameters to its targets, and the tables that describe the fit."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, Problem, quoted_list
from valleyflow.postproc.observations.target_series import target_table
from valleyflow.postproc.observations.weighting import CALIBRATION
from valleyflow.postproc.store.study import PAGE, Study
from valleyflow.studies.least_squares import LeastSquaresFit, first_vector, fit_parameters
from valleyflow.studies.parameter_space import ParameterSpace
from valleyflow.studies.run_summary import RunSummary
from valleyflow.studies.runner import StudyRunner, require_any_success, require_success
from valleyflow.studies.uncertainty import FitUncertainty, fit_uncertainty

_NO_TARGETS = "missing, or none counts in the calibration's period. Give measured heads or flows."
_VERDICT_WARNINGS = {
    "unseen": "The data cannot see {}. Fix such parameters, or add targets that depend on them.",
    "confounded": "The data see {} only in combination with others. See correlations.csv.",
    "at bound": "The fit has pushed {} to a bound, where intervals do not hold. Find out why.",
}


def calibrate(runner: StudyRunner) -> Study:
    """Fit the parameters that are not fixed, and write the estimates and their statistics."""
    space = ParameterSpace(runner.parameters)
    targets = runner.outputs.targets
    if not targets:
        raise InputError(Problem(_NO_TARGETS, "target"))
    used = ((targets.table["set"] == CALIBRATION) & (targets.table["weight"] > 0)).to_numpy()
    if not used.any():
        raise InputError(Problem(_NO_TARGETS, "target"))
    measured, weight, share = targets.table[["measured", "weight", "share"]].to_numpy()[used].T
    trials: list[Floats] = []
    derivative_runs: dict[str, RunSummary] = {}

    def simulate(label: str, vector: Floats) -> Floats:
        """Return the simulated value of every target, from a run that must not fail."""
        summaries = runner.run({label: runner.document_with(space.named_values(vector))}, label)
        if label == "last":
            runner.pass_on_warnings(summaries)
        return require_success(summaries[label], f"its {label} run").targets

    def residuals(vectors: Floats, label: str) -> Floats:
        """Return the weighted residuals of each vector, or NaN where its run fails."""
        if label == "trial":
            trials.append(vectors[0])
            names = [f"trial {len(trials)}"]
        else:  # Derivatives are taken at the latest trial.
            moved = np.argmax(np.abs(vectors - trials[-1]) / space.scale, axis=1)
            names = [f"{label}, run {n} ({space.names[k]})" for n, k in enumerate(moved, 1)]
        documents = (runner.document_with(space.named_values(vector)) for vector in vectors)
        runs = runner.run(dict(zip(names, documents, strict=True)), f"Calibrating: {label}")
        if label != "trial":
            derivative_runs.update({name: RunSummary({}, run.error) for name, run in runs.items()})
        failed = np.full(len(measured), np.nan)
        simulated = np.array([failed if run.error else run.targets[used] for run in runs.values()])
        return (simulated - measured) * weight

    before = simulate("first", first_vector(space))
    settings = runner.files.settings.calibration
    fit = fit_parameters(space, residuals, settings.iterations, settings.tolerance)
    require_any_success(derivative_runs, "run with a changed parameter")
    measurements = share.sum()
    uncertainty = fit_uncertainty(space, fit, measurements)
    table = target_table(targets, simulate("last", fit.vector))
    table = table.assign(residual=table["simulated"] - table["measured"], before=before)
    values = runner.document_with(space.named_values(fit.vector))["parameter_values"]
    index = pd.Index(space.names, name="name")
    tables = {
        "parameters": pd.DataFrame(values.items(), columns=["name", "value"]),
        "estimates": _estimates(space, fit, uncertainty),
        "correlations": pd.DataFrame(uncertainty.correlation, index, space.names).reset_index(),
        "residuals": table,
        "fit": _fit_statistics(table),
        "iterations": pd.DataFrame(enumerate(fit.history), columns=["iteration", "objective"]),
    }
    _warn(runner, tables["estimates"], fit)
    objective = fit.history[-1]
    findings = {
        "converged": fit.converged,
        "objective": objective,
        "standard_error": uncertainty.standard_error,
        "aic": measurements * np.log(max(objective, 1e-300) / measurements) + 2 * len(space.names),
    }
    return runner.publish(tables, findings, partial(_write_page, runner))


def _estimates(
    space: ParameterSpace, fit: LeastSquaresFit, uncertainty: FitUncertainty
) -> pd.DataFrame:
    """Return each parameter's fitted value, with its 95% interval cut off at its bounds."""
    lower = np.clip(fit.vector - uncertainty.half_width, space.low, space.high)
    upper = np.clip(fit.vector + uncertainty.half_width, space.low, space.high)
    columns = {
        "name": space.names,
        "initial": space.to_values(space.start),
        "value": list(space.named_values(fit.vector).values()),
        "lower_95": space.to_values(lower),
        "upper_95": space.to_values(upper),
        "verdict": uncertainty.verdict,
        "sensitivity": uncertainty.sensitivity,
        "log": space.log,
        "standard_deviation": uncertainty.deviation,
    }
    return pd.DataFrame(columns).assign(x=space.points[:, 0], y=space.points[:, 1])


def _fit_statistics(residuals: pd.DataFrame) -> pd.DataFrame:
    """Return the bias and the root mean square error for each kind and set of targets."""
    statistics = [
        {
            "kind": kind,
            "set": name,
            "sites": rows["site"].nunique(),
            "measurements": len(rows),
            "bias": rows["residual"].mean(),
            "rmse": np.sqrt((rows["residual"] ** 2).mean()),
            "rmse_by_site": _rmse_by_site(rows["residual"], rows["site"]),
            "rmse_by_site_before": _rmse_by_site(rows["before"] - rows["measured"], rows["site"]),
        }
        for (kind, name), rows in residuals[residuals["weight"] > 0].groupby(["kind", "set"])
    ]
    return pd.DataFrame(statistics)


def _rmse_by_site(errors: pd.Series, sites: pd.Series) -> float:
    """Return the root mean square error if every site counts the same."""
    return float(np.sqrt((errors**2).groupby(sites).mean().mean()))


def _warn(runner: StudyRunner, estimates: pd.DataFrame, fit: LeastSquaresFit) -> None:
    for verdict, message in _VERDICT_WARNINGS.items():
        if names := list(estimates["name"][estimates["verdict"] == verdict]):
            runner.files.warn(message.format(quoted_list(names, 8)))
    if not fit.converged:
        runner.files.warn(
            f"The fit was still improving at iteration {len(fit.history) - 1}. Raise "
            "calibration.iterations and run it again: the runs so far are kept."
        )


def _write_page(runner: StudyRunner, folder: Path, study: Study) -> None:
    if runner.files.settings.report:
        from valleyflow.postproc.report.study_pages import write_calibration  # It loads Matplotlib.

        write_calibration(folder / PAGE, study, runner.model.meshed.mesh, runner.files.frame())
