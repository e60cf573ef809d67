"""The edge length aimed for at each place."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from valleyflow.common.arrays import Floats

# The area that one node takes up among equilateral triangles, in squared sizes.
NODE_AREA = 3**0.5 / 2
_QUADRANTS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


@dataclass(frozen=True)
class Source:
    """A feature that asks for a size, as points at most half that size apart."""

    size: float
    points: KDTree
    filled: shapely.Geometry | None = None


@dataclass(frozen=True)
class SizeField:
    """h(x) = min(largest, size + growth * distance to the feature), over all features."""

    largest: float
    growth: float
    sources: tuple[Source, ...] = ()

    def __call__(self, points: Floats) -> Floats:
        sizes = np.full(len(points), float(self.largest))
        for source in self.sources:
            reach = (self.largest - source.size) / self.growth + source.size
            distance = source.points.query(points, distance_upper_bound=reach)[0]
            # A line between its points is no farther from itself than at them.
            distance = np.sqrt(np.maximum(distance**2 - (source.size / 4) ** 2, 0))
            if source.filled is not None:
                distance[shapely.contains_xy(source.filled, points)] = 0
            sizes = np.minimum(sizes, source.size + self.growth * distance)
        return sizes

    def refined(self, geometry: object, size: float, fill: object = None) -> "SizeField":
        """The field with `size` on the geometry's points and lines, and within `fill`."""
        points = shapely.get_coordinates(shapely.segmentize(geometry, size / 2))
        if size >= self.largest or not len(points):
            return self
        shapely.prepare(fill)
        return replace(self, sources=(*self.sources, Source(size, KDTree(points), fill)))

    def refined_each(self, geometry: np.ndarray, sizes: Floats) -> "SizeField":
        """The field with a size for each geometry, rounded down so that few sources serve."""
        rounded = self.largest * 2 ** (np.floor(2 * np.log2(sizes / self.largest) + 1e-9) / 2)
        field = self
        for size in np.unique(rounded):
            field = field.refined(geometry[rounded == size], size)
        return field

    def samples(self, domain: shapely.Geometry) -> tuple[Floats, Floats]:
        """Points a few sizes apart all over a domain, and the nodes to expect round each."""
        shapely.prepare(domain)
        low, high = np.reshape(domain.bounds, (2, 2))
        centres, width = (low + high)[None] / 2, 1.02 * np.max(high - low)
        places, nodes = [], []
        while len(centres):
            across = width / self(centres)
            inside = shapely.intersects(
                domain, shapely.box(*(centres - width / 2).T, *(centres + width / 2).T)
            )
            coarse = inside & (across > 4)
            places.append(centres[~coarse])
            nodes.append((inside * across**2 / NODE_AREA)[~coarse])
            width /= 2
            centres = (centres[coarse, None] + _QUADRANTS * width / 2).reshape(-1, 2)
        return np.concatenate(places), np.concatenate(nodes)

    def background(self, vertices: Floats, samples: Floats) -> Floats:
        """Triangles with (x, y, size) at their corners, that cover the vertices' surroundings."""
        low, high = vertices.min(axis=0), vertices.max(axis=0)
        near = (np.abs(samples - (low + high) / 2) < (high - low) / 2 + 4 * self.largest).all(
            axis=1
        )
        frame = (low + high) / 2 + _QUADRANTS * (np.max(high - low) + 4 * self.largest)
        points = np.concatenate([samples[near], vertices, frame])
        return np.column_stack([points, self(points)])[Delaunay(points - low).simplices]
