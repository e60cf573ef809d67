"""A spatial index of very many boxes, which takes little memory and little time to make."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from valleyflow.common.arrays import Floats, Integers, Objects

_GROUP = 8


class BoxIndex:
    """Boxes with the corners `low` and `high`, which are shaped (boxes, 2).

    Shapely's tree needs an object of some 200 bytes for each entry. So it holds only groups of
    neighbouring boxes, and NumPy tries the boxes within each group.
    """

    def __init__(self, low: Floats, high: Floats) -> None:
        order = KDTree(low + high, _GROUP, balanced_tree=False, compact_nodes=False).indices
        padding = -len(order) % _GROUP
        self._members = np.append(order, np.full(padding, -1)).reshape(-1, _GROUP)
        bounds = np.vstack([np.hstack([low, high]), np.full(4, np.nan)]).T
        self._bounds = west, south, east, north = [side[self._members] for side in bounds]
        lows = (np.fmin.reduce(side, axis=1) for side in (west, south))
        highs = (np.fmax.reduce(side, axis=1) for side in (east, north))
        self._groups = shapely.STRtree(shapely.box(*lows, *highs))

    def query(self, geometry: Objects) -> tuple[Integers, Integers]:
        """Return the pairs of a geometry and a box that its bounding box meets, by geometry."""
        owner, group = self._groups.query(geometry)
        own = shapely.bounds(geometry)[owner].T[:, :, None]
        west, south, east, north = self._bounds
        meets = west[group] <= own[2]
        meets &= south[group] <= own[3]
        meets &= east[group] >= own[0]
        meets &= north[group] >= own[1]
        pair, member = np.nonzero(meets)
        return owner[pair], self._members[group[pair], member]
