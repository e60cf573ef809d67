"""The options that say what the 3D view shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.snapshots import HeadSnapshot, HeadsReader

# The title and the Matplotlib colour map of each quantity that can be shown.
QUANTITIES = {
    "head": ("Head", "viridis"),
    "drawdown": ("Drawdown", "PiYG_r"),
    "depth": ("Depth to water", "cividis"),
    "subsidence": ("Subsidence", "YlOrBr"),
}


@dataclass(frozen=True)
class ViewOptions:
    """The options of `valleyflow view`.

    `date` picks the period, by default the last, and `show` is a key of QUANTITIES. `layer` is the
    highest layer that is drawn, counting from 1. `exaggeration` is the factor on heights, by
    default one that fits the model. `section` is x1, y1, x2 and y2 of a line along which the model
    is cut. `edges` adds the mesh, and `paths` the pathlines.
    """

    date: str | None = None
    show: str = "head"
    layer: int = 1
    exaggeration: float | None = None
    section: tuple[float, ...] | None = None
    edges: bool = False
    paths: bool = False

    def check(self, heads: HeadsReader) -> None:
        """Raise an InputError if an option does not suit these results."""
        heads.snapshot(self.date)  # This checks the date.
        if self.show not in QUANTITIES:
            raise InputError(f"'{self.show}' cannot be shown. {suggest(self.show, QUANTITIES)}")
        if self.show == "drawdown" and heads.steady:
            raise InputError("a steady run has no drawdown. Show head or depth.")
        if self.show == "subsidence" and not heads.has_subsidence:
            raise InputError("these results have no subsidence. It needs interbeds and a [time].")
        if not 1 <= self.layer < len(heads.surfaces):
            layers = len(heads.surfaces) - 1
            raise InputError(f"there is no layer {self.layer}. Choose from 1 to {layers}.")
        if self.exaggeration is not None and not 0 < self.exaggeration < math.inf:
            raise InputError("the vertical exaggeration must be above 0.")
        if self.section is not None:
            x1, y1, x2, y2 = self.section
            x, y = heads.mesh.nodes.T
            side = (x - x1) * (y2 - y1) - (y - y1) * (x2 - x1)
            if not side.min() < 0 < side.max():
                raise InputError(
                    f"the section does not cross the model. Give two points with x from "
                    f"{x.min():.0f} to {x.max():.0f} and y from {y.min():.0f} to {y.max():.0f}."
                )

    def shown_values(self, heads: HeadsReader, snapshot: HeadSnapshot) -> Floats:
        """Return the head, drawdown, depth to water or subsidence, shaped (layers, nodes).

        Where a layer is dry or absent, its depth to water is that of the water table.
        """
        if self.show == "head":
            return snapshot.head
        if self.show == "drawdown":
            return heads.initial_head - snapshot.head
        if self.show == "subsidence":
            return np.broadcast_to(heads.subsidence(snapshot.period), snapshot.head.shape)
        return snapshot.surfaces[0] - np.where(snapshot.wet, snapshot.head, snapshot.water_table)


def parse_section(section: str | Sequence[float] | None) -> tuple[float, ...] | None:
    """Return x1, y1, x2 and y2 of a section line, from four numbers or from text with commas."""
    if section is None:
        return None
    try:
        x1, y1, x2, y2 = map(float, section.split(",") if isinstance(section, str) else section)
    except (TypeError, ValueError):
        raise InputError(f"'{section}' is not a section. Write it as X1,Y1,X2,Y2.") from None
    return x1, y1, x2, y2
