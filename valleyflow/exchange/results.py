"""Results for ParaView, and for a GIS as a GeoPackage or a GeoTIFF."""

from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import shapely

from valleyflow.common.errors import InputError
from valleyflow.mesh.overlay import Overlay
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.block import Block, Blocks, path_lines, path_numbers, read_block
from valleyflow.postproc.store.folder import read_report
from valleyflow.postproc.store.gis import read_geojson, write_layer
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.readers.features import LINE, POINT, POLYGON

_MOST_CELLS = 50_000_000


def write_paraview(results: Path, folder: Path, date: str | None, _: float | None) -> None:
    """A file of wedges for each period, or for one date, and an index of their times in days."""
    path, index = results / layout.HEADS, ElementTree.Element("VTKFile", type="Collection")
    collection = ElementTree.SubElement(index, "Collection")
    for block in Blocks(path) if date is None else [read_block(path, date)]:
        file = f"heads_{block.period + 1:04}.vtu"
        block.wedges().save(folder / file)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(block.days), file=file)
    ElementTree.ElementTree(index).write(folder / "heads.pvd", xml_declaration=True)
    if (results / "pathlines.csv").exists():
        path_lines(read_result_table(results / "pathlines.csv")).save(folder / "pathlines.vtp")


def write_geopackage(results: Path, folder: Path, date: str | None, _: float | None) -> None:
    block = read_block(results / layout.HEADS, date)
    layers = {
        "contours": (_contours(block), LINE),
        "zones": (read_geojson(results / layout.ZONES), POLYGON),
        "contributing_areas": (read_geojson(results / layout.CONTRIBUTING_AREAS), POLYGON),
    }
    if (results / "pathlines.csv").exists():
        ends = read_result_table(results / "endpoints.csv")
        layers["endpoints"] = ends.assign(geometry=shapely.points(ends[["x", "y"]])), POINT
        layers["pathlines"] = _paths(read_result_table(results / "pathlines.csv")), LINE
    for name, (features, dimension) in layers.items():
        if len(features) or name == "contours":
            write_layer(folder / "results.gpkg", name, features, dimension, block.crs)


def write_geotiff(results: Path, folder: Path, date: str | None, cell_size: float | None) -> None:
    """Heads with a band for each layer, by default in cells as large as a typical element."""
    import rasterio

    block = read_block(results / layout.HEADS, date)
    mesh, (west, south, east, north) = block.mesh, block.mesh.polygon.bounds
    size = float(f"{np.sqrt(2 * np.median(mesh.areas)):.1g}") if cell_size is None else cell_size
    if not size > 0 or (east - west) * (north - south) > _MOST_CELLS * size**2:
        raise InputError(f"a cell size of {size:g} is too small for this model. Give a larger one.")
    west, north = np.floor(west / size) * size, np.ceil(north / size) * size
    x, y = np.meshgrid(
        np.arange(west, east, size) + size / 2, np.arange(north, south, -size) - size / 2
    )
    inside = shapely.intersects_xy(mesh.polygon, x, y)
    bands = np.full((len(block.head), *x.shape), np.nan, "f4")
    weights = Overlay(mesh, mesh.polygon).interpolation(np.column_stack([x[inside], y[inside]]))
    bands[:, inside] = (weights @ np.where(block.wet, block.head, np.nan).T).T
    grid = {
        "transform": rasterio.Affine(size, 0, west, 0, -size, north),
        "crs": block.crs,
        "nodata": np.nan,
    }
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        folder / "heads.tif", "w", dtype="float32", compress="deflate", **grid, **shape
    ) as file:
        file.write(bands)
        file.descriptions = [
            f"head layer {k} {block.date}".strip() for k in range(1, len(bands) + 1)
        ]
        file.units = [read_report(results)["units"]["length"]] * len(bands)


def _contours(block: Block) -> pd.DataFrame:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    heads = block.head[block.wet] if block.wet.any() else block.head
    levels = MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(heads.min(), heads.max())
    (x, y), axes, rows = block.mesh.nodes.T, Figure().add_subplot(), []
    for layer, (head, wet) in enumerate(zip(block.head, block.wet, strict=True), 1):
        if (dry := ~wet[block.mesh.triangles].all(axis=1)).all():
            continue
        triangles = Triangulation(x, y, block.mesh.triangles, dry)
        found = axes.tricontour(triangles, head, levels).allsegs
        for level, pieces in zip(levels, found, strict=True):
            if lines := [piece for piece in pieces if len(piece) > 1]:
                rows.append((layer, level, block.date, shapely.MultiLineString(lines)))
    return pd.DataFrame(rows, columns=["layer", "head", "date", "geometry"])


def _paths(points: pd.DataFrame) -> pd.DataFrame:
    """One line for each particle that moved."""
    number = path_numbers(points)
    moved = np.bincount(number)[number] > 1
    points, number = points[moved], np.unique(number[moved], return_inverse=True)[1]
    ends = points.groupby(number)[["group", "name", "travel_time"]].last()
    return ends.assign(
        geometry=shapely.linestrings(points[["x", "y", "z"]], indices=number) if len(ends) else []
    )


WRITERS: dict[str, Callable[[Path, Path, str | None, float | None], None]] = {
    "paraview": write_paraview,
    "geopackage": write_geopackage,
    "geotiff": write_geotiff,
}
