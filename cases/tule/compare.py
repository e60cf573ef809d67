"""Balance the land, calibrate the three structures, and print the figures in README.md."""

from pathlib import Path

import pandas as pd

from valleyflow import Case

HERE, ACRE_FOOT = Path(__file__).parent, 1233.48


def balance(case):
    tables = case.demand(unit="MCM").tables
    land, channels = (
        tables[f"{kind}_by_year"].groupby("water_year").sum(numeric_only=True)
        for kind in ("district", "channel")
    )
    years = land[["precipitation", "surface_water", "pumping", "et", "recharge"]]
    years = years.assign(seepage=channels.seepage)
    years["storage change"] = years.recharge + years.seepage - years.pumping
    print("Million m3 a year", years.agg(["mean", "min", "max"]).T.round(), sep="\n")


def calibrate(case):
    structures = {"by squares": case}
    structures |= {name: case.with_scenario(name) for name in ("by specific yield", "by soil")}
    rows = {}
    for name, structure in structures.items():
        study = structure.calibrate(HERE / "calibration" / name)
        fit = study.tables["fit"].set_index(["kind", "set"]).rmse
        rows[name] = {
            "parameters": len(study.tables["estimates"]),
            **{f"RMSE of heads, {period}": rmse for period, rmse in fit["head"].items()},
            **{f"RMSE of storage, {period}": rmse / 1e6 for period, rmse in fit["storage"].items()},
            "AIC": study.report["aic"],
        }
    print(pd.DataFrame(rows).round(1).to_string())


def flows_between_districts(case):
    results = case.with_parameters(HERE / "calibration" / "by squares" / "parameters.csv").run()
    years = results.zone_budget_by_year.query(
        "zone == 'Pixley' and component.str.contains('zone:')"
    )
    flows = (years.net / ACRE_FOOT).groupby(years.component).agg(["mean", "max"])
    print("Acre-feet a year into Pixley", flows.round(-2), sep="\n")


if __name__ == "__main__":
    for part in (balance, calibrate, flows_between_districts):
        part(Case.load(HERE))
