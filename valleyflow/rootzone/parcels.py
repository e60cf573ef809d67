"""The land cut to the domain, and what is amiss with its cover. This needs no mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case.scope import Context
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.errors import once, under_key
from valleyflow.mesh.placement import pieces_within, points_within
from valleyflow.readers.features import POLYGON, Features
from valleyflow.rootzone.land import Land

_NOTICEABLE = 1e-5


@dataclass(frozen=True)
class Parcels:
    """Pieces of the land's polygons. `on_nodes` gives the matrix of their areas at the nodes."""

    polygon: Integers
    sites: Sites
    area: Floats
    on_nodes: Callable[[], sparse.csr_array]


def cut_parcels(context: Context, land: Land, zones: Sequence[Features], fill: bool) -> Parcels:
    """Cut the land at the outlines of zones. With `fill`, bare land is like its nearest parcel."""
    with under_key("rootzone.land"):
        pieces, polygon = pieces_within(context, land.features, zones, "rootzone.land")
    on_nodes = once(partial(_on_nodes, context, pieces, fill))
    area = on_nodes().sum(axis=1) if fill else shapely.area(pieces) * context.files.scale() ** 2
    twice = _report_overlaps(context, land, pieces, polygon, area.sum())
    _report_bare_land(context, land, sum_by(polygon, area, len(land.features)), twice * (not fill))
    return Parcels(
        polygon, Sites(points_within(pieces, POLYGON), land.features, polygon), area, on_nodes
    )


def _on_nodes(context: Context, pieces: Objects, fill: bool) -> sparse.csr_array:
    overlay = context.meshed().overlay
    shares = overlay.shares(pieces, POLYGON)
    if fill:
        whole = overlay.shares(np.array([overlay.domain]), POLYGON).toarray()[0]
        bare = whole - shares.sum(axis=0)
        node = np.flatnonzero(bare > 1e-7 * whole)
        piece = shapely.STRtree(pieces).nearest(shapely.points(overlay.mesh.nodes[node]))
        shares = shares + sparse.csr_array((bare[node], (piece, node)), shares.shape)
    return shares * context.files.scale() ** 2


def _report_overlaps(
    context: Context, land: Land, pieces: Objects, polygon: Integers, total: float
) -> float:
    a, b = shapely.STRtree(pieces).query(pieces)
    bounds = shapely.bounds(pieces)
    common = np.minimum(bounds[a, 2:], bounds[b, 2:]) - np.maximum(bounds[a, :2], bounds[b, :2])
    a, b = np.compress((polygon[a] < polygon[b]) & (common > 0).all(axis=1), [a, b], axis=1)
    a, b = np.compress(~shapely.touches(pieces[a], pieces[b]), [a, b], axis=1)
    twice = shapely.area(shapely.intersection(pieces[a], pieces[b])) * context.files.scale() ** 2
    if twice.sum() > _NOTICEABLE * total:
        one, other = land.features.names[polygon[[a[twice.argmax()], b[twice.argmax()]]]]
        context.files.warn(
            f"rootzone.land: polygons overlap on {_spell(context, twice.sum())}, "
            f"which is counted twice. '{one}' and '{other}' overlap the most."
        )
    return float(twice.sum())


def _spell(context: Context, area: float) -> str:
    return f"{area:,.0f} {context.files.units().length}2"


def _report_bare_land(context: Context, land: Land, area: Floats, twice: float) -> None:
    domain = context.domain()
    whole = area.sum() - twice if domain is None else domain.area * context.files.scale() ** 2
    bare = whole + twice - min(area @ cover.sum(axis=1) for cover in land.covers.values())
    if bare > 10 * _NOTICEABLE * whole:
        context.files.warn(
            f"rootzone.land: {_spell(context, bare)} ({bare / whole:.1%} of the "
            "domain) has no land use, and gets no recharge or pumping from the root zone."
        )
