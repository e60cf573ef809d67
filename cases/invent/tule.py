"""Write the invented maps, series and measurements of cases/tule, in metres."""

import tempfile

import numpy as np
import pandas as pd
import shapely
from common import CASES, patchy, squares, write_features

from valleyflow import Case

HERE, KM = CASES / "tule", 1000.0
WIDTH, LENGTH = 52 * KM, 44 * KM
# West, south, east and north in km.
DISTRICTS = {
    "Lower Tule": (8, 30, 38, 44),
    "Pixley": (10, 18, 34, 30),
    "Delano-Earlimart": (22, 0, 40, 12),
    "Alpaugh": (0, 6, 10, 16),
    "east side": (38, 18, 50, 44),
}
# Shares of the farmland. The first four are the study's.
CROPS = {"cotton": 21, "grain": 18, "oranges": 16, "vineyards": 12}
CROPS |= {"alfalfa": 14, "corn": 8, "almonds": 6, "plums": 5}
# Rain in the years from April 1970, as a share of its mean, with the study's droughts and floods.
WETNESS = [1.0, 0.7, 1.5, 1.0, 0.9, 0.7, 0.6, 1.9, 1.1, 1.1, 0.8, 1.1, 2.0, 0.9, 0.8]
WETNESS += [1.3, 0.8, 0.7, 0.7, 0.6, 0.7, 0.7, 1.3, 0.8, 1.5, 1.0, 1.1, 2.3, 0.9]
MONTHS = pd.date_range("1970-04-01", periods=12 * len(WETNESS), freq="MS", name="date")
# Weights of the months, January first.
RAIN = np.array([19, 18, 17, 9, 3, 1, 0, 0, 2, 5, 11, 15])
EVAPORATION = np.array([2, 3.5, 6.5, 9.5, 13, 15, 15.5, 13.5, 10, 6.5, 3, 2])
RUNOFF = np.array([9, 13, 16, 16, 14, 10, 7, 4, 2, 2, 3, 4])
DELIVERY = np.array([2, 5, 7, 8, 11, 17, 19, 17, 8, 3, 2, 1])
random = np.random.default_rng(2003)


def fan(x, y):
    """1 on the Tule River's fan, and 0 far from it."""
    return np.exp(-(((x - 28 * KM) / (17 * KM)) ** 2) - ((y - 30 * KM) / (20 * KM)) ** 2)


def land():
    """71% farmed, with citrus in the east; 4% towns; the rest, outside the districts, is native."""
    plots = squares(0, 0, WIDTH, LENGTH, 26, 22)
    x, y = shapely.get_coordinates(shapely.centroid(plots)).T
    district = np.full(len(plots), "unincorporated", object)
    for name, bounds in DISTRICTS.items():
        district[shapely.contains_xy(shapely.box(*np.multiply(bounds, KM)), x, y)] = name
    outside = district == "unincorporated"
    rank = (random.random(len(plots)) - 0.7 * outside).argsort().argsort() / len(plots)
    others = {name: share for name, share in CROPS.items() if name != "oranges"}
    crop = random.choice(list(others), len(plots), p=np.divide([*others.values()], 84)).astype("O")
    eastward = np.where(rank < 0.25, -np.inf, x + random.normal(0, 3 * KM, len(x)))
    crop[np.argsort(-eastward)[: round(0.16 * 0.75 * len(plots))]] = "oranges"
    crop[rank < 0.25], crop[rank > 0.96] = "native vegetation", "urban"
    texture = fan(x, y) + 0.15 * patchy(random, 6 * KM)(x, y)
    table = {
        "crop": crop,
        "soil": np.array(["clay loam", "loam", "sandy loam"])[np.digitize(texture, [0.2, 0.6])],
        "district": district,
        "source": np.where(outside | (crop == "urban"), "groundwater", "mixed"),
    }
    return zip(pd.DataFrame(table).to_dict("records"), plots, strict=True)


def channels():
    along = np.linspace(0, 1, 40)
    for name, (end, start_y, end_y) in {
        "Tule River": (2, 31, 39),
        "Deer Creek": (9, 22, 15),
        "White River": (24, 9, 7),
    }.items():
        y = start_y + (end_y - start_y) * along + 0.6 * np.sin(14 * along)
        yield {"name": name}, shapely.LineString(np.c_[52 + (end - 52) * along, y] * KM)
    yield {"name": "Pixley ditch"}, shapely.LineString([(40 * KM, 25 * KM), (34 * KM, 25 * KM)])


def series():
    """Rain, pan evaporation and the surface water that comes in have the study's means."""
    wetness, month = np.repeat(WETNESS / np.mean(WETNESS), 12), MONTHS.month - 1

    def spread(mean, years, weights):
        return mean * years / years.mean() * weights[month] / weights.sum()

    flood, allotment = wetness**2.2, np.minimum(wetness, 1.15) ** 1.5
    river = spread(170, flood, RUNOFF)
    volumes = {
        "Tule River at the dam": river,
        "Tule River at its end": np.maximum(river - 110, 0),
        "Deer Creek": spread(30, flood, RUNOFF),
        "White River": spread(10, flood, RUNOFF),
        "canal": spread(575, allotment, DELIVERY),
    }
    columns = {
        "rain [mm/month]": spread(230, wetness, RAIN),
        "pan [mm/month]": spread(1630, wetness**-0.1, EVAPORATION),
        "land_use_factor": 0.86 * (1 + 0.2 * (np.arange(len(MONTHS)) // 12) / (len(WETNESS) - 1)),
    }
    columns |= {f"{name} [MCM/month]": volume for name, volume in volumes.items()}
    return pd.DataFrame(columns, MONTHS).round(3)


def survey():
    """The specific yield and the soil's conductivity, and the conductivity that is to be found.

    All three are higher on the fan, and each has patches of its own.
    """
    x, y = shapely.get_coordinates(shapely.centroid(squares(0, 0, WIDTH, LENGTH, 17, 15))).T
    sy, soil, truth = (patchy(random, 9 * KM)(x, y) for _ in range(3))
    table = {
        "x": x.round(),
        "y": y.round(),
        "sy": (0.05 + 0.1 * fan(x, y) + 0.012 * sy).clip(0.05, 0.15).round(3),
        "soil_ksat": (10 ** (-1 + fan(x, y) + 0.2 * soil)).round(3),
        "true_kh": (10 ** (0.4 + 0.8 * fan(x, y) + 0.3 * truth)).round(2),
    }
    return pd.DataFrame(table)


def measure():
    """Spring heads and the districts' storage in a run with the true conductivity, with noise."""
    truth = {"fields.conductivity": {"file": "survey.csv", "column": "true_kh"}}
    unmeasured = dict.fromkeys(("target", "observations.heads"))
    case = Case.load(HERE).with_changes(truth | unmeasured | {"report": False})
    with tempfile.TemporaryDirectory() as folder:
        results = case.run(folder)
        heads, budget = results.hydrographs, results.zone_budget
    heads = heads[(heads.date.dt.month == 4) & (heads.date.dt.year % 3 == 1)]
    heads["head"] = (heads["head"] + random.normal(0, 2, len(heads))).round(1)
    heads.to_csv(HERE / "heads.csv", index=False)
    storage = budget[(budget.component == "storage") & budget.zone.isin(DISTRICTS)]
    gain = (storage.outflow - storage.inflow).groupby(storage.zone).cumsum() / 1e6
    gain = (gain + random.normal(0, 20, len(gain))).round()
    table = pd.DataFrame({"name": storage.zone, "date": storage.end, "change [MCM]": gain})
    table[table.date.dt.month == 4].to_csv(HERE / "storage.csv", index=False)


def main():
    districts = [({"name": n}, shapely.box(*np.multiply(b, KM))) for n, b in DISTRICTS.items()]
    zones = [({"name": n}, box) for n, box in enumerate(squares(0, 0, WIDTH, LENGTH, 4, 3), 1)]
    maps = {"land": land(), "channels": channels(), "districts": districts, "squares": zones}
    for name, features in (maps | {"basin": [({}, shapely.box(0, 0, WIDTH, LENGTH))]}).items():
        write_features(HERE / f"{name}.geojson", features)
    series().to_csv(HERE / "series.csv", float_format="%g")
    survey().to_csv(HERE / "survey.csv", index=False)
    x, y = random.uniform([2 * KM, 2 * KM], [WIDTH - 2 * KM, LENGTH - 2 * KM], (60, 2)).round().T
    wells = pd.DataFrame({"name": [f"well {n}" for n in range(1, 61)], "x": x, "y": y})
    wells.to_csv(HERE / "wells.csv", index=False)
    measure()


if __name__ == "__main__":
    main()
