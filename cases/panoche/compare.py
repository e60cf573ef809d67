"""Run the case and its scenarios, and print the figures in README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from valleyflow import Case

HERE, MILLION = Path(__file__).parent, 1e6
CELL = 402


def net_by_zone(results):
    """Million m3 a year into each zone, with all its neighbours taken together."""
    budget = results.zone_budget.replace({"component": {"^zone:.*": "lateral"}}, regex=True)
    net = (budget.inflow - budget.outflow).groupby([budget.zone, budget.component]).sum()
    return net.unstack().drop(index="unzoned", columns="storage") / MILLION


def as_in_the_study(case, folder):
    """Class cells by one particle from under each, and sum what flows in to two of the classes."""
    west, south, east, north = shapely.from_geojson((HERE / "drains.geojson").read_bytes()).bounds
    x = np.linspace(west, east, round((east - west) / CELL) + 1)
    y = np.linspace(south, north, round((north - south) / CELL) + 1)
    x, y = np.meshgrid(x, y)
    cells = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel()
    starts = pd.DataFrame(shapely.get_coordinates(shapely.centroid(cells)), columns=["x", "y"])
    folder.mkdir(parents=True, exist_ok=True)
    starts.to_csv(folder / "starts.csv", index=False)
    group = {
        "name": "cells",
        "geometry": folder / "starts.csv",
        "depth": 1,
        "direction": "backward",
    }
    case = case.with_changes({"particles": [group], "sources": None, "report": False})
    ends = case.run(folder).endpoints
    at_home = shapely.intersects_xy(cells, ends.x, ends.y)
    kinds = np.where(ends.fate == "deep aquifer", "upward", np.where(at_home, "local", "lateral"))
    features = [
        {"type": "Feature", "properties": {"name": kind}, "geometry": cell.__geo_interface__}
        for kind, cell in zip(kinds, cells, strict=True)
    ]
    classes = folder / "classes.geojson"
    classes.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return net_by_zone(case.with_changes({"zones.subareas.geometry": classes}).run(folder))


def changes(case, folder):
    budget = case.scenarios(folder).tables["budget"].query("component in ('drains', 'evaporation')")
    table = budget.set_index(["component", "scenario"]).sort_index()
    volumes = -table[["base", "value"]] / MILLION
    return volumes.assign(percent=100 * table["change"] / table["base"]).round(1).to_string()


def main():
    case = Case.load(HERE)
    results = case.run()
    print("Million m3 a year", net_by_zone(results).round(1).to_string(), sep="\n")
    print(results.sources.round(2).to_string(index=False))
    classes = as_in_the_study(case, HERE / "results" / "classes")
    drainflow = -classes["drains"]
    regional = classes.drop(index="local")[["lateral", "sides", "deep aquifer"]].sum().sum()
    print("Shares of the drainflow by class:", (drainflow / drainflow.sum()).round(2).to_dict())
    print(f"Regional, by the study's measure: {regional / drainflow.sum():.0%}")
    print(changes(case, HERE / "scenarios"))
    finer = {"name": "finer", "multiplies": ["fields.upper", "fields.lower"], "value": 1 / 3}
    print("With a third of the coarse sediment above 12 m and below 21 m")
    print(changes(case.with_changes({"parameter": [finer]}), HERE / "scenarios" / "finer"))


if __name__ == "__main__":
    main()
