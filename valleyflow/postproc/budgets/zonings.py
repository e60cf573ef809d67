"""The [[zones]] of a case. A zoning divides the plane into areas, whose layers are its zones."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.case.schema import ZoningKeys
from valleyflow.case.values import Sites
from valleyflow.case.values.columns import indices_of
from valleyflow.case.values.maps import ZoneValue
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import gather_all, gather_each, require_unique_names, under_key
from valleyflow.readers.features import POLYGON, Features
from valleyflow.readers.text import canonical

UNZONED = "unzoned"


@dataclass(frozen=True)
class Zoning:
    """Polygons with the same name are one area. The last of the areas' `names` is the remainder."""

    entry: ZoningKeys
    polygons: Features
    names: list[str]
    area_of_polygon: Integers

    def area_at(self, points: Floats, domain: shapely.Geometry) -> Integers:
        """Return the area that holds each point.

        Where the mesh bulges beyond the domain, it is in the area just inside the outline.
        """
        points = points.copy()
        outside = ~shapely.intersects_xy(domain, points)
        ties = shapely.shortest_line(domain, shapely.points(points[outside]))
        on_outline, beyond = shapely.get_coordinates(ties).reshape(-1, 2, 2).swapaxes(0, 1)
        points[outside] = on_outline + 0.01 * (on_outline - beyond)
        areas = ZoneValue(
            self.polygons, "", self.area_of_polygon.astype(float), len(self.names) - 1.0
        )
        return areas.at(Sites(points)).mean(0, 1).astype(int)

    @cached_property
    def merged(self) -> Objects:
        """Polygons whose outlines have all the borders, but few lines within one area.

        Those that overlap another area's are not merged, since their order counts.
        """
        shapes = self.polygons.geometry
        overlapping = self.meeting[:, ~shapely.touches(*shapes[self.meeting])]
        is_apart = ~np.isin(np.arange(len(shapes)), overlapping)
        by_area = pd.Series(shapes[is_apart]).groupby(self.area_of_polygon[is_apart])
        return np.append(shapes[~is_apart], [shapely.union_all(group) for _, group in by_area])

    @cached_property
    def meeting(self) -> Integers:
        """The pairs of polygons of different areas that touch or overlap, shaped (2, pairs)."""
        shapes = self.polygons.geometry
        a, b = pairs = shapely.STRtree(shapes).query(shapes, "intersects")
        return pairs[:, (a < b) & (self.area_of_polygon[a] != self.area_of_polygon[b])]

    def zones(self, layers: int) -> tuple[list[str], Integers]:
        """Return the names of the zones, and the zone of each area in each of the `layers`."""
        names = np.full((len(self.names), layers), UNZONED, object)
        for layer in self.entry.layers or range(1, layers + 1):
            suffix = f", layer {layer}" if self.entry.by_layer else ""
            names[:-1, layer - 1] = [name + suffix for name in self.names[:-1]]
        zones = [*(name for name in dict.fromkeys(names.ravel()) if name != UNZONED), UNZONED]
        return zones, pd.Index(zones).get_indexer(names.ravel()).reshape(names.shape)


def read_zonings(layers: Layers) -> list[Zoning]:
    """Read every entry of [[zones]]."""
    entries = layers.files.settings.zones
    check = partial(require_unique_names, "zones", [entry.name for entry in entries], "zoning")
    return gather_all(partial(gather_each, partial(_read, layers), entries), check)[0]


def _read(layers: Layers, entry: ZoningKeys) -> Zoning:
    key = f"zones.{entry.name}"
    with under_key(f"{key}.layers"):
        layers.indices(entry.layers or [1])
    with under_key(key):
        polygons = layers.files.features(entry.geometry).require(POLYGON)
        labels = polygons.names if entry.column is None else polygons.table.labels(entry.column)
    if unnamed := np.sum(labels == ""):
        layers.files.warn(f"{key}: {unnamed} polygons have no name, and are {UNZONED}.")
    zoning = make_zoning(entry, polygons, labels)
    if pair := _overlapping(zoning):
        layers.files.warn(
            f"{key}: '{pair[0]}' and '{pair[1]}' overlap. Their order decides: the later has "
            "that land. Trim them, if that is not meant."
        )
    return zoning


def make_zoning(entry: ZoningKeys, polygons: Features, labels: Objects) -> Zoning:
    """Return the zoning in which polygons with the same label are one area."""
    named = {canonical(name): name for name in pd.unique(labels)}
    names = [*(name for plain, name in named.items() if plain not in ("", UNZONED)), UNZONED]
    return Zoning(entry, polygons, names, indices_of(labels, names) % len(names))


def _overlapping(zoning: Zoning) -> list[str]:
    """Return the names of two areas that overlap, unless the later is drawn inside the other."""
    shapes = zoning.polygons.geometry
    area = zoning.area_of_polygon
    pairs = zoning.meeting
    common = shapely.area(shapely.intersection(*shapes[pairs]))
    earlier, later = common / shapely.area(shapes[pairs])
    is_inset = (later > 0.999) & (earlier < 0.999)
    pairs = pairs[:, (np.maximum(earlier, later) > 0.001) & ~is_inset]
    return [zoning.names[each] for each in area[pairs[:, :1].ravel()]]
