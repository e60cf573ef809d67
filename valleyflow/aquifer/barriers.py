"""Barriers, such as faults: lines across which the head jumps by resistance times Darcy flux.

The mesh need not follow a barrier. Each edge that crosses one conducts less, by the factor

    1 / (1 + K resistance / d)

where K is the conductivity across the barrier, and d the edge's extent at right angles to it. That
gives the exact heads for uniform flow straight across, on any mesh.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.case.schema import BarrierKeys
from valleyflow.case.values import CheckedValue, Rule, Sites
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, first_of_each, unique_rows
from valleyflow.common.errors import gather_all, gather_each, require_unique_names, under_key
from valleyflow.common.planar import as_lines, cross, norm, segments_of, simple_parts
from valleyflow.common.units import TIME
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement, pieces_within
from valleyflow.readers.features import LINE, POLYGON, Features

# Barriers are moved by this, times the size of the smallest element, so that no node lies on one.
_NUDGE = np.array([0.8415e-4, 0.5403e-4])
# A polygon that is drawn up to a barrier is taken to stay this far from it, in the same measure.
_MARGIN = 0.01
# An end that is within this share of an element's size from the outline is meant to reach it.
_NEAR_OUTLINE = 0.05


class Crossings(NamedTuple):
    """Where some links between nodes cross a barrier. A `link` may cross it more than once.

    `normal` is the barrier's unit normal, `extent` the link's length along that in the case's
    units, and `resistance` is shaped (crossings, layers).
    """

    link: Integers
    normal: Floats
    extent: Floats
    resistance: Floats


@dataclass(frozen=True)
class Barrier:
    """One [[barrier]]: its `segments`, the `feature` of each, and its resistance by layer index.

    `cut_elements` are those through which it passes.
    """

    name: str
    features: Features
    segments: Floats
    feature: Integers
    resistances: dict[int, CheckedValue]
    cut_elements: Integers

    def crossings(self, layers: Layers, ends: Floats) -> Crossings:
        """Return the crossings of links whose `ends` are shaped (links, 2, 2)."""
        link, segment = shapely.STRtree(as_lines(self.segments)).query(as_lines(ends), "intersects")
        start, end = ends[link].swapaxes(0, 1)
        origin, tip = self.segments[segment].swapaxes(0, 1)
        course = (tip - origin) / norm(tip - origin)[:, None]
        extent = cross(course, end - start)
        points = start + (cross(course, origin - start) / extent)[:, None] * (end - start)
        sites = Sites(points, self.features, self.feature[segment])
        resistance = np.zeros((len(link), len(layers)))
        for index, value in self.resistances.items() if len(link) else ():
            resistance[:, index] = value.fixed_at(sites)
        normal = course[:, ::-1] * [-1, 1]
        found = Crossings(link, normal, np.abs(extent) * layers.files.scale(), resistance)
        if not len(link):
            return found
        # Where lines are drawn on top of each other, the tightest counts.
        _, _, place = unique_rows(link, (norm(points - start) / norm(end - start)).round(5))
        counted = first_of_each(place, -resistance.sum(axis=1))
        return Crossings._make(each[counted] for each in found)

    def separates(self, one: Floats, other: Floats) -> Booleans:
        """Return whether the barrier crosses the line between each pair of points."""
        ties = as_lines(np.stack([one, other], axis=1))
        crossing, _ = shapely.STRtree(as_lines(self.segments)).query(ties, "intersects")
        return np.isin(np.arange(len(ties)), crossing)


def read_barriers(layers: Layers) -> list[Barrier]:
    """Read every [[barrier]]."""
    entries = layers.files.settings.barrier
    check = partial(require_unique_names, "barrier", [entry.name for entry in entries], "barrier")
    return gather_all(partial(gather_each, partial(_read, layers), entries), check)[0]


def on_own_side(basin: Basin, barriers: list[Barrier], placement: Placement) -> Placement:
    """Return a placement in which no site has a node that a barrier parts from its feature.

    Such a site would open a way round the barrier. It goes to the nearest node on its own side.
    """
    if not barriers:
        return placement
    mesh = basin.mesh()
    cut = np.concatenate([each.cut_elements for each in barriers])
    near = np.flatnonzero(np.isin(placement.node, mesh.triangles[cut]))
    if not len(near):
        return placement
    points = _just_inside(basin, placement, near)
    corners = mesh.triangles[basin.overlay().element_of(points)[0]]
    choices = np.column_stack([placement.node[near], corners])
    pairs = np.repeat(points, 4, axis=0), mesh.nodes[choices.ravel()]
    is_parted = np.any([each.separates(*pairs) for each in barriers], axis=0).reshape(-1, 4)
    distance = norm(pairs[1] - pairs[0]).reshape(-1, 4) * [0, 1, 1, 1]
    node = placement.node.copy()
    node[near] = choices[np.arange(len(near)), np.where(is_parted, np.inf, distance).argmin(axis=1)]
    return replace(placement, node=node)


def _just_inside(basin: Basin, placement: Placement, sites: Integers) -> Floats:
    """Return the point of each site's feature that is nearest to its node, and not on its edge."""
    nodes = basin.mesh().nodes[placement.node[sites]]
    if placement.dimension != POLYGON:
        own = placement.take(sites)
        return replace(own, sites=replace(own.sites, points=nodes)).on_courses().sites.points
    used, piece = np.unique(placement.piece[sites], return_inverse=True)
    cores = shapely.buffer(placement.pieces[used], -_MARGIN * np.sqrt(basin.mesh().areas.min()))
    cores = np.where(shapely.is_empty(cores), placement.pieces[used], cores)
    return shapely.get_coordinates(shapely.shortest_line(cores[piece], shapely.points(nodes)))[::2]


def warn_of_points_on_barriers(
    basin: Basin, barriers: list[Barrier], key: str, points: Floats, names: Objects
) -> None:
    """Warn of a well that shares in a node on the other side of a barrier."""
    if not barriers or not len(points):
        return
    shares = basin.overlay().interpolation(points).tocoo()
    point, node = (index[shares.data > 0.01] for index in shares.coords)
    for barrier in barriers:
        crossing = np.flatnonzero(barrier.separates(points[point], basin.mesh().nodes[node]))
        if len(crossing):
            basin.files.warn(
                f"{key}: '{names[point[crossing[0]]]}' is so near barrier.{barrier.name} that the "
                "mesh puts it on both sides. Refine the mesh at that point."
            )


def _read(layers: Layers, entry: BarrierKeys) -> Barrier:
    key = f"barrier.{entry.name}"
    with under_key(f"{key}.layers"):
        indices = layers.indices(entry.layers or list(range(1, len(layers) + 1)))

    def lines() -> Features:
        with under_key(f"{key}.geometry"):
            features = layers.files.features(entry.geometry).require(LINE)
            if shapely.is_empty(layers.basin.clip(features.geometry, LINE)).any():
                pieces_within(layers.basin, features, [], key)  # This reports those outside.
            return features

    def resistance(index: int) -> CheckedValue:
        rule = Rule(TIME, at_least=0)
        return layers.values.read(entry.resistance, f"{key}.resistance", rule, layers[index].scope)

    features, resistances = gather_all(lines, partial(gather_each, resistance, indices))
    parts, feature = simple_parts(features.geometry, LINE)
    segments, part = segments_of(parts)
    segments = _reaching_the_outline(layers.basin, segments)
    segments = segments + _NUDGE * np.sqrt(layers.basin.mesh().areas.min())
    by_layer = dict(zip(indices, resistances, strict=True))
    cut = layers.basin.overlay().elements_touching(as_lines(segments))
    return Barrier(entry.name, features, segments, feature[part], by_layer, cut)


def _reaching_the_outline(basin: Basin, segments: Floats) -> Floats:
    """Lengthen the ends that lie on the outline, since the mesh may bulge beyond it."""
    overlay = basin.overlay()
    ends = segments.reshape(-1, 2)
    size = np.sqrt(2 * overlay.mesh.areas[overlay.element_of(ends)[0]])
    on_outline = shapely.dwithin(
        overlay.domain.boundary, shapely.points(ends), _NEAR_OUTLINE * size
    )
    outward = ends - segments[:, ::-1].reshape(-1, 2)
    length = size * on_outline
    return (ends + outward * (length / norm(outward))[:, None]).reshape(segments.shape)
