"""Print a run of Scott Valley beside the published model, the measured heads and the gauge.

Usage: compare.py DATA FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow import Results

START, END, YEARS = "1990-10-01", "2020-09-30", 30
DAY = 86_400


def published(data: Path, name: str) -> pd.Series:
    budget = pd.read_csv(data / f"svihm_{name}_budget_monthly_m3.csv", index_col="month")
    return budget[START:END].sum() / YEARS / 1e6


def compare_budgets(data: Path, results: Results) -> None:
    soil, aquifer = published(data, "soil"), published(data, "aquifer")
    land = results.rootzone_budget.sum(numeric_only=True) / YEARS / 1e6
    totals = pd.DataFrame(results.report["totals"]) / YEARS / 1e6
    net = totals.loc["inflow"] - totals.loc["outflow"]
    rows = {
        "Rain": (land.precipitation, soil.precip),
        "Surface-water irrigation": (land.surface_water, soil.surface_irrigation),
        "Groundwater irrigation": (land.pumping, soil.groundwater_irrigation),
        "ET": (land.et, -soil.et),
        "Recharge": (land.recharge, -soil.recharge),
        "Runoff and return flow": (land.runoff + land.return_flow, -soil.runoff),
        "Pumping that the aquifer delivers": (-net["rootzone pumping"], aquifer.wells_out),
        "Mountain front": (net["mountain front"], aquifer.wells_in),
        "Eastern gulches": (net["eastern gulches"], 0),
        "Net gain of the streams": (
            -net["streams"],
            aquifer.stream_leakage_out - aquifer.stream_leakage_in,
        ),
        "Seepage area": (-net["seepage area"], aquifer.drno_drains_out),
        "Springs": (-net["springs"], 0),
        "Change in storage": (-net["storage"], aquifer.storage_out - aquifer.storage_in),
    }
    print("Million m3 a year")
    print(pd.DataFrame(rows, ["valleyflow", "SVIHM"]).T.round(1).to_string())
    diversions = results.diversion_budget.sum(numeric_only=True) / YEARS / 1e6
    print(f"Of the groundwater irrigation, {diversions.shortfall:.1f} makes up for dry streams")


def paired_heads(data: Path, results: Results) -> pd.DataFrame:
    """Our residuals, with the published model's where it has values."""
    theirs = pd.read_csv(data / "observed_heads.csv", parse_dates=["date"])
    theirs = theirs.assign(name=theirs.well, published=theirs.svihm_head_m - theirs.head_m)
    theirs = theirs.groupby(["name", "date"], as_index=False).published.mean()
    return results.residuals.merge(theirs, how="left")


def describe(table: pd.DataFrame, column: str) -> str:
    squares = table[column] ** 2
    by_well = np.sqrt(squares.groupby(table.name).mean().mean())
    return (
        f"{len(table):,} heads in {table.name.nunique()} wells: RMSE {by_well:.2f} m by well, "
        f"{np.sqrt(squares.mean()):.2f} m by head; bias {table[column].mean():+.2f} m"
    )


def compare_heads(data: Path, results: Results) -> None:
    table = paired_heads(data, results).dropna(subset="published")
    both, later = table[table.date <= END], table[table.date > END]
    settings = results.report["case"]["calibration"]
    held, early = both.name.isin(settings.get("hold_out", [])), both.date < str(settings["start"])
    parts = {
        "All": both,
        "Used in the calibration": both[~held & ~early],
        "Earlier years": both[~held & early],
        "Wells left out": both[held],
        "Later years, at the same wells": later[later.name.isin(both.name)],
        "Later years, at new wells": later[~later.name.isin(both.name)],
    }
    for name, part in parts.items():
        if len(part):
            print(f"{name}\n  valleyflow: {describe(part, 'residual')}")
            print(f"  SVIHM:      {describe(part, 'published')}")


def efficiency(simulated: pd.Series, measured: pd.Series) -> float:
    """Nash and Sutcliffe's."""
    return 1 - ((simulated - measured) ** 2).sum() / ((measured - measured.mean()) ** 2).sum()


def compare_gauge(table: pd.DataFrame) -> None:
    flows = table[["flow", "measured"]] / DAY
    late = flows[table.start.dt.month.isin([8, 9])].mean()
    print(
        f"Fort Jones, {len(flows)} months: mean {flows.flow.mean():.1f} m3/s against "
        f"{flows.measured.mean():.1f}; August and September {late.flow:.2f} against "
        f"{late.measured:.2f}; Nash-Sutcliffe {efficiency(flows.flow, flows.measured):.2f}, "
        f"and {efficiency(*np.log(flows.clip(lower=0.01)).T.to_numpy()):.2f} for logarithms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    results = Results(arguments.folder)
    if results.report["end"] == "2020-10-01":
        compare_budgets(arguments.data, results)
    compare_heads(arguments.data, results)
    flows = results.gauge_flows.dropna()
    compare_gauge(flows)
    print("Before the calibration's years")
    compare_gauge(flows[flows.start < str(results.report["case"]["calibration"]["start"])])


if __name__ == "__main__":
    main()
