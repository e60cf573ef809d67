"""Write the invented geometry, well logs and deep water levels of cases/panoche, in metres."""

import numpy as np
import pandas as pd
import shapely
from common import CASES, patchy, squares, write_features

HERE, LENGTH = CASES / "panoche", 14_000.0
# The study's Table 1, from the west: km2, and recharge in million m3 a year. Last, the fall in
# the deep heads that it took for more pumping.
SUBAREAS = {
    "upslope": (36.0, 15.1, 0.4),
    "undrained": (33.5, 14.7, 0.6),
    "drained": (91.9, 25.8, 1.1),
}
EDGES = np.cumsum([0, *(area for area, *_ in SUBAREAS.values())]) * 1e6 / LENGTH
# The mean coarse share of each depth interval, in metres.
COARSE = {"0_12": 0.3, "12_21": 0.6, "21_30": 0.3}
random = np.random.default_rng(1994)


def subareas():
    for number, (name, (area, recharge, fall)) in enumerate(SUBAREAS.items()):
        about = {"name": name, "recharge": round(recharge / area, 4), "fall": fall}
        yield about, shapely.box(EDGES[number], 0, EDGES[number + 1], LENGTH)


def drainage_systems():
    """Laterals average 7,000 m to the km2, as the study's Table 7 implies."""
    fields = squares(EDGES[2], 0, EDGES[3], LENGTH, 5, 10)
    density = random.lognormal(0, 0.4, len(fields))
    for number, (field, share) in enumerate(zip(fields, density / density.mean(), strict=True), 1):
        about = {"name": f"system {number}", "laterals": round(7000 * share, -1)}
        yield about | {"northern_fan": int(field.centroid.y > LENGTH / 2)}, field


def wells():
    """Coarser up the fans. Deep heads are at drain depth on average, and fall away upslope."""
    x, y = random.uniform([0, 0], [EDGES[3], LENGTH], (160, 2)).T
    table = pd.DataFrame({"x": x.round(), "y": y.round()})
    for interval, mean in COARSE.items():
        share = mean + 0.2 * (0.5 - x / EDGES[3]) + 0.12 * patchy(random, 1500)(x, y)
        table[f"coarse_{interval}"] = share.clip(0.02, 0.95).round(2)
    depth = np.interp(x, EDGES, [9, 3, 2.2, 2.2]) + 0.4 * patchy(random, 2500)(x, y)
    return table.assign(deep_depth=depth.round(2))


def main():
    east, south = [(EDGES[3], 0), (EDGES[3], LENGTH)], [(0, 0), (EDGES[3], 0)]
    sides = [
        ({"flux": -0.7}, shapely.LineString(east)),
        ({"flux": 0.08}, shapely.LineString(south)),
    ]
    write_features(HERE / "subareas.geojson", subareas())
    write_features(HERE / "drains.geojson", drainage_systems())
    write_features(HERE / "sides.geojson", sides)
    wells().to_csv(HERE / "wells.csv", index=False)


if __name__ == "__main__":
    main()
