"""The ground for which sites stand, and its exact division between the cells of a raster.

The ground is first cut into triangles that each lie in one piece of a feature and in one element.
A site's weight in each bit of such a patch is the integral of its node's shape function.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case.values.sites import Fragments, Grid
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import Stage, once
from valleyflow.common.planar import cross, norm, simple_parts
from valleyflow.mesh.clipping import subdivide

_FRAGMENTS_AT_ONCE = 300_000
_FRAGMENTS_KEPT = 2_000_000
# The corners of the four quarters of a triangle, as pairs of its own corners to be averaged.
_QUARTERS = np.array(
    [
        [[0, 0], [0, 1], [0, 2]],
        [[0, 1], [1, 1], [1, 2]],
        [[0, 2], [1, 2], [2, 2]],
        [[0, 1], [1, 2], [0, 2]],
    ]
)


class Patches(NamedTuple):
    """Triangles of ground, each with a `measure`: an area, or the length that it stands for.

    Each serves k `sites`, shaped (patches, k), of which -1 means none. `corners` is shaped
    (patches, 3, 2 + k). It has x, y and the weight of each of those sites.
    """

    corners: Floats
    measure: Floats
    sites: Integers

    def take(self, rows: Integers | slice) -> "Patches":
        """Return some of the patches."""
        return Patches(self.corners[rows], self.measure[rows], self.sites[rows])

    def quartered(self, large: np.ndarray) -> "Patches":
        """Return the patches, with those that are marked as `large` cut into four."""
        small = self.take(~large)
        quarters = self.corners[large][:, _QUARTERS].mean(axis=3)
        return Patches(
            np.concatenate([small.corners, *quarters.swapaxes(0, 1)]),
            np.concatenate([small.measure, *[self.measure[large] / 4] * 4]),
            np.concatenate([small.sites, *[self.sites[large]] * 4]),
        )


@dataclass(frozen=True)
class PatchedGround:
    """The ground of `count` sites, of which only some `rows` may be wanted.

    `patches()` returns the triangles. `extent()` is what `widest` returns, worked out once.
    `kept`, if given, keeps the fragments for the last grid, unless they are very many.
    """

    patches: Callable[[], Patches]
    extent: Stage[tuple[Floats, float]]
    count: int
    rows: Integers | None = None
    kept: dict[bytes, list[Fragments]] | None = None

    def widest(self) -> tuple[Floats, float]:
        """Return a point in the widest element or parcel, and its width."""
        return self.extent()

    def fragments(self, grid: Grid) -> Iterator[Fragments]:
        """Yield the ground in batches, cut at the edges of the cells."""
        if self.kept is None or self.rows is not None:
            yield from self._cut(grid)
            return
        point, width = self.extent()
        probes = grid.cell_coordinates(point + width * np.array([[0, 0], [1, 0], [0, 1]]))
        key = np.append(probes, grid.shape).tobytes()
        if key in self.kept:
            yield from self.kept[key]
            return
        self.kept.clear()
        batches = []
        count = 0
        for batch in self._cut(grid):
            count += len(batch.site)
            if count <= _FRAGMENTS_KEPT:
                batches.append(batch)
            yield batch
        if count <= _FRAGMENTS_KEPT:
            self.kept[key] = batches

    def _cut(self, grid: Grid) -> Iterator[Fragments]:
        from valleyflow.mesh.cell_cutting import cut_triangles  # It loads Numba.

        patches, corners, low, high = _on_grid(self.patches(), grid)
        if self.rows is not None:
            row_of_site = np.zeros(self.count, int)
            row_of_site[self.rows] = np.arange(len(self.rows))
        cells = _cell_counts(low, high)
        _, starts = np.unique(np.cumsum(cells) // _FRAGMENTS_AT_ONCE, return_index=True)
        for batch in map(slice, starts, [*starts[1:], None]):
            carried, measure, sites = patches.take(batch)
            on_grid = corners[batch], carried, low[batch], high[batch]
            patch, share, centres = cut_triangles(*on_grid, cells[batch].sum())
            weights = self._weights(sites.take(patch, 0), centres[:, 2:], measure[patch] * share)
            site = sites.T.max(axis=0).astype(np.int32)[patch]
            points = centres[:, :2].copy()
            if self.rows is None:
                yield Fragments(points, site, weights)
            else:
                yield Fragments(points, row_of_site[site], weights.tocsr()[self.rows])

    def take(self, rows: Integers) -> "PatchedGround":
        """Return the ground of the sites with these indices."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def _weights(self, sites: Integers, shares: Floats, measure: Floats) -> sparse.csc_array:
        weights = np.where(sites < 0, 0, shares.clip(0)) * measure[:, None]
        starts = np.arange(0, sites.size + 1, sites.shape[1], dtype=np.int32)
        columns = weights.ravel(), sites.clip(0).ravel().astype(np.int32), starts
        matrix = sparse.csc_array(columns, (self.count, len(sites)))
        matrix.eliminate_zeros()
        return matrix


def ground_of_polygons(polygons: Objects) -> PatchedGround:
    """Return the ground of sites that each stand for one whole polygon."""

    def patches() -> Patches:
        corners, polygon = triangulate(polygons)
        with_weight = np.dstack([corners, np.ones((len(corners), 3))])
        return Patches(with_weight, triangle_areas(corners), polygon[:, None])

    return PatchedGround(patches, once(partial(widest, shapely.bounds(polygons))), len(polygons))


def widest(bounds: Floats) -> tuple[Floats, float]:
    """Return the centre and the width of the widest of some boxes, which are shaped (n, 4)."""
    widths = np.maximum(bounds[:, 2] - bounds[:, 0], bounds[:, 3] - bounds[:, 1])
    return bounds[np.argmax(widths)].reshape(2, 2).mean(axis=0), float(widths.max())


def triangulate(geometry: Objects) -> tuple[Floats, Integers]:
    """Return the corners of triangles that fill polygons, shaped (n, 3, 2), and their polygons."""
    parts, owner = subdivide(geometry)
    triangles, part = simple_parts(shapely.constrained_delaunay_triangles(parts), 2)
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], owner[part]


def triangle_areas(corners: Floats) -> Floats:
    """Return the areas of triangles, whose corners are shaped (n, 3, 2)."""
    return np.abs(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])) / 2


def ribbons(segments: Floats) -> tuple[Floats, Floats]:
    """Return two slivers of triangles for each segment, and the length for which each stands.

    A line that runs on the border of two cells thus takes half from each.
    """
    start, end = segments.swapaxes(0, 1)
    lengths = norm(end - start)
    aside = (end - start)[:, ::-1] * [1, -1] * (1e-6 * lengths.max() / lengths[:, None])
    left = np.stack([start + aside, end + aside, end - aside], axis=1)
    right = np.stack([start + aside, end - aside, start - aside], axis=1)
    return np.concatenate([left, right]), np.tile(lengths / 2, 2)


def _on_grid(patches: Patches, grid: Grid) -> tuple[Patches, Floats, Integers, Integers]:
    """Return patches that each fit in a batch, their corners in cells, and their range of cells.

    All the ground beyond one side of the grid counts as one more row or column.
    """
    points = patches.corners[:, :, :2].reshape(-1, 2)
    corners = np.nan_to_num(grid.cell_coordinates(points), nan=-1, posinf=-1, neginf=-1)
    corners = np.ascontiguousarray(corners).reshape(-1, 3, 2)
    a, b, c = corners.swapaxes(0, 1)
    low = np.floor(np.minimum(np.minimum(a, b), c).clip(-1, grid.shape)).astype(int)
    high = np.floor(np.maximum(np.maximum(a, b), c).clip(-1, grid.shape)).astype(int)
    large = _cell_counts(low, high) > _FRAGMENTS_AT_ONCE
    return (
        _on_grid(patches.quartered(large), grid) if large.any() else (patches, corners, low, high)
    )


def _cell_counts(low: Integers, high: Integers) -> Integers:
    return np.multiply(*(high - low + 1).T)
