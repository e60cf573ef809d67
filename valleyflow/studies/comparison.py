"""Scenarios and sweeps: runs that are set beside the base case."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import dates_of, month_starts
from valleyflow.common.errors import InputError, Problem, gather_all, quoted_list
from valleyflow.fem.solution import STORAGE
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.study import HEAD_CHANGE, PAGE, Study
from valleyflow.postproc.store.ugrid import HeadsFile
from valleyflow.studies.member import LABELS, Outcome
from valleyflow.studies.runner import Document, Runner
from valleyflow.studies.scenarios import applied, scenario_named

BASE = "base"
_TABLES = {
    "head": "heads",
    "budget": "budget",
    "reach": "depletion",
    "streamflow": "streamflow",
    "gauge": "gauges",
}


def scenarios(runner: Runner, names: Sequence[str]) -> Study:
    entries = runner.model.files.settings.scenario
    listed = [BASE, *(entry.name for entry in entries)]
    if twice := [name for name in listed if listed.count(name) > 1]:
        raise InputError(Problem("this name is taken. Choose a new one.", f"scenario.{twice[0]}"))
    if names:
        entries = [scenario_named({"scenario": entries}, name) for name in names]
    if not entries:
        raise InputError(
            Problem("missing. Add a [[scenario]] with a name and its changes.", "scenario")
        )
    documents = gather_all(*(partial(applied, runner.base, entry) for entry in entries))
    if runner.model.schedule and np.isnan(runner.model.initial_head).any():
        runner.model.files.warn(
            "Each scenario starts from its own steady state, as if its changes had always been "
            "there. To start them all alike, name a finished run in time.start_from."
        )
    return compare(runner, {entry.name: d for entry, d in zip(entries, documents, strict=True)})


def sweep(runner: Runner) -> Study:
    """Each parameter low and high with the others as they are, and then all low and all high."""
    swept = [a for a in runner.parameters if not a.entry.fixed]
    lacking = [a.entry.name for a in swept if not np.isfinite(a.sweep).all()]
    if lacking or not swept:
        message = "missing. A sweep needs parameters, each with bounds or sweep = [low, high]."
        raise InputError(
            *(Problem(message, f"parameter.{name}".strip(".")) for name in lacking or [""])
        )
    groups = {a.entry.name: [a] for a in swept} | ({"all": swept} if len(swept) > 1 else {})
    members = {
        f"{name} {word}": runner.with_numbers({n: a.sweep[end] for a in group for n in a.names})
        for name, group in groups.items()
        for end, word in enumerate(("low", "high"))
    }
    return compare(runner, members)


def compare(runner: Runner, members: Mapping[str, Document]) -> Study:
    outcomes = runner.run({BASE: runner.base, **members}, "Running", maps=True)
    runner.pass_on_warnings(outcomes)
    base = runner.require(outcomes.pop(BASE), "the base case")
    done = {name: outcome for name, outcome in outcomes.items() if not outcome.error}
    _warn(runner, base, done)
    changes = {
        name: change for name, o in done.items() if (change := _head_change(base, o)) is not None
    }
    tables = {"summary": _summary(done, base, changes)}
    if done:
        paired = pd.concat({name: beside(base, o) for name, o in done.items()}, names=["scenario"])
        tables |= by_kind(paired.reset_index())
        if "depletion" in tables and runner.model.schedule:
            tables["depletion_by_month"] = _by_month(paired.xs("reach", level="kind")["change"])
    return runner.publish(tables, {}, partial(_write_maps, runner, changes))


def _warn(runner: Runner, base: Outcome, done: Mapping[str, Outcome]) -> None:
    if idle := [
        name
        for name, o in done.items()
        if np.array_equal(o.map, base.map) and np.array_equal(o.series, base.series)
    ]:
        runner.model.files.warn(f"Nothing differs from the base in {quoted_list(idle)}.")
    if unlike := [name for name, o in done.items() if not np.array_equal(o.edges, base.edges)]:
        runner.model.files.warn(
            f"The periods of {quoted_list(unlike)} are not the base's, and only those that "
            "both have are compared. Totals are given only where the start and end are the same."
        )


def beside(base: Outcome, other: Outcome) -> pd.DataFrame:
    """In the periods that both have. A volume that only one of them has is zero in the other."""
    table = pd.concat({"base": base.table(), "value": other.table()}, axis=1)
    shared = [pd.MultiIndex.from_arrays([o.edges[:-1], o.edges[1:]]) for o in (base, other)]
    table = table[table.index.droplevel(LABELS).isin(shared[0].intersection(shared[1]))]
    volumes = table.index.get_level_values("kind").isin(["budget", "reach"])
    table[volumes] = table[volumes].fillna(0)
    return table.assign(change=table["value"] - table["base"]).dropna()


def by_kind(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A table for each kind of series, with dates, and with a boundary only if it needs one."""
    tables = {}
    for kind, rows in table.groupby("kind", sort=False):
        rows = rows.assign(**{key: _dates(rows[key].to_numpy()) for key in ("start", "end")})
        idle = ["boundary"] * (kind not in ("reach", "streamflow")) + ["start"] * (kind == "head")
        renamed = {"head": {"end": "date"}, "budget": {"name": "component"}}.get(str(kind), {})
        tables[_TABLES[str(kind)]] = (
            rows.drop(columns=["kind", *idle]).rename(columns=renamed).reset_index(drop=True)
        )
    return tables


def _dates(times: Floats) -> np.ndarray | str:
    return dates_of(times) if np.isfinite(times).all() else ""


def _by_month(change: pd.Series) -> pd.DataFrame:
    """A period's volume is spread evenly over its time."""
    tables = []
    for (scenario, boundary, name), rows in change.groupby(level=[0, 1, 2], sort=False):
        start, end = (rows.index.get_level_values(key).to_numpy() for key in ("start", "end"))
        edges = np.r_[start[0], month_starts(start[0], end[-1]), end[-1]]
        volumes = np.diff(np.interp(edges, np.r_[start[0], end], np.r_[0, np.cumsum(rows)]))
        labels = {"scenario": scenario, "boundary": boundary, "name": name}
        months = {"start": dates_of(edges[:-1]), "end": dates_of(edges[1:]), "change": volumes}
        tables.append(pd.DataFrame(labels | months))
    return pd.concat(tables, ignore_index=True)


def _head_change(base: Outcome, other: Outcome) -> Floats | None:
    """At the end of the run and on the base's mesh, if they have the same end and layers."""
    if other.map.shape[1] != base.map.shape[1] or other.edges[-1] != base.edges[-1]:
        return None
    if np.array_equal(base.nodes, other.nodes):
        return other.map - base.map
    mesh = TriangleMesh(other.nodes, other.triangles)
    return Overlay(mesh, mesh.polygon).interpolation(base.nodes) @ other.map - base.map


def _summary(
    done: Mapping[str, Outcome], base: Outcome, changes: Mapping[str, Floats]
) -> pd.DataFrame:
    area, rows = TriangleMesh(base.nodes, base.triangles).lump(), []
    for name, outcome in done.items():
        same_span = np.array_equal(outcome.edges[[0, -1]], base.edges[[0, -1]])
        totals = _totals(outcome) - _totals(base) if same_span else (np.nan, np.nan)
        change = changes.get(name, np.full((len(area), 1), np.nan))
        heads = np.average(change.mean(axis=1), weights=area), change.min(), change.max()
        rows.append((name, *heads, *totals))
    columns = [
        "mean_head_change",
        "least_head_change",
        "most_head_change",
        "storage_change",
        "depletion",
    ]
    return pd.DataFrame(rows, columns=["scenario", *columns])


def _totals(outcome: Outcome) -> Floats:
    """The gain in storage over a run, and what its surface waters lose to the aquifer."""
    (kind, _, name), sums = outcome.labels.T, outcome.series.sum(axis=0)
    released = sums[(kind == "budget") & (name == STORAGE)].sum()
    return np.array([0.0 - released, sums[kind == "reach"].sum()])


def _write_maps(runner: Runner, changes: Mapping[str, Floats], stage: Path, study: Study) -> None:
    files, mesh = runner.model.files, runner.model.meshed.mesh
    maps = HeadsFile(stage / HEAD_CHANGE, files.settings.title, files.units().length, "")
    try:
        maps.write_mesh(mesh, files.frame().crs, files.frame().metres)
        for number, (name, change) in enumerate(changes.items(), 1):
            plain = re.sub(r"[^0-9A-Za-z]+", "_", name).strip("_")
            for layer, values in enumerate(change.T, 1):
                maps.write_field(f"change_{number}_{plain}_layer_{layer}", values)
    finally:
        maps.close()
    if files.settings.report:
        from valleyflow.postproc.report.study_pages import write_comparison  # It loads Matplotlib.

        write_comparison(stage / PAGE, study, mesh, files.frame(), changes)
