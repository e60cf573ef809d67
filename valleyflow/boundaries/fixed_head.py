"""type = "fixed_head": a head that is held, whatever flow that takes."""

from typing import ClassVar, Literal

import numpy as np

from valleyflow.boundaries.base import ELEVATION, BoundaryType, Extent, Fields, Means, Rules
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import derive
from valleyflow.common.arrays import Integers
from valleyflow.fem.terms import CellTerm, HeldHead
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement


class FixedHead(BoundaryType):
    """Q is whatever holds the head at `head`, in each of the listed layers."""

    holds_nodes: ClassVar[bool] = True

    type: Literal["fixed_head"]
    head: AnyValue = None

    def rules(self, dimension: int) -> Rules:
        """Read the head."""
        return {"head": ELEVATION}

    def adjust(self, placement: Placement, basin: Basin) -> Placement:
        """Keep only the nodes that lie within the features or are nearest to them."""
        held = basin.overlay().nodes_on(placement.pieces, placement.dimension)
        return placement.take(np.flatnonzero(held[placement.piece, placement.node]))

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Add a field that is 1 while a node is held, and 0 while it is excluded."""
        return values | {"acting": derive(np.sign, extent.measure)}

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Hold the nodes that are not excluded for most of the step."""
        head = np.where(mean["acting"] > 0.5, mean["head"], np.nan)
        return [HeldHead(cells, np.broadcast_to(head, cells.shape))]
