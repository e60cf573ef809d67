"""Monte Carlo ensembles, and the percentiles of what they find."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError, Problem, RunError
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.postproc.store.study import PAGE, Study
from valleyflow.studies.comparison import beside, by_kind
from valleyflow.studies.runner import Runner
from valleyflow.studies.scenarios import applied, scenario_named
from valleyflow.studies.space import Space

PERCENTILES = (5, 25, 50, 75, 95)
MOST_MEMBERS = 100_000


def ensemble(
    runner: Runner, members: int, seed: int, scenario: str | None, calibration: Path | None
) -> Study:
    """With a `scenario`, each member runs with it and without, and the bands are of the change."""
    if not 2 <= members <= MOST_MEMBERS or seed < 0:
        raise InputError(f"ask for 2 to {MOST_MEMBERS:,} members, and a seed of 0 or more.")
    space = Space.of(runner.parameters)
    # Each member has its own stream, so a larger ensemble starts with the members of a smaller.
    uniform = np.array(
        [np.random.default_rng([seed, n]).random(len(space.names)) for n in range(members)]
    )
    draws = (
        _from_priors(space, uniform)
        if calibration is None
        else _from_fit(space, uniform, calibration)
    )
    numbers = {f"member {n}": space.numbers(draw) for n, draw in enumerate(draws, 1)}
    documents = {name: runner.with_numbers(of) for name, of in numbers.items()}
    if scenario is not None:
        entry = scenario_named({"scenario": runner.model.files.settings.scenario}, scenario)
        documents |= {f"{name}, {scenario}": applied(d, entry) for name, d in documents.items()}
    outcomes, found = runner.run(documents, "Running the members"), {}
    runner.pass_on_warnings(outcomes)
    for name in numbers:
        plain, changed = outcomes[name], outcomes.get(f"{name}, {scenario}")
        if not plain.error and not (changed and changed.error):
            found[name] = beside(plain, changed)["change"] if changed else plain.table()
    if not found:
        raise RunError(
            f"Every member failed. The first: {next(o.error for o in outcomes.values() if o.error)}"
        )
    values = pd.concat(found, axis=1)
    bands = pd.DataFrame(
        np.percentile(values, PERCENTILES, axis=1).T, values.index, [f"p{p}" for p in PERCENTILES]
    )
    tables = by_kind(bands.assign(mean=values.mean(axis=1)).reset_index())
    if scenario is None and "depletion" in tables:
        tables["reaches"] = tables.pop("depletion")
    drawn = pd.DataFrame(numbers.values(), pd.Index(numbers, name="run")).reset_index()
    findings = {"members": members, "finished": len(found), "seed": seed, "scenario": scenario}
    return runner.publish(tables | {"members": drawn}, findings, partial(_write_page, runner))


def _refuse_loose(space: Space, unknown: Booleans) -> None:
    """Of the `unknown` parameters, the data say nothing."""
    if (loose := unknown & ~np.isfinite(space.prior) & ~np.isfinite(space.high - space.low)).any():
        message = "has nothing to be drawn from. Give it bounds or a prior."
        groups = pd.unique(space.group[loose])
        raise InputError(*(Problem(message, f"parameter.{name}") for name in groups))


def _from_priors(space: Space, uniform: Floats) -> Floats:
    """Normal about the present value and cut off at the bounds, or with no prior uniform."""
    normal = np.isfinite(space.prior)
    _refuse_loose(space, np.ones_like(normal))
    spread = np.where(normal, space.prior, 1)
    ends = ((end - space.present) / spread for end in (space.low, space.high))
    with np.errstate(invalid="ignore"):
        even = space.low + uniform * (space.high - space.low)
    return np.where(normal, stats.truncnorm.ppf(uniform, *ends, space.present, spread), even)


def _from_fit(space: Space, uniform: Floats, folder: Path) -> Floats:
    """Normal, with the estimates and the covariance of a calibration, within the bounds."""
    try:
        estimates, links = (
            read_result_table(folder / f"{n}.csv") for n in ("estimates", "correlations")
        )
    except OSError:
        raise InputError(
            f"{folder} holds no calibration. Make one: valleyflow calibrate CASE"
        ) from None
    if list(estimates["name"]) != space.names or list(estimates["log"]) != list(space.log):
        raise InputError(
            f"{folder} is a calibration of other parameters. Calibrate the case again."
        )
    unknown = estimates["verdict"].isin(["unseen", "confounded"]).to_numpy()
    _refuse_loose(space, unknown)
    value = estimates["value"].to_numpy()
    centre = np.where(space.log, np.log10(value, where=space.log, out=0 * value), value)
    strength, axes = np.linalg.eigh(links.drop(columns="name").to_numpy())
    root = axes * np.sqrt(strength.clip(0)) @ axes.T
    offsets = stats.norm.ppf(uniform) @ root * estimates["standard_deviation"].to_numpy()
    return np.clip(centre + offsets, space.low, space.high)


def _write_page(runner: Runner, stage: Path, study: Study) -> None:
    if runner.model.files.settings.report:
        from valleyflow.postproc.report.study_pages import write_ensemble  # It loads Matplotlib.

        write_ensemble(stage / PAGE, study)
