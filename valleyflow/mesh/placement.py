"""Features laid on the mesh: which nodes they touch, and with how much length or area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.errors import InputError, once, quoted_list
from valleyflow.common.planar import as_complex, keep_dimension, regroup, simple_parts
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.cutting import MEASURES, cut_at_outlines, points_within
from valleyflow.mesh.footprint import Footprint
from valleyflow.mesh.ground import PatchedGround, Patches, widest
from valleyflow.mesh.overlay import Overlay
from valleyflow.readers.features import KINDS, LINE, POINT, Features


@dataclass(frozen=True, eq=False)
class Placement(Footprint):
    """The footprint of some features, with the `sites` at which their values are taken.

    Each site is its own entry.
    """

    sites: Sites

    @property
    def features(self) -> Features:
        """The features that were placed."""
        return self.sites.owning_features("name")[0]

    @property
    def feature(self) -> Integers:
        """The feature to which each site belongs."""
        return self.sites.owning_features("name")[1]

    @property
    def geometry(self) -> shapely.Geometry:
        """All the pieces as one geometry."""
        parts, _ = simple_parts(self.pieces, self.dimension)
        return regroup(parts, np.zeros(len(parts), int), 1, self.dimension)[0]

    def take(self, rows: Integers) -> "Placement":
        """Return the placement of some of the sites."""
        arrays = {name: getattr(self, name)[rows] for name in ("piece", "node", "measure")}
        return replace(self, **arrays, entry=np.arange(len(rows)), sites=self.sites.take(rows))

    def on_features(self) -> "Placement":
        """Return a copy whose values are taken on each piece, as near to the node as it comes."""
        return self._nearest_on(self.pieces[self.piece])

    def on_courses(self) -> "Placement":
        """Return the same as `on_features`, but lines that continue each other count as one.

        So it makes no difference where a line is cut into features.
        """
        if self.dimension != LINE:
            return self.on_features()
        course = _courses(self.pieces)
        parts, piece = simple_parts(self.pieces, LINE)
        courses = regroup(parts, course[piece], course.max() + 1, LINE)
        shapely.prepare(courses)
        return self._nearest_on(courses[course[self.piece]])

    def within_polygons(self, margin: float) -> "Placement":
        """Return a copy in which a node outside its piece takes its values a `margin` inside it."""
        cores = shapely.buffer(self.pieces, -margin)
        cores = np.where(shapely.is_empty(cores), shapely.point_on_surface(self.pieces), cores)
        nodes = shapely.points(self.sites.points)
        is_inside = shapely.dwithin(self.pieces[self.piece], nodes, 1e-3 * margin)
        return self._nearest_on(np.where(is_inside, nodes, cores[self.piece]))

    def _nearest_on(self, shapes: Objects) -> "Placement":
        ties = shapely.shortest_line(shapes, shapely.points(self.sites.points))
        return replace(self, sites=replace(self.sites, points=shapely.get_coordinates(ties)[::2]))

    def feature_measure(self) -> Floats:
        """Return, for each site, the count, length or area of its whole feature in the domain."""
        return sum_by(self.feature, self.measure, 0)[self.feature]


def place(basin: Basin, features: Features, zones: Sequence[Features], label: str) -> Placement:
    """Lay features on the mesh, cut at the outlines of `zones`. Warnings start with the `label`."""
    overlay = basin.overlay()
    dimension = features.dimension

    def lay() -> tuple[Objects, Integers, sparse.coo_array, Floats | None]:
        pieces, feature = pieces_within(basin, features, zones, label)
        probes = points_within(pieces, dimension) if zones else None
        return pieces, feature, overlay.shares(pieces, dimension).tocoo(), probes

    inputs = [basin.basis, features.geometry, [polygons.geometry for polygons in zones]]
    pieces, feature, shares, probes = basin.files.cache.get_or_build("placement", inputs, lay, 200)
    piece, node = shares.coords
    probes = None if probes is None else probes[piece]
    sites = Sites(overlay.mesh.nodes[node], features, feature[piece], probes)
    measure = shares.data * basin.files.scale() ** dimension
    placement = Placement(dimension, pieces, piece, node, measure, np.arange(len(node)), sites)
    if dimension == POINT:
        return placement
    extent = once(partial(_widest_element, overlay, node))
    kept = overlay.domain_fragments if len(pieces) == 1 and pieces[0] is overlay.domain else None
    ground = PatchedGround(partial(_patches, overlay, placement), extent, len(node), kept=kept)
    return replace(placement, sites=replace(sites, ground=ground))


def pieces_within(
    basin: Basin, features: Features, zones: Sequence[Features], label: str
) -> tuple[Objects, Integers]:
    """Return the pieces of features that lie in the domain and in one zone, and their features."""
    dimension = features.dimension
    pieces = basin.clip(features.geometry, dimension)
    inside = MEASURES[dimension](pieces)
    _report_outside(basin, features, inside, label)
    feature = np.flatnonzero(inside > 0)
    pieces = pieces[feature]
    for polygons in zones:
        pieces, whole = cut_at_outlines(pieces, dimension, polygons.geometry)
        feature = feature[whole]
    return pieces, feature


def overlap(basin: Basin, own: Footprint, other: Footprint) -> sparse.csr_array:
    """Return how much of each site of one placement lies on each site of another.

    The measure is that of the lower of their two dimensions, in the case's units.
    """
    dimension = min(own.dimension, other.dimension)
    mine, theirs = shapely.STRtree(other.pieces).query(own.pieces, "intersects")
    common = keep_dimension(shapely.intersection(own.pieces[mine], other.pieces[theirs]), dimension)
    shares = basin.overlay().shares(common, dimension).tocoo()
    pair, node = shares.coords
    rows = _site_at(own, mine[pair], node)
    columns = _site_at(other, theirs[pair], node)
    known = (rows >= 0) & (columns >= 0)
    measure = shares.data[known] * basin.files.scale() ** dimension
    shape = len(own.node), len(other.node)
    return sparse.csr_array((measure, (rows[known], columns[known])), shape)


def _patches(overlay: Overlay, placement: Placement) -> Patches:
    corners, measure, piece, nodes = overlay.patches(placement.pieces, placement.dimension)
    sites = _site_at(placement, np.repeat(piece, 3), nodes.ravel()).reshape(-1, 3)
    return Patches(corners, measure, sites)


def _widest_element(overlay: Overlay, nodes: Integers) -> tuple[Floats, float]:
    """Return the middle and the extent of the widest edge at any of some nodes."""
    mesh = overlay.mesh
    is_used = np.bincount(nodes, minlength=len(mesh.nodes)) > 0
    start, end = mesh.edges.T
    edges = np.flatnonzero(is_used[start] | is_used[end])
    ends = mesh.nodes.take(start[edges], axis=0), mesh.nodes.take(end[edges], axis=0)
    return widest(np.hstack([np.minimum(*ends), np.maximum(*ends)]))


def _courses(pieces: Objects) -> Integers:
    """Return a label for each line, which is shared by two that meet end to end with no third."""
    parts, piece = simple_parts(pieces, LINE)
    ends = shapely.get_coordinates(shapely.get_point(parts[:, None], [0, -1]).ravel())
    _, joint, count = np.unique(as_complex(ends), return_inverse=True, return_counts=True)
    joined = np.flatnonzero(count[joint] == 2)
    pairs = piece[joined[np.argsort(joint[joined])] // 2].reshape(-1, 2)
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(pieces), len(pieces)))
    return csgraph.connected_components(links, directed=False)[1]


def _site_at(placement: Footprint, piece: Integers, node: Integers) -> Integers:
    """Return the sites of some pieces at some nodes, or -1 where there is none."""
    shape = len(placement.pieces), max(placement.node.max(), node.max(initial=0)) + 1
    numbers = sparse.csr_array((placement.entry + 1, (placement.piece, placement.node)), shape)
    return numbers[piece, node] - 1 if len(piece) else np.empty(0, int)


def _report_outside(basin: Basin, features: Features, inside: Floats, label: str) -> None:
    dimension = features.dimension
    name = features.table.name
    if not inside.any():
        x, y = Sites.from_features(features).points[0]
        west, south, east, north = shapely.bounds(basin.domain())
        raise InputError(
            f"all the {KINDS[dimension]} of {name} lie outside the domain: the first is at "
            f"x = {x:.0f}, y = {y:.0f}, and the domain spans x = {west:.0f} to {east:.0f}, "
            f"y = {south:.0f} to {north:.0f}. Check the file's coordinate system."
        )
    if not inside.all():
        basin.files.warn(
            f"{label}: left out, for lying outside the domain: "
            f"{quoted_list(features.names[inside == 0], 10)} of {name}."
        )
    whole = MEASURES[dimension](features.geometry).sum()
    lost = whole - inside.sum()
    if dimension != POINT and lost > 1e-5 * whole:
        unit = basin.files.units().length + ("2" if dimension == 2 else "")
        basin.files.warn(
            f"{label}: {lost * basin.files.scale() ** dimension:,.0f} {unit} of {name} "
            f"({lost / whole:.1%}) lies outside the domain."
        )
