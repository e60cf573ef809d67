"""What the 3D view shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.block import Block, Blocks

# The title and the colours of each.
QUANTITIES = {
    "head": ("Head", "viridis"),
    "drawdown": ("Drawdown", "PiYG_r"),
    "depth": ("Depth to water", "cividis"),
}


@dataclass(frozen=True)
class View:
    """The options of `valleyflow view`."""

    date: str | None = None
    show: str = "head"
    layer: int = 1
    exaggeration: float | None = None
    section: tuple[float, ...] | None = None
    edges: bool = False
    paths: bool = False

    def check(self, blocks: Blocks) -> None:
        blocks.on(self.date)
        if self.show not in QUANTITIES:
            raise InputError(f"'{self.show}' cannot be shown. {suggest(self.show, QUANTITIES)}")
        if self.show == "drawdown" and blocks.steady:
            raise InputError("a steady run has no drawdown. Show head or depth.")
        if not 1 <= self.layer < len(blocks.surfaces):
            layers = len(blocks.surfaces) - 1
            raise InputError(f"there is no layer {self.layer}. Choose from 1 to {layers}.")
        if self.exaggeration is not None and not 0 < self.exaggeration < math.inf:
            raise InputError("the vertical exaggeration must be above 0.")
        if self.section is not None:
            x1, y1, x2, y2 = self.section
            x, y = blocks.mesh.nodes.T
            side = (x - x1) * (y2 - y1) - (y - y1) * (x2 - x1)
            if not side.min() < 0 < side.max():
                raise InputError(
                    f"the section does not cross the model. Give two points with x from "
                    f"{x.min():.0f} to {x.max():.0f} and y from {y.min():.0f} to {y.max():.0f}."
                )

    def values(self, blocks: Blocks, block: Block) -> Floats:
        """The quantity on show, in every layer."""
        if self.show == "head":
            return block.head
        if self.show == "drawdown":
            return blocks.initial_head - block.head
        return block.surfaces[0] - np.where(block.wet, block.head, block.water_table)


def section_ends(section: str | Sequence[float] | None) -> tuple[float, ...] | None:
    """x1, y1, x2 and y2, from numbers or from text."""
    if section is None:
        return None
    try:
        x1, y1, x2, y2 = map(float, section.split(",") if isinstance(section, str) else section)
    except (TypeError, ValueError):
        raise InputError(f"'{section}' is not a section. Write it as X1,Y1,X2,Y2.") from None
    return x1, y1, x2, y2
