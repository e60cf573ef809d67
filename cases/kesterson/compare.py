"""Run both sets of conductivities, and print the figures in README.md."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from valleyflow import Case

HERE, YEAR = Path(__file__).parent, 365.25


def shapes(name):
    return shapely.get_parts(shapely.from_geojson((HERE / f"{name}.geojson").read_bytes()))


def figures(results):
    budget = results.budget.query("component == 'reservoir'")
    years = (budget.end - budget.start).dt.days.sum() / YEAR
    seepage = (budget.inflow - budget.outflow).sum() / shapely.area(shapes("ponds")).sum() / years
    _, mud, salt, _ = shapes("sloughs")
    between = shapely.Polygon([*mud.coords, *salt.coords[::-1]])
    ends = results.endpoints
    beyond = shapely.distance(between, shapely.points(ends[["x", "y"]]))
    away = shapely.distance(shapely.union_all(shapes("ponds")), shapely.points(ends[["x", "y"]]))
    fates = {
        f"Ends: {fate} (%)": 100 * n / len(ends) for fate, n in ends.fate.value_counts().items()
    }
    return {
        "Seepage (ft/year)": seepage,
        "Farthest end from the ponds (ft)": away.max(),
        "Farthest end beyond a slough (ft)": beyond.max(),
        "Particles over 400 ft beyond": np.sum(beyond > 400),
    } | fates


def main():
    case = Case.load(HERE)
    runs = {"low": case.with_scenario("low").run(HERE / "results" / "low"), "high": case.run()}
    table = pd.DataFrame({name: figures(results) for name, results in runs.items()})
    print(table.fillna(0).round(2).to_string())


if __name__ == "__main__":
    main()
