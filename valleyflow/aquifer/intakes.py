"""Wells whose pumping follows the water table: between their layers, and down to their screens."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Solution
from valleyflow.fem.terms import GivenFlow

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep


class Intakes(NamedTuple):
    """An intake is one site of a well in one layer. Arrays are shaped (layers, sites).

    `weight` is its share of the pumping while all are wet. It gives nothing at its `dry_level`,
    and is cut back within the height `cutback` above that.
    """

    weight: Floats
    dry_level: Floats
    cutback: Floats


class WellIntakes(Process):
    """The flows of one boundary's wells, `given` as one term for each layer.

    An intake is open by s = x (2 - x), where x is the wet share of its cutback height. It gives

        Q = requested s (1 - product of (1 - s)) / sum of (weight s)

    where the product and the sum are over the intakes of its site. So the well gets all its water
    while any one intake is wholly open. Injection is never cut back or moved.
    """

    def __init__(self, given: Sequence[GivenFlow], intakes: Intakes) -> None:
        self.given = given
        self.intakes = intakes
        self._cells = np.array([term.cells for term in given])
        self._requested = np.array([np.broadcast_to(t.rate, t.cells.shape) for t in given])

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Add the flows. The slopes between the layers of a site are kept for the Jacobian."""
        weight, dry_level, cutback = self.intakes
        height = head[self._cells] - dry_level
        lacking = np.where(weight > 0, 1 - np.clip(height / cutback, 0, 1), 1)
        opening = 1 - lacking**2
        opening_slope = 2 * lacking / cutback * (height >= 0) * (weight > 0)
        is_own = np.eye(len(weight), dtype=bool)[:, :, None]
        others_shut = np.where(is_own, 1, lacking**2).prod(axis=1)
        total = (weight * opening).sum(axis=0)
        divisor = np.where(total > 0, total, 1)
        # The ratio's limit for one intake that starts to open is 1 / weight.
        first_opening = 1 / np.where(weight > 0, weight, 1)
        ratio = np.where(total > 0, (1 - (lacking**2).prod(axis=0)) / divisor, first_opening)
        ratio_slope = (others_shut - ratio * weight) / divisor
        pumping = np.minimum(self._requested, 0)
        self._rate = self._requested - pumping + pumping * opening * ratio
        # The slope of each intake's inflow (first axis) by the head at each intake (second axis).
        slopes = (
            pumping[:, None] * (is_own * ratio + opening[:, None] * ratio_slope) * opening_slope
        )
        local = np.maximum(-np.einsum("iis->is", slopes), 0)
        self._slopes = slopes + is_own * local
        np.add.at(equations.inflow, self._cells, self._rate)
        np.add.at(equations.local, self._cells, local)
        self._mean_slope = -pumping * ratio / cutback

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Add the pumping that moves between the layers."""
        np.add.at(inflow, self._cells, np.einsum("ijs,js->is", self._slopes, change[self._cells]))

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Add the transpose of `apply_jacobian`."""
        np.add.at(result, self._cells, np.einsum("ijs,is->js", self._slopes, weight[self._cells]))

    def limit_step(self, step: "NewtonStep") -> None:
        """Stop the heads that enter the range in which an intake is cut back."""
        _, low, cutback = (array.ravel() for array in self.intakes)
        step.stop_on_ramp(self._cells.ravel(), self._mean_slope.ravel(), low, low + cutback)

    def report(self, solution: Solution) -> None:
        """Add each layer's flow, as it was requested and as it was delivered."""
        for term, rate in zip(self.given, self._rate, strict=True):
            solution.flows.append(replace(term.delivered(solution.transfers), rate=rate))
