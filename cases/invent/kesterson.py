"""Write the invented geometry of cases/kesterson, in feet."""

import numpy as np
import pandas as pd
import shapely
from common import CASES, squares, write_features

HERE, MILE = CASES / "kesterson", 5280.0
WIDTH, LENGTH = 10 * MILE, 12.4 * MILE
# The study's Table 4: the level of each pond from the south, in winter and in summer.
WINTER = [77.3, 77.4, 76.8, 76.4, 76.0, 76.0, 75.2, 75.5, 74.5, 74.9, 72.9, 72.9]
SUMMER = [76.6, 76.7, 75.5, 75.5, 75.1, 74.5, 73.7, 73.8, 73.0, 72.6, 71.2, 71.2]
# The miles from the west side at which each runs north, and its width.
SLOUGHS = {
    "Los Banos Creek": (1.2, 30),
    "Mud Slough": (3.5, 50),
    "Salt Slough": (6.0, 60),
    "San Joaquin River": (7.6, 150),
}
random = np.random.default_rng(1986)


def sloughs():
    y = np.linspace(0, LENGTH, 125)
    for number, (name, (mile, width)) in enumerate(SLOUGHS.items()):
        x = mile * MILE + 450 * np.sin(y / 1700 + number) + 350 * np.sin(y / 5200 + 2 * number)
        yield {"name": name, "width": width}, shapely.LineString(np.c_[x, y])


def canals():
    courses = {
        "Santa Fe Canal": [(2.9, 0), (2.2, 5), (2.0, 9)],
        "Fremont Canal": [(5.2, 0), (5.3, 3.5), (5.4, 4.5)],
        "San Luis Canal": [(4.5, 0), (4.3, 2), (4.3, 4.2)],
    }
    for name, miles in courses.items():
        line = shapely.LineString(np.array(miles) * MILE)
        yield {"name": name, "in_summer": int(name != "San Luis Canal")}, line


def ponds():
    """Twelve of 100 acres each, two abreast."""
    boxes = squares(20_000, 23_500, 23_000, 40_924, 2, 6)
    for number, (box, winter, summer) in enumerate(zip(boxes, WINTER, SUMMER, strict=True), 1):
        yield {"name": f"pond {number}", "winter": winter, "summer": summer}, box


def duck_ponds(taken):
    """18% of the land, wherever there is room."""
    plots = squares(0, 0, WIDTH, LENGTH, 20, 25)
    free = plots[~shapely.dwithin(plots, taken, 200)]
    chosen = shapely.union_all(random.choice(free, round(0.18 * len(plots)), replace=False))
    for number, pond in enumerate(shapely.get_parts(chosen.simplify(1)), 1):
        yield {"name": f"duck pond {number}"}, pond


def sides():
    """The flows are those of the study's Table 2."""
    corners = [(WIDTH, 0), (0, 0), (0, LENGTH), (WIDTH, LENGTH), (WIDTH, 0)]
    flows = {"south": 0.18, "west": 0.39, "north": -0.08, "east": 0.92}
    for number, (name, flow) in enumerate(flows.items()):
        yield {"name": name, "cfs": flow}, shapely.LineString(corners[number : number + 2])


def main():
    waters = {"sloughs": list(sloughs()), "canals": list(canals()), "ponds": list(ponds())}
    taken = shapely.union_all([shape for features in waters.values() for _, shape in features])
    maps = {"duck_ponds": duck_ponds(taken), "sides": sides()}
    maps["domain"] = [({}, shapely.box(0, 0, WIDTH, LENGTH))]
    for name, features in (waters | maps).items():
        write_features(HERE / f"{name}.geojson", features)
    wells = {"name": ["west of the ponds", "east of the ponds", "far east"], "y": 32_000}
    pd.DataFrame(wells | {"x": [19_400, 25_000, 46_000]}).to_csv(HERE / "wells.csv", index=False)


if __name__ == "__main__":
    main()
