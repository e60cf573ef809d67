"""The land cut to the domain, with warnings of what is amiss with its cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.errors import Stage, once, under_key
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.cutting import points_within
from valleyflow.mesh.ground import ground_of_polygons
from valleyflow.mesh.placement import pieces_within
from valleyflow.readers.features import POLYGON, Features
from valleyflow.rootzone.land import Land

# Overlaps below this share of the whole area are taken for rounding.
_NOTICEABLE = 1e-5


@dataclass(frozen=True)
class Parcels:
    """The `pieces` of the land's polygons, each with its `polygon`, a site in it, and its `area`.

    `on_nodes()` returns their areas at the nodes, shaped (parcels, nodes). Only that needs a mesh.
    """

    pieces: Objects
    polygon: Integers
    sites: Sites
    area: Floats
    on_nodes: Stage[sparse.csr_array]


def cut_parcels(basin: Basin, land: Land, zones: Sequence[Features], fill: bool) -> Parcels:
    """Cut the land at the outlines of zones. With `fill`, bare land is like its nearest parcel."""
    with under_key("rootzone.land"):
        pieces, polygon = pieces_within(basin, land.features, zones, "rootzone.land")
    on_nodes = once(partial(_areas_on_nodes, basin, pieces, fill))
    area = on_nodes().sum(axis=1) if fill else shapely.area(pieces) * basin.files.scale() ** 2
    counted_twice = _warn_of_overlaps(basin, land, pieces, polygon, area.sum())
    area_of_polygon = sum_by(polygon, area, len(land.features))
    _warn_of_bare_land(basin, land, area_of_polygon, 0 if fill else counted_twice)
    sites = Sites(points_within(pieces, POLYGON), land.features, polygon)
    sites.ground = ground_of_polygons(pieces)
    return Parcels(pieces, polygon, sites, area, on_nodes)


def _areas_on_nodes(basin: Basin, pieces: Objects, fill: bool) -> sparse.csr_array:
    areas = basin.overlay().shares(pieces, POLYGON) * basin.files.scale() ** 2
    if not fill:
        return areas
    whole = basin.node_areas()
    bare = whole - areas.sum(axis=0)
    node = np.flatnonzero(bare > 1e-7 * whole)
    # Parcels that are equally near share the land, so that their order does not decide.
    point, piece = shapely.STRtree(pieces).query_nearest(shapely.points(basin.mesh().nodes[node]))
    shares = bare[node[point]] / np.bincount(point)[point]
    return areas + sparse.csr_array((shares, (piece, node[point])), areas.shape)


def _warn_of_overlaps(
    basin: Basin, land: Land, pieces: Objects, polygon: Integers, total: float
) -> float:
    """Return the area that is counted twice."""
    a, b = shapely.STRtree(pieces).query(pieces)
    bounds = shapely.bounds(pieces)
    common = np.minimum(bounds[a, 2:], bounds[b, 2:]) - np.maximum(bounds[a, :2], bounds[b, :2])
    a, b = np.compress((polygon[a] < polygon[b]) & (common > 0).all(axis=1), [a, b], axis=1)
    a, b = np.compress(~shapely.touches(pieces[a], pieces[b]), [a, b], axis=1)
    twice = shapely.area(shapely.intersection(pieces[a], pieces[b])) * basin.files.scale() ** 2
    if twice.sum() > _NOTICEABLE * total:
        one, other = land.features.names[polygon[[a[twice.argmax()], b[twice.argmax()]]]]
        basin.files.warn(
            f"rootzone.land: polygons overlap on {_with_unit(basin, twice.sum())}, "
            f"which is counted twice. '{one}' and '{other}' overlap the most."
        )
    return float(twice.sum())


def _warn_of_bare_land(basin: Basin, land: Land, area: Floats, twice: float) -> None:
    domain = basin.domain()
    whole = area.sum() - twice if domain is None else domain.area * basin.files.scale() ** 2
    bare = whole + twice - min(area @ cover.sum(axis=1) for cover in land.covers.values())
    if bare > 10 * _NOTICEABLE * whole:
        basin.files.warn(
            f"rootzone.land: {_with_unit(basin, bare)} ({bare / whole:.1%} of the "
            "domain) has no land use, and gets no recharge or pumping from the root zone."
        )


def _with_unit(basin: Basin, area: float) -> str:
    return f"{area:,.0f} {basin.files.units().length}2"
