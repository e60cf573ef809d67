"""Run the case, and print the figures in README.md."""

from pathlib import Path

from valleyflow import Case

ACRE_FOOT = 1233.48

if __name__ == "__main__":
    results = Case.load(Path(__file__).parent).run()
    years = results.budget_by_year.pivot(index="water_year", columns="component", values="net")
    years /= 1e6 * ACRE_FOOT
    table = years.agg(["mean", "min", "max"]).T
    table["without 1976, 1977"] = years.drop(index=[1976, 1977]).mean()
    print("Million acre-feet a year into the aquifer", table.round(3), sep="\n")
    heads = results.hydrographs.pivot(index="date", columns="name", values="head")
    fall = heads.loc["1975-10-01"] - heads.loc["1977-10-01"]
    print("Fall in the drought, in m", fall.round(1).to_string(), sep="\n")
    sunk = results.subsidence.pivot(index="date", columns="name", values="subsidence")
    print(
        "Subsidence, in m",
        sunk.loc[["1975-10-01", "1977-10-01", "1985-10-01"]].T.round(3),
        sep="\n",
    )
    land = results.basin_budget.query("part == 'land'").groupby("component")
    means = land[["inflow", "outflow"]].sum() / (len(years) * 1e6 * ACRE_FOOT)
    print("The land's budget, in million acre-feet a year", means.round(2), sep="\n")
