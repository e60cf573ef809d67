"""Names for array types, and operations on groups of array items that need no Python loop."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]
Booleans = NDArray[np.bool_]
Objects = NDArray[np.object_]


def group_positions(counts: Integers) -> tuple[Integers, Integers]:
    """Return each item's group and its position in that group, for groups of the given sizes.

    Counts of (2, 3) give groups (0, 0, 1, 1, 1) and positions (0, 1, 0, 1, 2).
    """
    group = np.repeat(np.arange(len(counts)), counts)
    group_starts = np.cumsum(counts) - counts
    return group, np.arange(len(group)) - group_starts[group]


def sum_by(group: Integers, values: Floats, size: int) -> Floats:
    """Return the sum of the values in each of `size` groups, given the group of each value."""
    return np.bincount(group, values, size).astype(float, copy=False)


def first_of_each(group: Integers, rank: np.ndarray) -> Integers:
    """Return the index of the lowest-ranked item of each group that has items, in group order."""
    order = np.lexsort((rank, group))
    _, group_starts = np.unique(group[order], return_index=True)
    return order[group_starts]


def next_in_ring(ring: Integers) -> Integers:
    """Return the index of each item's successor, where the last of a ring leads to its first.

    `ring` gives the ring of each item, such as the polygon of each vertex, and the items of a ring
    must be adjacent. Rings of (0, 0, 0, 1, 1) give (1, 2, 0, 4, 3).
    """
    successor = np.arange(1, len(ring) + 1)
    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    ends = np.roll(starts, -1) - 1
    successor[ends] = starts
    return successor


def unique_rows(*keys: np.ndarray) -> tuple[list[np.ndarray], Integers, Integers]:
    """Find the distinct rows of a table whose columns are `keys`, in sorted order.

    Return three things: the columns of the distinct rows, the index at which each distinct row
    first occurs, and for every original row the number of the distinct row that equals it.
    """
    inverse = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        _, codes = np.unique(key, return_inverse=True)
        combined = inverse * (codes.max() + 1) + codes
        _, first, inverse = np.unique(combined, return_index=True, return_inverse=True)
    return [key[first] for key in keys], first, inverse
