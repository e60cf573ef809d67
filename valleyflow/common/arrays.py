"""Array types, and index arithmetic that several parts need."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]
Booleans = NDArray[np.bool_]
Objects = NDArray[np.object_]


def expand(counts: Integers) -> tuple[Integers, Integers]:
    """The group and the place within it of each item, for groups of the given sizes.

    Counts of (2, 3) give groups (0, 0, 1, 1, 1) and places (0, 1, 0, 1, 2).
    """
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def sum_by(group: Integers, values: Floats, size: int) -> Floats:
    """The sum of the values in each of `size` groups."""
    return np.bincount(group, values, size).astype(float, copy=False)


def first_of_each(group: Integers, rank: np.ndarray) -> Integers:
    """The index of the item of lowest rank in each group that occurs, in group order."""
    order = np.lexsort((rank, group))
    return order[np.unique(group[order], return_index=True)[1]]


def next_in_ring(ring: Integers) -> Integers:
    """The index of the following item, going round each run of equal numbers."""
    following = np.arange(1, len(ring) + 1)
    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    following[np.roll(starts, -1) - 1] = starts
    return following


def distinct(*keys: np.ndarray) -> tuple[list[np.ndarray], Integers, Integers]:
    """The distinct combinations of some arrays, where each first occurs, and each entry's."""
    rank = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = np.unique(key, return_inverse=True)[1]
        _, first, rank = np.unique(rank * (codes.max() + 1) + codes, True, True)
    return [key[first] for key in keys], first, rank
