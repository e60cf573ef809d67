"""Print a run of the Sacramento Valley beside C2VSimFG's budgets and the measured heads.

Usage: compare.py DATA FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from valleyflow import Results

START, END, YEARS = "1983-10-01", "2009-09-01", 26


def c2vsim(data: Path, name: str) -> pd.DataFrame:
    budget = pd.read_csv(data / f"c2vsimfg_{name}_budget_monthly_m3.csv")
    in_run = budget[budget.month.between(START, END)]
    return in_run.groupby("subregion").sum(numeric_only=True) / YEARS / 1e6


def compare_budgets(data: Path, results: Results) -> None:
    aquifer, use = c2vsim(data, "groundwater"), c2vsim(data, "water_use")
    ours = results.rootzone_budget.groupby("district").sum(numeric_only=True) / YEARS / 1e6
    ours.index = ours.index.astype(int)
    table = pd.DataFrame(
        {
            "pumping": ours.pumping,
            "C2VSimFG pumping": use.ag_pumping,
            "percolation": ours.deep_percolation,
            "C2VSimFG percolation": aquifer.root_zone_percolation,
        }
    )
    table.loc["all"] = table.sum()
    print("Million m3 a year, by subregion", table.round().astype(int).to_string(), sep="\n")
    totals = pd.DataFrame(results.report["totals"]) / YEARS / 1e6
    discharge = totals.loc["outflow"] - totals.loc["inflow"]
    print(f"Net discharge to streams: {discharge.streams:.0f}", end="; ")
    print(f"C2VSimFG {-aquifer.gain_from_stream.sum():.0f}")
    print(f"Discharge to the land surface: {discharge['land surface drains']:.0f}")
    streams = results.streamflow.groupby("name").sum(numeric_only=True) / YEARS / 1e6
    print(
        f"Rim inflow {streams.inflow.sum():.0f}, runoff and return flow {streams.runoff.sum():.0f}"
    )
    print(f"Outflow to the bay: {streams.outflow['Suisun Bay']:.0f}")
    diverted, short = results.diversion_budget[["diverted", "shortfall"]].sum() / YEARS / 1e6
    print(f"Diverted {diverted:.0f}, short {short:.0f}")
    print(f"ET of applied water: {ours.et_applied.sum():.0f}")
    print(f"Storage change: {discharge.storage:.0f}; C2VSimFG {aquifer.storage_change.sum():.0f}")


def compare_heads(results: Results) -> None:
    table = results.residuals
    print({name: round(value, 2) for name, value in results.report["fit"].items()})
    print(f"Median absolute residual: {table.residual.abs().median():.2f} m")
    print(f"Correlation: {np.corrcoef(table.measured, table.simulated)[0, 1]:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    results = Results(arguments.folder)
    compare_budgets(arguments.data, results)
    compare_heads(results)


if __name__ == "__main__":
    main()
