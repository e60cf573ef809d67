"""Write and read the GeoJSON files among the results, and write layers of a GeoPackage."""

import json
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from valleyflow.common.planar import keep_dimension

_TYPE_BY_DIMENSION = ("MultiPoint", "MultiLineString", "MultiPolygon")


def write_geojson(path: Path, features: pd.DataFrame, crs: str | None) -> None:
    """Write a table as GeoJSON features.

    Its column `geometry` is in the coordinate system named `crs`. The others become properties.
    """
    rows = [
        {
            "type": "Feature",
            "geometry": json.loads(shapely.to_geojson(row.pop("geometry"))),
            "properties": row,
        }
        for row in features.to_dict("records")
    ]
    system = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", **system, "features": rows}))


def read_geojson(path: Path) -> pd.DataFrame:
    """Return the table that `write_geojson` wrote, or an empty one if there is no such file."""
    rows = json.loads(path.read_bytes())["features"] if path.exists() else []
    shapes = [shapely.from_geojson(json.dumps(row["geometry"])) for row in rows]
    properties = pd.DataFrame([row["properties"] for row in rows])
    return properties.assign(geometry=pd.Series(shapes, dtype=object))


def read_boundaries(path: Path, types: tuple[str, ...] = ("river", "wadi", "stream")) -> np.ndarray:
    """Return the Shapely geometries of the boundaries of some types, from boundaries.geojson."""
    features = read_geojson(path).reindex(columns=["type", "geometry"])
    return features["geometry"][features["type"].isin(types)].to_numpy(object)


def write_layer(
    path: Path, layer: str, features: pd.DataFrame, dimension: int, crs: str | None
) -> None:
    """Add a table with a column `geometry` to a GeoPackage as a layer, making the file if need be.

    Only the parts of that `dimension` are written: 0 for points, 1 for lines or 2 for polygons.
    """
    import pyogrio

    columns = features.drop(columns="geometry")
    data = [np.ascontiguousarray(column.to_numpy()) for _, column in columns.items()]
    shapes = keep_dimension(features["geometry"].to_numpy(), dimension)
    kind = _TYPE_BY_DIMENSION[dimension]
    if shapely.has_z(shapes).any():
        kind += " Z"
    wkb = shapely.to_wkb(shapes)
    wkb[shapely.is_empty(shapes)] = None
    # Write in a temporary folder, because pyogrio takes a path with a "!" to be in an archive.
    # It also warns that a local plane has no CRS.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        work = Path(folder, path.name)
        if path.exists():
            shutil.move(path, work)
        pyogrio.raw.write(work, wkb, data, list(columns), layer=layer, geometry_type=kind, crs=crs)
        shutil.move(work, path)
