"""The balance of multi-aquifer wells as a process. Their levels are solved anew for any heads.

A well's screen in one layer is a link as in `water_bodies`, with the conductance

    C = 2 pi K L / (p ln(r0 / r) + (1 - p) ln(rp / r) + skin)

L is the length of that screen, and p the share of the layer's wet thickness that it spans. r is the
well's radius, r0 the mesh's equivalent radius, and rp the distance within which flow converges on a
partial screen. The level is that at which the links bring what the pump takes.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from valleyflow.boundaries.transfers import WELLS
from valleyflow.boundaries.water_bodies import FARTHEST_LEVEL, balanced_level, driving_head
from valleyflow.common.arrays import Floats, Integers, Objects, first_of_each, sum_by
from valleyflow.fem.solution import Flow, Role, Solution
from valleyflow.fem.terms import CellTerm
from valleyflow.fem.traced_process import Balance, Receive, TracedProcess
from valleyflow.fem.tracing import Traced, where

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep


class WellScreens(NamedTuple):
    """The links of some wells. Those in confined layers are always wet, and their levels -inf.

    For each link: its `well`, 2 pi K L as `transmission`, the `low` end and the `length` of the
    screen, and the `base` and `thickness` of the layer. `full_loss` is ln(r0 / r) + skin, and
    `partial_loss` is ln(rp / r) + skin.
    """

    well: Integers
    transmission: Floats
    low: Floats
    length: Floats
    base: Floats
    thickness: Floats
    full_loss: Floats
    partial_loss: Floats

    def conductance(self, head: Traced) -> Traced:
        """Return C, given the head at each link."""
        trace = 1e-6 * self.length
        wet_screen = head.ramp(self.low, self.length) * self.length + trace
        spanned = wet_screen / (head.ramp(self.base, self.thickness) * self.thickness + trace)
        loss = spanned * (self.full_loss - self.partial_loss) + self.partial_loss
        return loss**-1 * self.transmission


class WellShares(NamedTuple):
    """How the links reach the cells round each well: a `weight` of one `link` in each cell.

    A cell gives nothing at its `dry_level`, and is cut back within the height `cutback` above it.
    """

    link: Integers
    weight: Floats
    dry_level: Floats
    cutback: Floats


class WellFlows(NamedTuple):
    """Each well's level, and its rates in length^3 / time. Injection is negative pumping."""

    level: Floats
    requested: Floats
    pumped: Floats
    from_aquifer: Floats
    to_aquifer: Floats


@dataclass(eq=False)
class WellBalance(CellTerm, TracedProcess):
    """The wells of one boundary during a step. Its cells are those of the `parts`, layer by layer.

    The `pumping` falls to nothing within the height `easing` above the `pump_level`.
    """

    parts: list[Integers]
    names: Objects
    screens: WellScreens
    shares: WellShares
    pumping: Floats
    pump_level: Floats
    easing: float

    def balance(self, head: Traced, receive: Receive) -> Balance:
        """Return the flows at the levels that balance the wells."""
        screens = self.screens
        link, weight, dry_level, cutback = self.shares
        well = screens.well
        count = len(self.names)
        head = head.clip(-FARTHEST_LEVEL, FARTHEST_LEVEL)
        outside = (head * weight).sum_by(link, len(well))
        conductance = screens.conductance(outside)
        opening = 1 - (1 - head.ramp(dry_level, cutback)) ** 2

        def inflow(level: Traced) -> Traced:
            drive = driving_head(level[well], outside, screens.low, screens.length)
            flow = (drive * conductance)[link] * weight
            return where(flow.value < 0, flow * opening, flow)

        def gain(level: Traced) -> Traced:
            return -inflow(level).sum_by(well[link], count) - self._pumped(level)

        wet = conductance.value * outside.ramp(screens.low, screens.length).value
        guess = self._mean(np.maximum(outside.value, screens.low), wet + 1e-9 * conductance.value)
        failure = f"boundary.{self.component}: no level in a well balances its rate. Check that."
        level, slope = balanced_level(gain, guess, -np.inf, failure)
        flow = inflow(level)
        by_link = sum_by(link, flow.value, len(well))
        gross = (sum_by(well, np.maximum(way * by_link, 0), count) for way in (-1, 1))
        shown = self._level_to_report(level.value, outside.value)
        self._flows = WellFlows(shown, self.pumping, self._pumped(level).value, *gross)
        self._wet = wet
        self._above_pump = guess - self.pump_level
        return Balance(flow, *self._estimate_slopes(head.value, by_link, slope), {})

    def _estimate_slopes(
        self, head: Floats, by_link: Floats, slope: Floats
    ) -> tuple[Floats, Floats]:
        """Return a Balance's conductance and tie, given each well's -d(gain)/d(level) as `slope`.

        The level follows the heads, so a well ties them only as far as its pump holds it.
        """
        link, weight, dry_level, cutback = self.shares
        well = self.screens.well
        of_screens = sum_by(well, self._wet, len(self.names))
        held_by_pump = np.clip(1 - of_screens / np.where(slope > 0, slope, np.inf), 0, 1)
        is_cut_back = (head >= dry_level) & (head < dry_level + cutback)
        of_cutback = np.maximum(-by_link, 0)[link] * weight / cutback * is_cut_back
        of_cells = self._wet[link] * weight
        return of_cells + of_cutback, of_cells * held_by_pump[well[link]] + of_cutback

    def limit_step(self, step: "NewtonStep") -> None:
        """Stop the heads that enter the range in which the pump's level limits its rate."""
        link, weight, *_ = self.shares
        well = self.screens.well[link]
        total = sum_by(self.screens.well, self._wet, len(self.names))
        drawdown = np.maximum(self.pumping, 0) / np.where(total > 0, total, np.inf)
        shut = step.old[self.cells] - self._above_pump[well]
        conductance = self._wet[link] * weight * (drawdown[well] > 0)
        low, high = (shut + share * drawdown[well] for share in (0.05, 0.95))
        step.stop_on_ramp(self.cells, conductance, low, high)

    def report(self, solution: Solution) -> None:
        """Add the flow in each layer, and the wells' own levels and rates."""
        rates = np.split(self.last.inflow.value, len(self.parts))
        solution.flows.extend(
            Flow(self.component, Role.HEAD_DEPENDENT, cells, rate, footprint=self.footprint)
            for cells, rate in zip(self.parts, rates, strict=True)
        )
        solution.details[self.component, WELLS] = self._flows

    def _level_to_report(self, level: Floats, outside: Floats) -> Floats:
        """A dry well has no level, so it shows the head below its screen, which thresholds need."""
        screens = self.screens
        is_open = screens.transmission > 0
        wet_links = np.bincount(screens.well, is_open & (outside > screens.low))
        deepest = first_of_each(screens.well, np.where(is_open, screens.low, np.inf))
        return np.where((wet_links == 0) & (self.pumping >= 0), outside[deepest], level)

    def _pumped(self, level: Traced) -> Traced:
        running = level.ramp(self.pump_level, self.easing)
        return running * np.maximum(self.pumping, 0) + np.minimum(self.pumping, 0)

    def _mean(self, at_links: Floats, weight: Floats) -> Floats:
        return sum_by(self.screens.well, at_links * weight, 0) / sum_by(
            self.screens.well, weight, 0
        )
