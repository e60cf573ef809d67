"""Features laid on the mesh: which nodes they touch, and with how much length or area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case.scope import Context
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.errors import InputError, quoted_list
from valleyflow.common.planar import only, regroup, simple_parts
from valleyflow.readers.features import KINDS, LINE, POINT, POLYGON, Features

MEASURES = (shapely.get_num_coordinates, shapely.length, shapely.area)


@dataclass(frozen=True)
class Placement:
    """One site for each node and piece of a feature. `measure` is in the case's units."""

    dimension: int
    pieces: Objects
    piece: Integers
    node: Integers
    measure: Floats
    sites: Sites

    @property
    def geometry(self) -> shapely.Geometry:
        """All the pieces as one."""
        parts = simple_parts(self.pieces, self.dimension)[0]
        return regroup(parts, np.zeros(len(parts), int), 1, self.dimension)[0]

    def take(self, rows: Integers) -> "Placement":
        arrays = {name: getattr(self, name)[rows] for name in ("piece", "node", "measure")}
        return replace(self, **arrays, sites=self.sites.take(rows))

    def on_features(self) -> "Placement":
        """With values taken at the point of each piece that is nearest to its node."""
        ties = shapely.shortest_line(self.pieces[self.piece], shapely.points(self.sites.points))
        points = shapely.get_coordinates(ties)[::2]
        return replace(self, sites=replace(self.sites, points=points, _known={}))

    def feature_measure(self) -> Floats:
        """For each site, the measure of its whole feature within the domain."""
        assert self.sites.feature is not None
        return sum_by(self.sites.feature, self.measure, 0)[self.sites.feature]

    def site_at(self, piece: Integers, node: Integers) -> Integers:
        """The sites of some pieces at some nodes, or -1."""
        shape = len(self.pieces), max(self.node.max(), node.max(initial=0)) + 1
        numbers = sparse.csr_array((np.arange(len(self.node)) + 1, (self.piece, self.node)), shape)
        return numbers[piece, node] - 1 if len(piece) else np.empty(0, int)


def whole_domain(context: Context) -> Features:
    return Features.named(np.array([context.meshed().overlay.domain]), "")


def place(context: Context, features: Features, zones: Sequence[Features], label: str) -> Placement:
    """Lay features on the mesh, cut at the outlines of `zones`. Warns of what lies outside."""
    overlay, dimension = context.meshed().overlay, features.dimension

    def lay() -> tuple[Objects, Integers, sparse.coo_array, Floats | None]:
        pieces, feature = pieces_within(context, features, zones, label)
        probes = points_within(pieces, dimension) if zones else None
        return pieces, feature, overlay.shares(pieces, dimension).tocoo(), probes

    about = [context.basis, features.geometry, [polygons.geometry for polygons in zones]]
    pieces, feature, shares, probes = context.files.cache.recall("placement", about, lay, 200)
    piece, node = shares.coords
    sites = Sites(
        overlay.mesh.nodes[node],
        features,
        feature[piece],
        None if probes is None else probes[piece],
    )
    measure = shares.data * context.files.scale() ** dimension
    return Placement(dimension, pieces, piece, node, measure, sites)


def pieces_within(
    context: Context, features: Features, zones: Sequence[Features], label: str
) -> tuple[Objects, Integers]:
    """The pieces of features that lie in the domain and in one zone each, and their features."""
    dimension = features.dimension
    pieces = context.clip(features.geometry, dimension)
    _report_outside(context, features, MEASURES[dimension](pieces), label)
    feature = np.flatnonzero(MEASURES[dimension](pieces) > 0)
    pieces = pieces[feature]
    for polygons in zones:
        pieces, whole = _cut(pieces, dimension, polygons.geometry)
        feature = feature[whole]
    return pieces, feature


def _report_outside(context: Context, features: Features, inside: Floats, label: str) -> None:
    dimension, name = features.dimension, features.table.name
    whole = MEASURES[dimension](features.geometry)
    if not inside.any():
        x, y = Sites.of(features).points[0]
        west, south, east, north = shapely.bounds(context.domain())
        raise InputError(
            f"all the {KINDS[dimension]} of {name} lie outside the domain: the first is at "
            f"x = {x:.0f}, y = {y:.0f}, and the domain spans x = {west:.0f} to {east:.0f}, "
            f"y = {south:.0f} to {north:.0f}. Check the file's coordinate system."
        )
    if (gone := inside == 0).any():
        context.files.warn(
            f"{label}: left out, for lying outside the domain: "
            f"{quoted_list(features.names[gone], 10)} of {name}."
        )
    if dimension != POINT and (lost := whole.sum() - inside.sum()) > 1e-5 * whole.sum():
        unit = context.files.units().length + "2" * (dimension - 1)
        context.files.warn(
            f"{label}: {lost * context.files.scale() ** dimension:,.0f} {unit} of {name} "
            f"({lost / whole.sum():.1%}) lies outside the domain."
        )


def _cut(pieces: Objects, dimension: int, zones: Objects) -> tuple[Objects, Integers]:
    """Pieces cut at the outlines of zones, and the piece that each came from."""
    outlines = shapely.union_all(shapely.boundary(zones))
    whole = np.arange(len(pieces))
    if dimension == POLYGON:
        cells = shapely.get_parts(shapely.polygonize([outlines]))
        owner, cell = shapely.STRtree(cells).query(pieces, "intersects")
        inside = shapely.intersection(pieces[owner], cells[cell])
        cut = np.append(inside, shapely.difference(pieces, shapely.union_all(cells)))
    else:
        # The difference of two lines comes in parts that end where they cross.
        cut = np.append(
            shapely.intersection(pieces, outlines), shapely.difference(pieces, outlines)
        )
        owner = whole
    parts, part_of = simple_parts(cut, dimension)
    return parts, np.append(owner, whole)[part_of]


def points_within(pieces: Objects, dimension: int) -> Floats:
    """A point in each piece, and not on its edge or at its end."""
    if dimension == LINE:
        return shapely.get_coordinates(shapely.line_interpolate_point(pieces, 0.5, normalized=True))
    return shapely.get_coordinates(shapely.point_on_surface(pieces))


def overlap(context: Context, own: Placement, other: Placement) -> sparse.csr_array:
    """How much of each site of one placement lies on each site of another.

    The measure is that of the lower of their dimensions.
    """
    dimension = min(own.dimension, other.dimension)
    mine, theirs = shapely.STRtree(other.pieces).query(own.pieces, "intersects")
    common = only(shapely.intersection(own.pieces[mine], other.pieces[theirs]), dimension)
    shares = context.meshed().overlay.shares(common, dimension).tocoo()
    pair, node = shares.coords
    rows, columns = own.site_at(mine[pair], node), other.site_at(theirs[pair], node)
    known = (rows >= 0) & (columns >= 0)
    measure = shares.data[known] * context.files.scale() ** dimension
    return sparse.csr_array(
        (measure, (rows[known], columns[known])), (len(own.node), len(other.node))
    )
