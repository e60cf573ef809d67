"""Export the results of a run for a GIS, as a GeoPackage or a GeoTIFF."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError
from valleyflow.mesh.overlay import Overlay
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.folder import read_report
from valleyflow.postproc.store.geometry import path_numbers
from valleyflow.postproc.store.gis import read_geojson, write_layer
from valleyflow.postproc.store.snapshots import HeadSnapshot, HeadsReader
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.readers.features import LINE, POINT, POLYGON

_MAX_CELLS = 50_000_000


def write_geopackage(results: Path, out: Path, date: str | None) -> None:
    """Write results.gpkg, with the contours of head on a date or else at the end of the run.

    It also has a layer for any zones, contributing areas, endpoints and pathlines.
    """
    snapshot = HeadsReader(results / layout.HEADS).snapshot(date)
    layers = {
        "contours": (_head_contours(snapshot), LINE),
        "zones": (read_geojson(results / layout.ZONES), POLYGON),
        "contributing_areas": (read_geojson(results / layout.CONTRIBUTING_AREAS), POLYGON),
    }
    if (results / "pathlines.csv").exists():
        ends = read_result_table(results / "endpoints.csv")
        layers["endpoints"] = ends.assign(geometry=shapely.points(ends[["x", "y"]])), POINT
        layers["pathlines"] = _path_features(read_result_table(results / "pathlines.csv")), LINE
    for name, (features, dimension) in layers.items():
        if len(features) or name == "contours":
            write_layer(out / "results.gpkg", name, features, dimension, snapshot.crs)


def write_geotiff(results: Path, out: Path, date: str | None, cell_size: float | None) -> None:
    """Write heads.tif, with the heads on a date or else at the end of the run.

    Each layer has a band, which is NaN where the layer is dry or absent. `cell_size` is in the
    units of x and y. By default a cell is about as large as a typical element. A run with interbeds
    also gets subsidence.tif.
    """
    import rasterio

    reader = HeadsReader(results / layout.HEADS)
    snapshot = reader.snapshot(date)
    mesh = snapshot.mesh
    west, south, east, north = mesh.polygon.bounds
    size = float(f"{np.sqrt(2 * np.median(mesh.areas)):.1g}") if cell_size is None else cell_size
    if not size > 0 or (east - west) * (north - south) > _MAX_CELLS * size**2:
        raise InputError(f"a cell size of {size:g} is too small for this model. Give a larger one.")
    west = np.floor(west / size) * size
    north = np.ceil(north / size) * size
    x, y = np.meshgrid(
        np.arange(west, east, size) + size / 2, np.arange(north, south, -size) - size / 2
    )
    inside = shapely.intersects_xy(mesh.polygon, x, y)
    weights = Overlay(mesh, mesh.polygon).interpolation(np.column_stack([x[inside], y[inside]]))
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    grid = {"height": x.shape[0], "width": x.shape[1], "transform": transform, "crs": snapshot.crs}
    encoding = {"dtype": "float32", "compress": "deflate", "nodata": np.nan}

    def write(name: str, at_nodes: Floats, labels: list[str]) -> None:
        bands = np.full((len(labels), *x.shape), np.nan, "f4")
        bands[:, inside] = (weights @ at_nodes.T).T
        with rasterio.open(out / name, "w", count=len(labels), **grid, **encoding) as file:
            file.write(bands)
            file.descriptions = [f"{label} {snapshot.date}".strip() for label in labels]
            file.units = [read_report(results)["units"]["length"]] * len(labels)

    layers = [f"head layer {k + 1}" for k in range(len(snapshot.head))]
    write("heads.tif", np.where(snapshot.wet, snapshot.head, np.nan), layers)
    if reader.has_subsidence:
        write("subsidence.tif", reader.subsidence(reader.period_of(date))[None], ["subsidence"])


def _head_contours(snapshot: HeadSnapshot) -> pd.DataFrame:
    """Return a feature for each layer and level, leaving out the elements with a dry node."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    heads = snapshot.head[snapshot.wet] if snapshot.wet.any() else snapshot.head
    levels = MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(heads.min(), heads.max())
    x, y = snapshot.mesh.nodes.T
    axes = Figure().add_subplot()
    rows = []
    for layer, (head, wet) in enumerate(zip(snapshot.head, snapshot.wet, strict=True), 1):
        dry = ~wet[snapshot.mesh.triangles].all(axis=1)
        if dry.all():
            continue
        contours = axes.tricontour(Triangulation(x, y, snapshot.mesh.triangles, dry), head, levels)
        for level, pieces in zip(levels, contours.allsegs, strict=True):
            if lines := [piece for piece in pieces if len(piece) > 1]:
                rows.append((layer, level, snapshot.date, shapely.MultiLineString(lines)))
    return pd.DataFrame(rows, columns=["layer", "head", "date", "geometry"])


def _path_features(points: pd.DataFrame) -> pd.DataFrame:
    """Return one 3D line for each particle in pathlines.csv that moved, with its travel time."""
    path = path_numbers(points)
    moved = np.bincount(path)[path] > 1
    points = points[moved]
    path = np.unique(path[moved], return_inverse=True)[1]  # Shapely allows no gap in the numbers.
    ends = points.groupby(path)[["group", "name", "travel_time"]].last()
    lines = shapely.linestrings(points[["x", "y", "z"]], indices=path) if len(ends) else []
    return ends.assign(geometry=lines)
