"""The boundaries and zones of a run as GeoJSON, for the report, the viewer and exports."""

from pathlib import Path

import pandas as pd

from valleyflow.postproc.budgets.zonings import Zoning
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.gis import write_geojson
from valleyflow.simulation.model import Model


def write_features(model: Model, zonings: list[Zoning], folder: Path) -> None:
    """Write the boundaries that have a geometry, as far as it is in the domain, and the zones."""
    crs = model.files.frame().code
    drawn = [boundary for boundary in model.boundaries if boundary.entry.geometry is not None]
    rows = [(each.name, each.entry.type, each.placement.geometry) for each in drawn]
    boundaries = pd.DataFrame(rows, columns=["boundary", "type", "geometry"])
    write_geojson(folder / layout.BOUNDARIES, boundaries, crs)
    zones = [
        (zoning.entry.name, zoning.names[area], polygon)
        for zoning in zonings
        for area, polygon in zip(zoning.area_of_polygon, zoning.polygons.geometry, strict=True)
    ]
    if zones:
        table = pd.DataFrame(zones, columns=["zoning", "zone", "geometry"])
        write_geojson(folder / layout.ZONES, table, crs)
