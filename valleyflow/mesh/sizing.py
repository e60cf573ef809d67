"""The mesh size, which is the edge length to aim for, as a function of position."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from valleyflow.common.arrays import Floats

# The area that one node takes up among equilateral triangles, in squared sizes.
NODE_AREA = 3**0.5 / 2
_QUADRANTS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


@dataclass(frozen=True)
class SizeSource:
    """Features that ask for one mesh `size`.

    `points` samples them at most half that size apart. The size also holds throughout `area`.
    """

    size: float
    points: KDTree
    area: shapely.Geometry | None = None


@dataclass(frozen=True)
class SizeField:
    """The mesh size h(x) = min(largest, size + growth * distance to the source), over all sources.

    Lengths are in the units of x and y.
    """

    largest: float
    growth: float
    sources: tuple[SizeSource, ...] = ()

    def __call__(self, points: Floats) -> Floats:
        """Return the mesh size at points shaped (n, 2)."""
        sizes = np.full(len(points), float(self.largest))
        for source in self.sources:
            reach = (self.largest - source.size) / self.growth + source.size
            distance = source.points.query(points, distance_upper_bound=reach)[0]
            # A place on a line can be a quarter of the size from a sample, and must count as zero.
            distance = np.sqrt(np.maximum(distance**2 - (source.size / 4) ** 2, 0))
            if source.area is not None:
                distance[shapely.contains_xy(source.area, points)] = 0
            sizes = np.minimum(sizes, source.size + self.growth * distance)
        return sizes

    def refined(self, geometry: object, size: float, area: object = None) -> "SizeField":
        """Return the field with `size` on the geometry's points and lines, and within `area`."""
        points = shapely.get_coordinates(shapely.segmentize(geometry, size / 2))
        if size >= self.largest or not len(points):
            return self
        shapely.prepare(area)
        return replace(self, sources=(*self.sources, SizeSource(size, KDTree(points), area)))

    def refined_each(self, geometry: np.ndarray, sizes: Floats) -> "SizeField":
        """Return the field with a separate size for each geometry.

        Sizes are rounded down in steps of the square root of 2, so that few sources are needed.
        """
        rounded = self.largest * 2 ** (np.floor(2 * np.log2(sizes / self.largest) + 1e-9) / 2)
        field = self
        for size in np.unique(rounded):
            field = field.refined(geometry[rounded == size], size)
        return field

    def samples(self, domain: shapely.Geometry) -> tuple[Floats, Floats]:
        """Return points a few sizes apart all over a domain, and the nodes to expect round each.

        The points are the centres of the squares of a quadtree, which are divided until those that
        meet the domain are at most four mesh sizes across.
        """
        shapely.prepare(domain)
        low, high = np.reshape(domain.bounds, (2, 2))
        centres = (low + high)[None] / 2
        width = 1.02 * np.max(high - low)
        places = []
        nodes = []
        while len(centres):
            sizes_across = width / self(centres)
            squares = shapely.box(*(centres - width / 2).T, *(centres + width / 2).T)
            inside = shapely.intersects(domain, squares)
            coarse = inside & (sizes_across > 4)
            places.append(centres[~coarse])
            nodes.append((inside * sizes_across**2 / NODE_AREA)[~coarse])
            width /= 2
            centres = (centres[coarse, None] + _QUADRANTS * width / 2).reshape(-1, 2)
        return np.concatenate(places), np.concatenate(nodes)

    def background(self, vertices: Floats, samples: Floats) -> Floats:
        """Return Gmsh's background mesh: triangles that cover the vertices and their surroundings.

        The result is shaped (triangles, 3, 3), with x, y and the size at each corner.
        """
        low = vertices.min(axis=0)
        high = vertices.max(axis=0)
        centre = (low + high) / 2
        near = (np.abs(samples - centre) < (high - low) / 2 + 4 * self.largest).all(axis=1)
        frame = centre + _QUADRANTS * (np.max(high - low) + 4 * self.largest)
        points = np.concatenate([samples[near], vertices, frame])
        return np.column_stack([points, self(points)])[Delaunay(points - low).simplices]
