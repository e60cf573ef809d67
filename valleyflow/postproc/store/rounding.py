"""How heads are rounded in heads.nc, so that a large file takes half the room or less."""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats

# Heads are allowed to go beyond the aquifer's highest or deepest level by this factor.
_MARGIN = 1.1
_NODES_AT_ONCE = 4096


class HeadStorage(NamedTuple):
    """Heads are stored as numbers of a `dtype`. If there is a `step`, they are multiples of it.

    Such multiples compress well. But compressing is slow, so single precision is the first choice.
    """

    dtype: type[np.floating]
    step: float = 0.0

    def by_layer(self, head: Floats) -> np.ndarray:
        """Return heads that are shaped (nodes, layers) as they are stored: a row for each layer."""
        layers = np.empty(head.shape[::-1], self.dtype)
        for first in range(0, len(head), _NODES_AT_ONCE):  # Pieces fit in the processor's cache.
            layers[:, first : first + _NODES_AT_ONCE] = head[first : first + _NODES_AT_ONCE].T
        return np.round(layers / self.step) * self.step if self.step else layers

    def keep_dry(self, stored: np.ndarray, head: Floats, bottom: Floats) -> None:
        """Lower the `stored` heads that rounding has lifted above the bottom of a dry cell."""
        lifted = np.flatnonzero((stored > bottom) & (head <= bottom))
        stored[lifted] -= self.step or np.abs(np.spacing(stored[lifted]))


def head_storage(greatest: float, rounding: float) -> HeadStorage:
    """Return the storage that keeps heads to within `rounding`, if levels reach to ±`greatest`."""
    if not rounding:
        return HeadStorage(np.float64)
    if np.spacing(np.float32(_MARGIN * greatest)) / 2 <= rounding:
        return HeadStorage(np.float32)
    return HeadStorage(np.float64, 2 ** np.floor(np.log2(rounding)))
