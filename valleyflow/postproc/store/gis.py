"""Features as GeoJSON among the results, and as layers of a GeoPackage."""

import json
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from valleyflow.common.planar import only

_MULTIPLE = ("MultiPoint", "MultiLineString", "MultiPolygon")


def write_geojson(path: Path, features: pd.DataFrame, crs: str | None) -> None:
    """`features` has a column `geometry`, in the system named `crs`."""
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
    """The features that `write_geojson` wrote, or none if there is no such file."""
    rows = json.loads(path.read_bytes())["features"] if path.exists() else []
    shapes = [shapely.from_geojson(json.dumps(row["geometry"])) for row in rows]
    return pd.DataFrame([row["properties"] for row in rows]).assign(
        geometry=pd.Series(shapes, dtype=object)
    )


def read_boundaries(path: Path, types: tuple[str, ...] = ("river", "wadi", "stream")) -> np.ndarray:
    """The geometry of the boundaries of some types, from boundaries.geojson."""
    features = read_geojson(path).reindex(columns=["type", "geometry"])
    return features["geometry"][features["type"].isin(types)].to_numpy(object)


def write_layer(
    path: Path, layer: str, features: pd.DataFrame, dimension: int, crs: str | None
) -> None:
    """Add a layer to a GeoPackage."""
    import pyogrio

    columns = features.drop(columns="geometry")
    data = [np.ascontiguousarray(column.to_numpy()) for _, column in columns.items()]
    shapes = only(features["geometry"].to_numpy(), dimension)
    kind = _MULTIPLE[dimension] + " Z" * bool(shapely.has_z(shapes).any())
    binary = shapely.to_wkb(shapes)
    binary[shapely.is_empty(shapes)] = None
    # pyogrio takes a "!" in a path for an archive's, and warns that a local plane has no CRS.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        work = Path(folder, path.name)
        if path.exists():
            shutil.move(path, work)
        pyogrio.raw.write(
            work, binary, data, list(columns), layer=layer, geometry_type=kind, crs=crs
        )
        shutil.move(work, path)
