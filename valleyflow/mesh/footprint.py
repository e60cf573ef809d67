"""Where on the ground a flow acts, in more detail than the nodes can tell."""

from dataclasses import dataclass

from valleyflow.common.arrays import Floats, Integers, Objects


@dataclass(frozen=True, eq=False)
class Footprint:
    """Pieces of features, and each piece's share of each node that it touches.

    The `pieces` are Shapely points, lines or polygons (`dimension` 0, 1 or 2). A site is one piece
    at one node. For each site, `measure` is the count, length or area in the case's units, and
    `entry` is the index of the flow's entry to which the site contributes.
    """

    dimension: int
    pieces: Objects
    piece: Integers
    node: Integers
    measure: Floats
    entry: Integers
