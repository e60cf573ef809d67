"""Cutting features at the outlines of zones."""

import numpy as np
import pytest
import shapely

from valleyflow.mesh.cutting import MEASURES, cut_at_outlines

# The first zone shares part of the valley's outline, and crosses it at two rounded points.
CORNERS = [
    (5904.50419985416, -1516.9028144786432),
    (0.0, -1213.5222515829146),
    (0.0, 1213.5222515829146),
    (5314.053779868745, 1516.9028144786432),
]
EAST = [(11809.00839970832, 1365.212533030779), (11809.00839970832, -1365.212533030779)]
BORDER = [(8106.108618936133, 1451.6941087761752), (6961.156619884398, -1489.7567751903805)]
FARM = [
    (7676.64807178479, 348.3840074851956),
    (7920.2405182214625, 974.1877245774008),
    (10511.311445573885, -452.4255183984251),
    (10190.239097195834, -1035.5697108102377),
]


@pytest.mark.parametrize("dimension", [1, 2])
def test_cutting_again_at_the_same_outlines_loses_and_doubles_nothing(dimension):
    """Floating-point overlay alone doubles a zone at about one in a hundred of these positions."""
    random = np.random.default_rng(0)
    for _ in range(500):
        scale, shift = random.uniform(0.5, 2), random.uniform(0, 100, 2)
        valley, *zones = (
            shapely.Polygon(np.array(ring) * scale + shift)
            for ring in (CORNERS + EAST, CORNERS + BORDER, FARM)
        )
        pieces = np.array([valley if dimension == 2 else valley.boundary])
        total = MEASURES[dimension](pieces).sum()
        for _ in range(2):
            pieces, _ = cut_at_outlines(pieces, dimension, np.array(zones))
        assert MEASURES[dimension](pieces).sum() == pytest.approx(total, rel=1e-6)
