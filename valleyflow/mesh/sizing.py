"""The edge length aimed for at each place."""

from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from valleyflow.arrays import Floats, Integers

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
            distance = source.points.query(points, distance_upper_bound=reach, workers=-1)[0]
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

    def cells(self, domain: shapely.Geometry, fineness: float) -> tuple[Floats, Floats]:
        """Centres and widths of squares that cover a domain, each at most `fineness` sizes wide."""
        low, high = np.reshape(domain.bounds, (2, 2))
        centres, width = (low + high)[None] / 2, 1.02 * np.max(high - low)
        done = []
        while len(centres):
            coarse = width > fineness * self(centres)
            coarse[coarse] = shapely.intersects(
                domain,
                shapely.box(*(centres[coarse] - width / 2).T, *(centres[coarse] + width / 2).T),
            )
            done.append(np.column_stack([centres[~coarse], np.full((~coarse).sum(), width)]))
            width /= 2
            centres = (centres[coarse, None] + _QUADRANTS * width / 2).reshape(-1, 2)
        cells = np.concatenate(done)
        return cells[:, :2], cells[:, 2]

    def background(self, domain: shapely.Geometry, vertices: Floats) -> tuple[Floats, Integers]:
        """Points as (x, y, size) and triangles between them, for Gmsh to interpolate in."""
        shapely.prepare(domain)
        low, high = np.reshape(domain.bounds, (2, 2))
        frame = (low + high) / 2 + _QUADRANTS * np.max(high - low)
        points = np.concatenate([self.cells(domain, 4)[0], vertices, frame])
        triangles = Delaunay(points - low).simplices
        return np.column_stack([points, self(points)]), triangles
