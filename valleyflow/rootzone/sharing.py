"""The process between the diversions and the wells: how much surface water the districts use."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from valleyflow.boundaries.transfers import DELIVERIES, DIVERSIONS, LAND, UNUSED, USED
from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.calendar import Span
from valleyflow.fem.process import Linearisation, Process, TransferVectors
from valleyflow.fem.solution import Solution, State, Transfer, Transfers
from valleyflow.rootzone.balance.account import Account, ratio
from valleyflow.rootzone.balance.years import SolvedYear
from valleyflow.rootzone.drivers import Supplies

# The entries of the state: how far each district is behind its plan, at the start of the last step
# and at its end, and when that step started. A season ends with the run, and so do these.
ACCOUNT_STATE = _OPENING, _CLOSING, _START = "supply opening", "supply closing", "supply step"


class StepAccount(NamedTuple):
    """The `account` of one step, which is kept for the districts that are `counted`.

    `span` and `duration` are the step's. It `continues` a season if that began before the step.
    """

    account: Account
    counted: Booleans
    span: Span
    duration: float
    continues: bool


@dataclass(eq=False)
class SupplySharing(Process):
    """Turns what the diversions bring into each district's use of surface water.

    `supplied`, shaped (districts, points of diversion), is 1 where a point supplies a district.
    `use`, `unused` and `supply` are each district's rates if all requests are met. Where a district
    is not counted in the `step`'s account, a shortfall comes from the first two in proportion.
    """

    supplied: Floats
    use: Floats
    unused: Floats
    supply: Floats
    step: StepAccount | None

    def __post_init__(self) -> None:
        self._spare_share = ratio(self.unused, self.supply).clip(0, 1)
        self._opening = self._so_far = self._closing = np.zeros(len(self.use))
        self._weight = 0.0

    def begin(self, start: State, storage_rate: float) -> None:
        """Open the account. All the parts of a step that was cut open it alike."""
        self._opening = self._so_far = np.zeros(len(self.use))
        if self.step is None or storage_rate == 0:
            self._weight = 0.0
            return
        self._weight = 1 / (storage_rate * self.step.duration)
        if start.get(_START) == self.step.span[0]:
            self._opening = start[_OPENING]
            self._so_far = start[_CLOSING]
        elif self.step.continues and _CLOSING in start:
            self._opening = self._so_far = start[_CLOSING]

    def linearise(self, head: Floats, equations: Linearisation) -> None:
        """Transfer the surface water that is used, and that which is not."""
        shortfall = self._shortfall(equations.transfers)
        used, unused = self._in_proportion(shortfall)
        self._gain = 1 - self._spare_share
        if (step := self.step) is not None:
            outcome = step.account.settle(shortfall * step.duration, self._opening)
            used = np.where(step.counted, outcome.used / step.duration, used)
            # Rounding must not pump where the plan is met.
            used = np.where(np.isclose(used, self.use, rtol=1e-12, atol=0), self.use, used)
            unused = np.where(step.counted, outcome.unused / step.duration, unused)
            self._gain = np.where(step.counted, -outcome.slope, self._gain)
            self._closing = outcome.behind * step.counted
        equations.transfers[USED] = Transfer(LAND, LAND, used, self.use)
        equations.transfers[UNUSED] = Transfer(LAND, LAND, unused, self.unused)

    def apply_jacobian(self, change: Floats, inflow: Floats, transfers: TransferVectors) -> None:
        """Hand on the change in use that a change in the diversions brings."""
        brought = self.supplied @ transfers[DIVERSIONS] + transfers.get(DELIVERIES, 0)
        transfers[USED] = self._gain * brought

    def apply_transpose(self, weight: Floats, result: Floats, transfers: TransferVectors) -> None:
        """Put the weight of each district's use on its diversions."""
        on_brought = self._gain * transfers.get(USED, 0)
        transfers[DIVERSIONS] = transfers.get(DIVERSIONS, 0) + on_brought @ self.supplied
        transfers[DELIVERIES] = transfers.get(DELIVERIES, 0) + on_brought

    def report(self, solution: Solution) -> None:
        """Carry the account on to the next step. A steady state leaves it empty."""
        if self.step is not None:
            solution.state[_OPENING] = self._opening
            solution.state[_CLOSING] = self._so_far + self._weight * (self._closing - self._opening)
            solution.state[_START] = np.array(self.step.span[0] if self._weight else -np.inf)

    def differs_from_proportion(self, transfers: Transfers) -> Booleans:
        """Return whether the account gave each district another use than proportion would."""
        used, _ = self._in_proportion(self._shortfall(transfers))
        return np.abs(transfers[USED].rate - used) > 1e-6 * (self.use + self.supply)

    def _shortfall(self, transfers: Transfers) -> Floats:
        """Return what each district lacks from its own diversions, and by way of channels."""
        from_channels = transfers[DELIVERIES].shortfall if DELIVERIES in transfers else 0
        return self.supplied @ transfers[DIVERSIONS].shortfall + from_channels

    def _in_proportion(self, shortfall: Floats) -> tuple[Floats, Floats]:
        spared = self._spare_share * shortfall
        return self.use - (shortfall - spared), self.unused - spared


def plan_of(year: SolvedYear, requests: Supplies, span: Span, seconds: float) -> list[Account]:
    """Return a row of the account for each season of a year that a step's `span` overlaps.

    `requests` are those of the diversions, as volumes per unit of time, which has `seconds`.
    """
    forcing = year.forcing

    def requested(start: float, end: float) -> Floats:
        volume = np.zeros(forcing.land.districts)
        for districts, field in requests if end > start else ():
            volume[districts] += field.mean(start, end) * (end - start) / seconds
        return volume

    def row(first: float, last: float) -> Account:
        start, end = np.clip(span, first, last)
        _, use_before = year.need_and_use(first, start)
        water = forcing.seconds(first, last) @ forcing.supply - use_before
        later_need, _ = year.need_and_use(end, last)
        later_request = requested(end, last)
        later_other = forcing.seconds(end, last) @ (forcing.supply - forcing.requests)
        later = later_need, later_request, later_request + later_other
        return Account(water, *year.need_and_use(start, end), requested(start, end), *later)

    return [row(a, b) for a, b in pairwise(forcing.seasons) if a < span[1] and b > span[0]]
