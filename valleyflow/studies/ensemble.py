"""Monte Carlo ensembles: runs with random parameters, and the percentiles of their results."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError, Problem, RunError
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.postproc.store.study import PAGE, Study
from valleyflow.studies.comparison import compare_series, tables_by_kind
from valleyflow.studies.parameter_space import ParameterSpace
from valleyflow.studies.run_summary import RunSummary
from valleyflow.studies.runner import StudyRunner
from valleyflow.studies.scenarios import apply_scenario, find_scenario

PERCENTILES = (5, 25, 50, 75, 95)
MAX_MEMBERS = 100_000


def run_ensemble(
    runner: StudyRunner, members: int, seed: int, scenario: str | None, calibration: Path | None
) -> Study:
    """Run a number of `members` with random parameters, and write the percentiles of each series.

    The parameters are drawn from their priors, or from the results in the folder `calibration`.
    With a `scenario`, each member runs with and without it, and the percentiles are of the change.
    """
    if not 2 <= members <= MAX_MEMBERS or seed < 0:
        raise InputError(f"ask for 2 to {MAX_MEMBERS:,} members, and a seed of 0 or more.")
    space = ParameterSpace(runner.parameters)
    # Each member has its own generator, so a larger ensemble starts with the members of a smaller.
    generators = (np.random.default_rng([seed, member]) for member in range(members))
    uniform = np.array([generator.random(len(space.names)) for generator in generators])
    if calibration is None:
        vectors = _draw_from_priors(space, uniform)
    else:
        vectors = _draw_from_calibration(space, uniform, calibration)
    draws = {f"member {n}": space.named_values(vector) for n, vector in enumerate(vectors, 1)}
    documents = {name: runner.document_with(numbers) for name, numbers in draws.items()}
    if scenario is not None:
        entry = find_scenario(runner.files.settings.scenario, scenario)
        for name in draws:
            documents[f"{name}, {scenario}"] = apply_scenario(documents[name], entry)
    runs = runner.run(documents, "Running the members")
    runner.pass_on_warnings(runs)
    series = _series_by_member(runs, list(draws), scenario)
    if series.shape[1] < members:
        runner.files.warn(
            f"The percentiles are of the {series.shape[1]:,} of {members:,} members that finished. "
            "Those that failed may be the extreme ones, so the bands may be too narrow or shifted."
        )
    percentiles = np.percentile(series, PERCENTILES, axis=1).T
    bands = pd.DataFrame(percentiles, series.index, [f"p{percent}" for percent in PERCENTILES])
    tables = tables_by_kind(bands.assign(mean=series.mean(axis=1)).reset_index())
    if scenario is None and "depletion" in tables:
        tables["reaches"] = tables.pop("depletion")
    tables["members"] = pd.DataFrame(draws.values(), pd.Index(draws, name="run")).reset_index()
    findings = {"members": members, "finished": series.shape[1], "seed": seed, "scenario": scenario}
    return runner.publish(tables, findings, _write_page if runner.files.settings.report else None)


def _series_by_member(
    runs: dict[str, RunSummary], members: list[str], scenario: str | None
) -> pd.DataFrame:
    """Return a column for each member that finished: its series, or the scenario's change."""
    columns = {}
    for name in members:
        run = runs[name]
        changed = runs.get(f"{name}, {scenario}")
        if run.error or (changed and changed.error):
            continue
        columns[name] = compare_series(run, changed)["change"] if changed else run.stacked_series()
    if not columns:
        first_error = next(run.error for run in runs.values() if run.error)
        raise RunError(f"Every member failed. The first: {first_error}")
    return pd.concat(columns, axis=1)


def _require_prior_or_bounds(space: ParameterSpace, undetermined: Booleans) -> None:
    """Raise an InputError for the parameters that no data, prior or bounds confine."""
    unconfined = undetermined & ~np.isfinite(space.prior) & ~np.isfinite(space.high - space.low)
    if unconfined.any():
        message = "has nothing to be drawn from. Give it bounds or a prior."
        names = pd.unique(space.group[unconfined])
        raise InputError(*(Problem(message, f"parameter.{name}") for name in names))


def _draw_from_priors(space: ParameterSpace, uniform: Floats) -> Floats:
    """Turn uniform numbers, shaped (members, parameters), into independent parameter vectors.

    With a prior, a parameter is normal about its current value and cut off at its bounds.
    Without one, it is uniform between them.
    """
    has_prior = np.isfinite(space.prior)
    _require_prior_or_bounds(space, np.ones_like(has_prior))
    deviation = np.where(has_prior, space.prior, 1)
    limits = (np.array([space.low, space.high]) - space.current) / deviation
    normal = stats.truncnorm.ppf(uniform, *limits, space.current, deviation)
    with np.errstate(invalid="ignore"):
        return np.where(has_prior, normal, space.low + uniform * (space.high - space.low))


def _draw_from_calibration(space: ParameterSpace, uniform: Floats, folder: Path) -> Floats:
    """Turn uniform numbers into normal vectors with a calibration's estimates and covariance.

    A value beyond a bound is moved onto it.
    """
    try:
        estimates = read_result_table(folder / "estimates.csv")
        correlations = read_result_table(folder / "correlations.csv")
    except OSError:
        message = f"{folder} holds no calibration. Make one: valleyflow calibrate CASE"
        raise InputError(message) from None
    if list(estimates["name"]) != space.names or list(estimates["log"]) != list(space.log):
        message = f"{folder} is a calibration of other parameters. Calibrate the case again."
        raise InputError(message)
    _require_prior_or_bounds(space, estimates["verdict"].isin(["unseen", "confounded"]).to_numpy())
    eigenvalues, eigenvectors = np.linalg.eigh(correlations.drop(columns="name").to_numpy())
    square_root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
    offsets = stats.norm.ppf(uniform) @ square_root * estimates["standard_deviation"].to_numpy()
    return np.clip(space.to_vector(estimates["value"].to_numpy()) + offsets, space.low, space.high)


def _write_page(folder: Path, study: Study) -> None:
    from valleyflow.postproc.report.study_pages import write_ensemble  # It loads Matplotlib.

    write_ensemble(folder / PAGE, study)
