"""The index of boxes, against Shapely's tree of the same boxes."""

import numpy as np
import pytest
import shapely

from valleyflow.mesh.box_index import BoxIndex


@pytest.mark.parametrize("count", [1, 8, 1003])
def test_it_finds_the_pairs_that_shapely_finds(count):
    random = np.random.default_rng(count)
    low = random.integers(0, 60, (count, 2)).astype(float)  # Whole numbers make boxes touch.
    high = low + random.integers(1, 9, (count, 2))
    points = shapely.points(random.integers(0, 70, (300, 2)))
    lines = shapely.linestrings(random.integers(0, 70, (40, 2, 2)))
    geometry = np.r_[points, lines, shapely.Polygon(), shapely.box(-5, -5, 99, 99)]
    expected = shapely.STRtree(shapely.box(*low.T, *high.T)).query(geometry)
    found = BoxIndex(low, high).query(geometry)
    assert sorted(zip(*found, strict=True)) == sorted(zip(*expected, strict=True))
