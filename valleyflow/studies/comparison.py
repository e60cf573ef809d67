"""Scenarios and sweeps: studies that compare some runs with the base case."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import dates_of, month_starts
from valleyflow.common.errors import InputError, Problem, gather_each, quoted_list
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.study import HEAD_CHANGE, PAGE, Study
from valleyflow.postproc.store.ugrid import HeadsFile
from valleyflow.studies.parameter_space import require_distinct_names
from valleyflow.studies.run_summary import SERIES_LABELS, RunSummary
from valleyflow.studies.runner import Document, StudyRunner, require_success
from valleyflow.studies.scenarios import apply_scenario, find_scenario

_BASE = "base"
# For each kind of series: its table, the columns that it does without, and those that it renames.
_TABLES: dict[str, tuple[str, list[str], dict[str, str]]] = {
    "head": ("heads", ["boundary", "start"], {"end": "date"}),
    "subsidence": ("subsidence", ["boundary", "start"], {"end": "date"}),
    "level": ("levels", ["start"], {"end": "date"}),
    "budget": ("budget", ["boundary"], {"name": "component"}),
    "reach": ("depletion", [], {}),
    "streamflow": ("streamflow", [], {}),
    "gauge": ("gauges", ["boundary"], {}),
}


def compare_scenarios(runner: StudyRunner, names: Sequence[str]) -> Study:
    """Run the scenarios that are named, or else all, and compare each with the base case."""
    scenarios = runner.files.settings.scenario
    all_names = [_BASE, *(scenario.name for scenario in scenarios)]
    if taken := [name for name in all_names if all_names.count(name) > 1]:
        raise InputError(Problem("this name is taken. Choose a new one.", f"scenario.{taken[0]}"))
    if names:
        scenarios = [find_scenario(scenarios, name) for name in names]
    if not scenarios:
        message = "missing. Add a [[scenario]] with a name and its changes."
        raise InputError(Problem(message, "scenario"))
    documents = gather_each(partial(apply_scenario, runner.base), scenarios)
    if runner.model.schedule and np.isnan(runner.model.initial_head).any():
        runner.files.warn(
            "Each scenario starts from its own steady state, as if its changes had always been "
            "there. To start them all alike, name a finished run in time.start_from."
        )
    names = [scenario.name for scenario in scenarios]
    return _compare(runner, dict(zip(names, documents, strict=True)))


def sweep(runner: StudyRunner) -> Study:
    """Run each parameter low and high with the others unchanged, and then all low and all high."""
    free = {each.entry.name: each for each in runner.parameters if not each.entry.fixed}
    message = "missing. A sweep needs parameters, each with bounds or sweep = [low, high]."
    if not free:
        raise InputError(Problem(message, "parameter"))
    if unbounded := [name for name in free if not np.isfinite(free[name].sweep).all()]:
        raise InputError(*(Problem(message, f"parameter.{name}") for name in unbounded))
    require_distinct_names(runner.parameters)
    groups = {name: [parameter] for name, parameter in free.items()}
    if len(free) > 1:
        groups["all"] = list(free.values())
    documents = {}
    for label, group in groups.items():
        for end, word in enumerate(("low", "high")):
            numbers = {name: each.sweep[end] for each in group for name in each.names}
            documents[f"{label} {word}"] = runner.document_with(numbers)
    return _compare(runner, documents)


def _compare(runner: StudyRunner, documents: Mapping[str, Document]) -> Study:
    """Run the base case and the named documents, and write how each that succeeds differs."""
    summaries = runner.run({_BASE: runner.base, **documents}, "Running", with_maps=True)
    runner.pass_on_warnings(summaries)
    base = require_success(summaries.pop(_BASE), "the base case")
    runs = {name: run for name, run in summaries.items() if not run.error}
    _warn(runner, base, runs)
    head_changes = {
        name: _final_head_change(base, run)
        for name, run in runs.items()
        if run.map.shape[1] == base.map.shape[1] and run.edges[-1] == base.edges[-1]
    }
    tables = {"summary": _summary_table(base, runs, head_changes)}
    if runs:
        compared = {name: compare_series(base, run) for name, run in runs.items()}
        series = pd.concat(compared, names=["scenario"])
        tables |= tables_by_kind(series.reset_index())
        if "depletion" in tables and runner.model.schedule:
            tables["depletion_by_month"] = _by_month(series.xs("reach", level="kind")["change"])
    findings = {"finished": len(runs)}
    return runner.publish(tables, findings, partial(_write_maps_and_page, runner, head_changes))


def _warn(runner: StudyRunner, base: RunSummary, runs: Mapping[str, RunSummary]) -> None:
    if unchanged := [
        name
        for name, run in runs.items()
        if np.array_equal(run.map, base.map) and np.array_equal(run.series, base.series)
    ]:
        runner.files.warn(f"Nothing differs from the base in {quoted_list(unchanged)}.")
    if retimed := [name for name, run in runs.items() if not np.array_equal(run.edges, base.edges)]:
        runner.files.warn(
            f"The periods of {quoted_list(retimed)} are not the base's, and only those that "
            "both have are compared. Totals are given only where the start and end are the same."
        )


def compare_series(base: RunSummary, other: RunSummary) -> pd.DataFrame:
    """Return the `base`, `value` and `change` of each series, in the periods that both runs have.

    A volume that only one of the runs has is zero in the other.
    """
    table = pd.concat({"base": base.stacked_series(), "value": other.stacked_series()}, axis=1)
    shared_periods = base.periods().intersection(other.periods())
    table = table[table.index.droplevel(SERIES_LABELS).isin(shared_periods)]
    is_volume = table.index.get_level_values("kind").isin(["budget", "reach"])
    table[is_volume] = table[is_volume].fillna(0)
    return table.assign(change=table["value"] - table["base"]).dropna()


def tables_by_kind(series: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split rows of series into a table for each kind, with dates and only the labels it needs."""
    tables = {}
    for kind, rows in series.groupby("kind", sort=False):
        name, dropped, renamed = _TABLES[str(kind)]
        rows = rows.assign(start=_dates(rows["start"]), end=_dates(rows["end"]))
        rows = rows.drop(columns=["kind", *dropped]).rename(columns=renamed)
        tables[name] = rows.reset_index(drop=True)
    return tables


def _dates(times: pd.Series) -> np.ndarray | str:
    """Return instants as dates, or a blank for a steady run, which has none."""
    return dates_of(times.to_numpy()) if np.isfinite(times).all() else ""


def _by_month(change: pd.Series) -> pd.DataFrame:
    """Return each reach's change by calendar month, spreading a period's evenly over its time."""
    tables = []
    for (scenario, boundary, name), rows in change.groupby(level=[0, 1, 2], sort=False):
        times = np.r_[rows.index.get_level_values("start")[0], rows.index.get_level_values("end")]
        edges = np.r_[times[0], month_starts(times[0], times[-1]), times[-1]]
        volumes = np.diff(np.interp(edges, times, np.r_[0, np.cumsum(rows)]))
        labels = {"scenario": scenario, "boundary": boundary, "name": name}
        months = {"start": dates_of(edges[:-1]), "end": dates_of(edges[1:]), "change": volumes}
        tables.append(pd.DataFrame(labels | months))
    return pd.concat(tables, ignore_index=True)


def _final_head_change(base: RunSummary, other: RunSummary) -> Floats:
    """Return the change on the base's mesh, shaped (nodes, layers), between runs that end alike."""
    if np.array_equal(base.nodes, other.nodes):
        return other.map - base.map
    mesh = TriangleMesh(other.nodes, other.triangles)
    return Overlay(mesh, mesh.polygon).interpolation(base.nodes) @ other.map - base.map


def _summary_table(
    base: RunSummary, runs: Mapping[str, RunSummary], head_changes: Mapping[str, Floats]
) -> pd.DataFrame:
    """Return each run's change in final head and in total volumes, or NaN if not comparable."""
    areas = TriangleMesh(base.nodes, base.triangles).lump()
    rows = []
    for name, run in runs.items():
        same_span = np.array_equal(run.edges[[0, -1]], base.edges[[0, -1]])
        totals = _total_volumes(run) - _total_volumes(base) if same_span else (np.nan, np.nan)
        change = head_changes.get(name, np.full((len(areas), 1), np.nan))
        mean = np.average(change.mean(axis=1), weights=areas)
        rows.append((name, mean, change.min(), change.max(), *totals))
    head_columns = ["mean_head_change", "least_head_change", "most_head_change"]
    return pd.DataFrame(rows, columns=["scenario", *head_columns, "storage_change", "depletion"])


def _total_volumes(run: RunSummary) -> Floats:
    """Return the gain in storage over a run, and what its surface waters lose to the aquifer."""
    kind, _, name = run.labels.T
    sums = run.series.sum(axis=0)
    released = sums[(kind == "budget") & np.isin(name, run.storage_components)].sum()
    return np.array([0.0 - released, sums[kind == "reach"].sum()])


def _write_maps_and_page(
    runner: StudyRunner, head_changes: Mapping[str, Floats], folder: Path, study: Study
) -> None:
    files = runner.files
    mesh = runner.model.meshed.mesh
    maps = HeadsFile(folder / HEAD_CHANGE, files.settings.title, files.units().length, "")
    with closing(maps):
        maps.write_mesh(mesh, files.frame().crs, files.frame().metres)
        for number, (name, change) in enumerate(head_changes.items(), 1):
            plain_name = re.sub(r"[^0-9A-Za-z]+", "_", name).strip("_")
            for layer, values in enumerate(change.T, 1):
                maps.write_field(f"change_{number}_{plain_name}_layer_{layer}", values)
    if files.settings.report:
        from valleyflow.postproc.report.study_pages import write_comparison  # It loads Matplotlib.

        write_comparison(folder / PAGE, study, mesh, files.frame(), head_changes)
