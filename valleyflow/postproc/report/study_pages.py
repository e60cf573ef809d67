"""Write the report.html of a calibration, of scenarios or a sweep, and of an ensemble.

Each function for a section yields its pieces of HTML, or none if the study has nothing for it.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.report import html, study_charts
from valleyflow.postproc.report.html import MAX_PANELS
from valleyflow.postproc.report.maps import DIVERGING, MapPlotter
from valleyflow.postproc.store.study import HEAD_CHANGE, Study
from valleyflow.readers.crs import CoordinateFrame

_TARGET_HEADINGS = {
    "head": "Heads",
    "gauge": "Gauges",
    "flow": "Flows out of the aquifer",
    "storage": "Storage",
    "subsidence": "Subsidence",
}


def write_calibration(path: Path, study: Study, mesh: TriangleMesh, frame: CoordinateFrame) -> None:
    """Write a calibration's page: the fit, the estimates, and each kind of target's residuals."""
    maps = MapPlotter(mesh, frame, streams=np.empty(0, object))
    sections = {"Summary": _calibration_summary(study), "Parameters": _parameters(study, maps)}
    for kind, rows in study.tables["residuals"].groupby("kind", sort=False):
        sections[_TARGET_HEADINGS[str(kind)]] = _residuals(rows, _unit(study, str(kind)), maps)
    html.write_document(path, _title(study), sections)


def _title(study: Study) -> str:
    return f"{study.report['title'] or 'Groundwater model'}: {study.report['study']}"


def _unit(study: Study, kind: str) -> str:
    """Return the unit of a kind of target. Storage is a volume, but a rate in a steady run."""
    units = study.report["units"]
    if kind in ("head", "subsidence"):
        return units["length"]
    is_volume = kind == "storage" and not study.report["steady"]
    return f"{units['length']}³" if is_volume else f"{units['length']}³/{units['time']}"


def _runs_and_warnings(study: Study) -> Iterator[str]:
    runs = study.report["runs"]
    yield html.paragraph(
        f"By valleyflow {study.report['version']}, from {runs['done']:,} new runs and "
        f"{runs['kept']:,} that had been kept; {runs['failed']:,} failed."
    )
    yield html.warnings_list(study.report["warnings"])


def _calibration_summary(study: Study) -> Iterator[str]:
    objective = study.tables["iterations"]["objective"]
    yield html.paragraph(
        f"In {len(objective) - 1} iterations the objective fell from {objective.iloc[0]:,.4g} to "
        f"{objective.iloc[-1]:,.4g}. The residuals are {study.report['standard_error']:.2g} times "
        f"the stated errors. Akaike's criterion is {study.report['aic']:,.1f}."
    )
    yield from _runs_and_warnings(study)
    for kind, rows in study.tables["fit"].groupby("kind", sort=False):
        subject = f"{_TARGET_HEADINGS[str(kind)]}, in {_unit(study, str(kind))}"
        caption = f"{subject}. Residuals are simulated less measured."
        yield html.table(rows.drop(columns="kind"), caption, "fit.csv")


def _parameters(study: Study, maps: MapPlotter) -> Iterator[str]:
    estimates = study.tables["estimates"]
    columns = ["name", "initial", "value", "lower_95", "upper_95", "verdict", "sensitivity"]
    caption = "Estimates, with linear 95% confidence intervals."
    yield html.table(estimates[columns], caption, "estimates.csv", digits=3)
    caption = (
        "Composite sensitivities: the weighted change in all targets for a unit change, or a "
        "factor of ten."
    )
    yield html.figure(study_charts.plot_sensitivities(estimates), caption)
    if len(estimates) > 1:
        matrix = study.tables["correlations"].set_index("name")
        caption = "Correlations between the estimates. Near 1 or -1, two cannot be told apart."
        yield html.figure(study_charts.plot_correlations(matrix), caption)
    located = estimates.dropna(subset="x")
    if len(located):
        parameter = located["name"].str.partition(".")[0]  # A zone is named as in "kh.hills".
        groups = list(located.groupby(parameter, sort=False))
        caption = "The estimates for zones and pilot points. Larger dots are more sensitive."
        yield html.figure(study_charts.map_estimates(maps, groups[:MAX_PANELS]), caption)


def _residuals(rows: pd.DataFrame, unit: str, maps: MapPlotter) -> Iterator[str]:
    """Yield the figures for the rows of residuals.csv that belong to one kind of target."""
    yield html.figure(
        study_charts.plot_fit(rows, unit),
        "The fit. Weighted residuals that are normally distributed lie on the last panel's line.",
    )
    if rows["x"].notna().all() and rows["site"].nunique() > 1:
        caption = "The mean residual at each site."
        yield html.figure(study_charts.map_residuals(maps, rows, unit), caption)
    if (rows["end"] != "").all():
        sites = list(rows["site"].value_counts().index)
        figure = study_charts.plot_site_series(rows, sites[:MAX_PANELS], unit)
        note = html.omission_note(len(sites), "residuals.csv")
        yield html.figure(figure, f"Lines are simulated, and dots measured.{note}")


def write_comparison(
    path: Path,
    study: Study,
    mesh: TriangleMesh,
    frame: CoordinateFrame,
    changes: Mapping[str, Floats],
) -> None:
    """Write the page that compares scenarios, or the runs of a sweep, with the base run.

    `changes` has each run's final heads less those of the base, shaped (nodes, layers).
    """
    maps = MapPlotter(mesh, frame, streams=np.empty(0, object))
    sections = {
        "Summary": _comparison_summary(study),
        "Heads": _head_changes(study, maps, changes),
        "Water budget": _budget_changes(study),
        "Stream depletion": _depletion(study),
    }
    html.write_document(path, _title(study), sections)


def _comparison_summary(study: Study) -> Iterator[str]:
    yield from _runs_and_warnings(study)
    caption = (
        f"Each run less the base: heads at the end in {_unit(study, 'head')}, over all layers, and "
        f"water in {_unit(study, 'storage')}."
    )
    yield html.table(study.tables["summary"], caption, "summary.csv")


def _head_changes(study: Study, maps: MapPlotter, changes: Mapping[str, Floats]) -> Iterator[str]:
    unit = _unit(study, "head")
    quantities = []
    for name, change in list(changes.items())[:MAX_PANELS]:
        layer = int(np.argmax(np.abs(change).mean(axis=0)))
        quantities.append((f"{name}, layer {layer + 1}", change[:, layer], unit, DIVERGING))
    if quantities:
        caption = "The change in head at the end of the run, in the layer where it is largest."
        note = html.omission_note(len(changes), HEAD_CHANGE)
        yield html.figure(maps.plot_values(quantities), caption + note)
    heads = study.tables.get("heads")
    if heads is not None and (heads["date"] != "").all():
        heads = heads.rename(columns={"date": "time"})
        caption = "The change in head at the wells that change most."
        yield _largest_changes(heads, f"Change ({unit})", caption, "heads.csv")


def _budget_changes(study: Study) -> Iterator[str]:
    if "budget" in study.tables:
        groups = study.tables["budget"].groupby(["scenario", "component"], sort=False)
        sums = groups[["base", "value", "change"]].sum()
        caption = f"Net inflow to the aquifer in all, in {_unit(study, 'storage')}."
        yield html.table(sums.reset_index(), caption, "budget.csv")


def _depletion(study: Study) -> Iterator[str]:
    if "depletion" not in study.tables:
        return
    unit = _unit(study, "storage")
    groups = study.tables["depletion"].groupby(["scenario", "boundary", "name"], sort=False)
    sums = groups["change"].sum().reset_index()
    caption = f"What each reach loses to the aquifer beyond the base, in all, in {unit}."
    yield html.table(sums.sort_values("change", key=abs, ascending=False), caption, "depletion.csv")
    if "depletion_by_month" in study.tables:
        months = study.tables["depletion_by_month"].rename(columns={"start": "time"})
        months = months.assign(name=months["boundary"] + ": " + months["name"])
        caption = "Depletion by month."
        yield _largest_changes(months, f"Depletion ({unit})", caption, "depletion_by_month.csv")


def _largest_changes(table: pd.DataFrame, y_label: str, caption: str, file: str) -> str:
    """Return a figure of `change` against `time`, for the names whose changes are largest."""
    largest = table["change"].abs().groupby(table["name"]).max().sort_values(ascending=False)
    figure = study_charts.plot_changes(table, list(largest.index[:MAX_PANELS]), y_label)
    return html.figure(figure, caption + html.omission_note(len(largest), file))


def write_ensemble(path: Path, study: Study) -> None:
    """Write an ensemble's page, with the percentiles of each result over its members."""
    report = study.report
    scenario = report["scenario"]
    subject = f"the change that '{scenario}' makes" if scenario else "each result"
    members = html.paragraph(
        f"{report['finished']:,} of {report['members']:,} members, from seed {report['seed']}. "
        f"The bands are of {subject}."
    )
    sections = {"Summary": iter([members, *_runs_and_warnings(study)])}
    for name, heading, kind in (
        ("heads", "Heads", "head"),
        ("subsidence", "Subsidence", "subsidence"),
        ("levels", "Levels in lakes and wells", "head"),
        ("budget", "Net inflow to the aquifer in each period", "storage"),
        ("reaches", "Loss of each reach in each period", "storage"),
        ("depletion", "Stream depletion in each period", "storage"),
        ("gauges", "Gauges", "gauge"),
    ):
        if name in study.tables:
            sections[heading] = _percentiles(study.tables[name], _unit(study, kind), f"{name}.csv")
    html.write_document(path, _title(study), sections)


def _percentiles(table: pd.DataFrame, unit: str, file: str) -> Iterator[str]:
    """Yield a table for a steady run, or else a figure of the series whose bands are widest."""
    table = table.rename(columns={"component": "name", "date": "end"})
    if "boundary" in table:
        table = table.assign(name=table["boundary"] + ": " + table["name"])
    if (table["end"] == "").all():
        yield html.table(table[["name", "p5", "p50", "p95"]], f"Percentiles, in {unit}.", file)
        return
    widths = (table["p95"] - table["p5"]).groupby(table["name"]).max().sort_values(ascending=False)
    caption = "The median, and the middle 50% and 90% of the members, where they differ most."
    figure = study_charts.plot_percentiles(table, list(widths.index[:MAX_PANELS]), unit)
    yield html.figure(figure, caption + html.omission_note(len(widths), file))
