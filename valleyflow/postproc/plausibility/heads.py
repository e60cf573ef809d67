"""Heads that are far above the ground, or far below the base of the aquifer."""

from typing import Any, NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import iso
from valleyflow.postproc.recorder import Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep

# In metres. A coarse mesh or a smoothed land surface can account for less.
FAR = 10.0


class Excess(NamedTuple):
    """By how much a level passes its limit, in which cell and when, and at how many places."""

    amount: float = -np.inf
    cell: int = 0
    time: float = np.inf
    places: int = 0

    def worst_of(self, amounts: Floats, cells: Integers, time: float, margin: float) -> "Excess":
        """Return this excess, or the largest of some `amounts` if that is larger."""
        if not len(amounts) or not amounts.max() > self.amount:
            return self
        worst = np.argmax(amounts)
        return Excess(amounts[worst], int(cells[worst]), time, int((amounts > margin).sum()))

    def describe(self, model: Model) -> str:
        """Return where and when it is, for a message."""
        when = f" on {iso(self.time)}" if np.isfinite(self.time) else ""
        return f"at {model.describe(self.cell)}{when}"


class HeadCheck(Recorder):
    """Compares the highest layer's head with the land surface, and all heads with the base."""

    def __init__(self, model: Model) -> None:
        self.model = model
        layers = model.layers
        nodes = np.arange(len(model.aquifer.surfaces))
        highest = layers.nearest_present(nodes, 0)
        self._top_cells = nodes * len(layers) + highest
        self._is_confined = layers.confined[highest]
        self._far = FAR / model.files.units().metres
        self._low = model.aquifer.surfaces[:, -1:] - self._far
        self._highest_low = self._low.max()
        self._above = self._below = Excess()
        self._artesian = self._given_excess(model.initial_head.ravel(), self._top_cells)
        self._is_first_step = True

    def add(self, step: SolvedStep) -> None:
        """Note whether the case itself gives heads above the top, as in a confined aquifer."""
        for term in step.stresses.terms if self._is_first_step else ():
            if (head := getattr(term, "head", None)) is not None:
                given = np.full(self.model.initial_head.size, np.nan)
                given[term.cells] = head
                self._artesian = max(self._artesian, self._given_excess(given, term.cells))
        self._is_first_step = False

    def end_period(self, period: Period) -> None:
        """Keep the worst excess so far."""
        surfaces = self.model.aquifer.surfaces
        allowed = surfaces[:, 0] + 2 * self._artesian * self._is_confined
        above = period.head.ravel()[self._top_cells] - allowed
        self._above = self._above.worst_of(above, self._top_cells, period.end, self._far)
        if period.head.min() < self._highest_low and (is_low := period.head < self._low).any():
            if layers := self.model.aquifer.convertible:
                # A water table falls below the base only where a boundary's level lies there.
                is_low &= ~layers.unconfined_only[:, None]
            cells = np.flatnonzero(is_low & self.model.layers.present())
            below = surfaces[cells // is_low.shape[1], -1] - period.head.ravel()[cells]
            self._below = self._below.worst_of(below, cells, period.end, self._far)

    def conclude(self) -> dict[str, Any]:
        """Warn of each of the two, with its likely causes."""
        model = self.model
        unit = model.files.units().length
        if (above := self._above).amount > self._far:
            is_confined = self._is_confined[above.cell // len(model.layers)]
            height = above.amount + 2 * self._artesian * is_confined
            model.files.warn(
                f"The head stands {height:,.0f} {unit} above the land surface "
                f"{above.describe(model)}, and far above it at {above.places:,} nodes. Look for a "
                "wrong unit in a recharge, a conductivity or aquifer.top. If water should seep "
                'out there, add a drain with elevation = "top".'
            )
        if (below := self._below).amount > self._far:
            model.files.warn(
                f"The head lies {below.amount:,.0f} {unit} below the base of the aquifer "
                f"{below.describe(model)}, and far below it in {below.places:,} cells. Look for a "
                "wrong unit or datum in a withdrawal, a conductivity or a given level. A confined "
                'layer never runs dry, but one with type = "convertible" does.'
            )
        return {}

    def _given_excess(self, head: Floats, cells: Integers) -> float:
        ground = self.model.aquifer.surfaces[cells // len(self.model.layers), 0]
        return float(np.fmax.reduce(head[cells] - ground, initial=0))
