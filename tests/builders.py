"""Small cases made in a folder, for tests."""

import json
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import rasterio
import shapely

from valleyflow import Case

REFERENCE = Path(__file__).parent / "reference"


def write_features(path, geometries, crs=None, **columns):
    geometries = np.atleast_1d(geometries)
    features = [
        {
            "type": "Feature",
            "properties": {name: values[index] for name, values in columns.items()},
            "geometry": json.loads(shapely.to_geojson(geometry)),
        }
        for index, geometry in enumerate(geometries)
    ]
    system = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", **system, "features": features}))
    return path.name


def write_raster(path, cells, west, north, cell, crs=None, nodata=None):
    cells = np.asarray(cells, float)
    shape = {"height": cells.shape[0], "width": cells.shape[1], "count": 1, "dtype": "float64"}
    transform = rasterio.Affine(cell, 0, west, 0, -cell, north)
    with rasterio.open(path, "w", crs=crs, transform=transform, nodata=nodata, **shape) as raster:
        raster.write(cells, 1)
    return path.name


def line(*points):
    return shapely.LineString(points)


class Site:
    """A case on a local plane. It starts as one steady layer of 1000 by 400, with T = 100."""

    def __init__(self, folder):
        self.folder = folder
        self.count = 0
        self.settings = {
            "crs": "local",
            "report": False,
            "mesh": {"domain": self.shapes(shapely.box(0, 0, 1000, 400)), "size": 50},
            "aquifer": {"top": 20},
            "layer": [{"thickness": 20, "kh": 5}],
            "boundary": [],
        }
        self.west = self.shapes(line((0, 0), (0, 400)))
        self.east = self.shapes(line((1000, 0), (1000, 400)))

    def shapes(self, geometries, **columns):
        self.count += 1
        return write_features(self.folder / f"shapes{self.count}.geojson", geometries, **columns)

    def table(self, text):
        self.count += 1
        path = self.folder / f"table{self.count}.csv"
        path.write_text("\n".join(row.strip() for row in text.strip().splitlines()) + "\n", "utf-8")
        return path.name

    def add(self, name, kind, **keys):
        self.settings["boundary"].append({"name": name, "type": kind, **keys})

    def plant(self, east_edges, **columns):
        """Fields side by side from the west, by default all on soil s in district d."""
        fields = shapely.box([0, *east_edges[:-1]], 0, east_edges, 400)
        columns = {"soil": ["s"] * len(fields), "district": ["d"] * len(fields)} | columns
        self.settings["rootzone"]["land"] = self.shapes(fields, **columns)

    def observe(self, points, layer=1):
        layers = np.broadcast_to(layer, len(points))
        rows = [
            f"o{n},{x},{y},{k}" for n, ((x, y), k) in enumerate(zip(points, layers, strict=True))
        ]
        self.settings["observations"] = {"wells": self.table("\n".join(["name,x,y,layer", *rows]))}

    def transient(self, start, end, period, head, storativity=0.1, **keys):
        self.settings["time"] = {"start": start, "end": end, "period": period, **keys}
        self.settings["aquifer"]["initial_head"] = head
        for layer in self.settings["layer"]:
            layer.setdefault("storativity", storativity)

    def case(self, changes=None):
        return Case(self.settings, self.folder).with_changes(changes or {})

    def run(self, changes=None):
        results = self.case(changes).run()
        assert worst_imbalance(results) < 1e-5
        assert not any("report.html" in warning for warning in results.report["warnings"])
        return results


def heads(results):
    """The observed heads, with a row for each period."""
    table = results.hydrographs
    return table["head"].to_numpy().reshape(-1, table["name"].nunique())


def net(results, component):
    """A component's net inflow in each period."""
    rows = results.budget[results.budget.component == component]
    return (rows.inflow - rows.outflow).to_numpy()


def node_heads(results, layer=1):
    with results.heads as data:
        return data.node_x.values, data.node_y.values, data[f"head_layer_{layer}"].values[-1]


def worst_imbalance(results):
    sums = (
        pd.read_csv(results.folder / "budget.csv")
        .groupby("end", dropna=False)[["inflow", "outflow"]]
        .sum()
    )
    return ((sums.inflow - sums.outflow).abs() / sums.max(axis=1).clip(lower=1e-6)).max()


def grid_mesh(site, columns):
    """A mesh file of right triangles, whose size can be halved exactly."""
    x, y = np.meshgrid(np.linspace(0, 1000, columns + 1), np.linspace(0, 400, columns // 2 + 1))
    corner = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
    up = columns + 1
    triangles = np.vstack([corner + np.array([0, 1, up + 1]), corner + np.array([0, up + 1, up])])
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    meshio.write_points_cells(site.folder / "grid.vtu", points, [("triangle", triangles)])
    return {"file": "grid.vtu"}
