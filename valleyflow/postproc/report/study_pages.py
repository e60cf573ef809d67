"""The report.html of a calibration, of scenarios and of an ensemble."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.report import html, study_charts
from valleyflow.postproc.report.charts import Maps
from valleyflow.postproc.report.html import MOST_PANELS
from valleyflow.postproc.store.study import Study
from valleyflow.readers.crs import CoordinateFrame

_KINDS = {
    "head": "Heads",
    "gauge": "Gauges",
    "flow": "Flows out of the aquifer",
    "storage": "Storage",
}


def write_calibration(path: Path, study: Study, mesh: TriangleMesh, frame: CoordinateFrame) -> None:
    maps, residuals = Maps(mesh, frame, np.empty(0, object)), study.tables["residuals"]
    sections = {"Summary": _fit(study), "Parameters": _parameters(study, maps)}
    for kind, rows in residuals.groupby("kind", sort=False):
        sections[_KINDS[str(kind)]] = _residuals(rows, _unit(study, str(kind)), maps)
    html.write_page(path, _title(study), sections)


def _title(study: Study) -> str:
    return f"{study.report['title'] or 'Groundwater model'}: {study.report['study']}"


def _unit(study: Study, kind: str) -> str:
    length, time = study.report["units"]["length"], study.report["units"]["time"]
    if kind == "head":
        return length
    return f"{length}³" if kind == "storage" and not study.report["steady"] else f"{length}³/{time}"


def _opening(study: Study) -> Iterator[str]:
    runs = study.report["runs"]
    yield html.text(
        f"By valleyflow {study.report['version']}, from {runs['done']:,} new runs and "
        f"{runs['kept']:,} that had been kept; {runs['failed']:,} failed."
    )
    yield html.warnings_list(study.report["warnings"])


def _fit(study: Study) -> Iterator[str]:
    objective, report = study.tables["iterations"]["objective"], study.report
    yield html.text(
        f"In {len(objective) - 1} iterations the objective fell from {objective.iloc[0]:,.4g} to "
        f"{objective.iloc[-1]:,.4g}. The residuals are {report['standard_error']:.2g} times the "
        f"stated errors. Akaike's criterion is {report['aic']:,.1f}."
    )
    yield from _opening(study)
    for kind, rows in study.tables["fit"].groupby("kind", sort=False):
        caption = (
            f"{_KINDS[str(kind)]}, in {_unit(study, str(kind))}. Residuals are simulated less "
            "measured."
        )
        yield html.table(rows.drop(columns="kind"), caption, "fit.csv")


def _parameters(study: Study, maps: Maps) -> Iterator[str]:
    estimates = study.tables["estimates"]
    shown = estimates[
        ["name", "initial", "value", "lower_95", "upper_95", "verdict", "sensitivity"]
    ]
    caption = "Estimates, with linear 95% confidence intervals."
    yield html.table(shown, caption, "estimates.csv", digits=3)
    caption = (
        "Composite sensitivities: the weighted change in all targets for a unit change, or a "
        "factor of ten."
    )
    yield html.figure(study_charts.sensitivities(estimates), caption)
    if len(estimates) > 1:
        links = study.tables["correlations"].set_index("name")
        caption = "Correlations between the estimates. Near 1 or -1, two cannot be told apart."
        yield html.figure(study_charts.correlations(links), caption)
    placed = estimates.dropna(subset="x")
    if groups := list(
        placed.groupby(placed["name"].str.partition(".")[0], sort=False) if len(placed) else []
    ):
        caption = "The estimates for zones and pilot points. Larger dots are more sensitive."
        yield html.figure(study_charts.estimates_on(maps, groups[:MOST_PANELS]), caption)


def _residuals(rows: pd.DataFrame, unit: str, maps: Maps) -> Iterator[str]:
    caption = (
        "The fit. Weighted residuals that are normally distributed lie on the last panel's line."
    )
    yield html.figure(study_charts.agreement(rows, unit), caption)
    if rows["x"].notna().all() and rows["site"].nunique() > 1:
        yield html.figure(
            study_charts.residuals_on(maps, rows, unit), "The mean residual at each site."
        )
    if (rows["end"] != "").all():
        sites = list(rows["site"].value_counts().index)
        caption = "Lines are simulated, and dots measured." + html.rest(
            len(sites), MOST_PANELS, "residuals.csv"
        )
        yield html.figure(study_charts.records(rows, sites[:MOST_PANELS], unit), caption)


def write_comparison(
    path: Path,
    study: Study,
    mesh: TriangleMesh,
    frame: CoordinateFrame,
    changes: Mapping[str, Floats],
) -> None:
    sections = {
        "Summary": _summary(study),
        "Heads": _head_changes(study, Maps(mesh, frame, np.empty(0, object)), changes),
        "Water budget": _budget_changes(study),
        "Stream depletion": _depletion(study),
    }
    html.write_page(path, _title(study), sections)


def _summary(study: Study) -> Iterator[str]:
    yield from _opening(study)
    caption = (
        f"Each run less the base: heads at the end in {_unit(study, 'head')}, over all layers, and "
        f"water in {_unit(study, 'storage')}."
    )
    yield html.table(study.tables["summary"], caption, "summary.csv")


def _head_changes(study: Study, maps: Maps, changes: Mapping[str, Floats]) -> Iterator[str]:
    unit, fields = _unit(study, "head"), []
    for name, change in list(changes.items())[:MOST_PANELS]:
        layer = int(np.argmax(np.abs(change).mean(axis=0)))
        fields.append((f"{name}, layer {layer + 1}", change[:, layer], unit, "RdBu"))
    if fields:
        caption = "The change in head at the end of the run, in the layer where it is largest."
        yield html.figure(
            maps.fields(fields), caption + html.rest(len(changes), MOST_PANELS, "head_change.nc")
        )
    heads = study.tables.get("heads")
    if heads is not None and (heads["date"] != "").all():
        yield _changes(
            heads,
            "name",
            "date",
            f"Change ({unit})",
            "The change in head at the wells that change most.",
            "heads.csv",
        )


def _budget_changes(study: Study) -> Iterator[str]:
    if (budget := study.tables.get("budget")) is not None:
        sums = budget.groupby(["scenario", "component"], sort=False)[
            ["base", "value", "change"]
        ].sum()
        caption = f"Net inflow to the aquifer in all, in {_unit(study, 'storage')}."
        yield html.table(sums.reset_index(), caption, "budget.csv")


def _depletion(study: Study) -> Iterator[str]:
    if (table := study.tables.get("depletion")) is None:
        return
    unit = _unit(study, "storage")
    caption = f"What each reach loses to the aquifer beyond the base, in all, in {unit}."
    sums = table.groupby(["scenario", "boundary", "name"], sort=False)["change"].sum().reset_index()
    yield html.table(sums.sort_values("change", key=abs, ascending=False), caption, "depletion.csv")
    if (months := study.tables.get("depletion_by_month")) is not None:
        months = months.assign(name=months["boundary"] + ": " + months["name"])
        yield _changes(
            months,
            "name",
            "start",
            f"Depletion ({unit})",
            "Depletion by month.",
            "depletion_by_month.csv",
        )


def _changes(table: pd.DataFrame, key: str, date: str, label: str, caption: str, file: str) -> str:
    names = list(table["change"].abs().groupby(table[key]).max().sort_values(ascending=False).index)
    figure = study_charts.changes(table.rename(columns={date: "time"}), names[:MOST_PANELS], label)
    return html.figure(figure, caption + html.rest(len(names), MOST_PANELS, file))


def write_ensemble(path: Path, study: Study) -> None:
    report = study.report
    what = f"the change that '{report['scenario']}' makes" if report["scenario"] else "each result"
    about = (
        f"{report['finished']:,} of {report['members']:,} members, from seed {report['seed']}. "
        f"The bands are of {what}."
    )
    sections = {"Summary": iter([html.text(about), *_opening(study)])}
    for name, heading, kind in (
        ("heads", "Heads", "head"),
        ("budget", "Net inflow to the aquifer in each period", "storage"),
        ("reaches", "Loss of each reach in each period", "storage"),
        ("depletion", "Stream depletion in each period", "storage"),
        ("gauges", "Gauges", "gauge"),
    ):
        if name in study.tables:
            sections[heading] = _bands(study.tables[name], _unit(study, kind), f"{name}.csv")
    html.write_page(path, _title(study), sections)


def _bands(table: pd.DataFrame, unit: str, file: str) -> Iterator[str]:
    table = table.rename(columns={"component": "name", "date": "end"})
    if "boundary" in table:
        table = table.assign(name=table["boundary"] + ": " + table["name"])
    if (table["end"] == "").all():
        yield html.table(table[["name", "p5", "p50", "p95"]], f"Percentiles, in {unit}.", file)
        return
    widths = (table["p95"] - table["p5"]).groupby(table["name"]).max().sort_values(ascending=False)
    caption = "The median, and the middle 50% and 90% of the members, where they differ most."
    figure = study_charts.bands(table, list(widths.index[:MOST_PANELS]), unit)
    yield html.figure(figure, caption + html.rest(len(widths), MOST_PANELS, file))
