"""What the scripts that invent the example cases share. Each script has a fixed seed."""

import json
from pathlib import Path

import numpy as np
import shapely
from shapely.geometry import mapping

CASES = Path(__file__).parents[1]


def write_features(path, features, origin=(0, 0), crs=None):
    """Pairs of attributes and a geometry, as GeoJSON with one feature to a line."""

    def placed(geometry):
        return mapping(shapely.transform(geometry, lambda points: (points + origin).round()))

    rows = [{"type": "Feature", "properties": p, "geometry": placed(g)} for p, g in features]
    body = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    system = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    head = json.dumps({"type": "FeatureCollection", **system})[:-1]
    path.write_text(f'{head}, "features": [\n{body}\n]}}\n', "utf-8", newline="\n")


def squares(west, south, east, north, columns, rows):
    """A rectangle cut into boxes."""
    x, y = np.meshgrid(np.linspace(west, east, columns + 1), np.linspace(south, north, rows + 1))
    return shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel()


def patchy(random, length):
    """A smooth random function of x and y, of unit variance, with patches about so long."""
    waves, phases = random.normal(0, 1.5 / length, (2, 40)), random.uniform(0, 2 * np.pi, 40)
    return lambda x, y: np.cos(np.stack([x, y], axis=-1) @ waves + phases).sum(axis=-1) / 20**0.5
