"""The water balance of lakes as a process. Their stages are solved anew for any heads.

    (V - V0) / dt = inflow + received + rain - evaporation - withdrawal - outflow - seepage

A lake's bed is made of level patches, each of which is a link as in `water_bodies`. The volume V,
the evaporation and the seepage are sums over them. Rain falls on the dry patches too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from valleyflow.boundaries.transfers import LAKES, OUTSIDE, Feeds, outflow_of
from valleyflow.boundaries.water_bodies import (
    FARTHEST_LEVEL,
    balanced_level,
    driving_head,
    wet_height,
)
from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.errors import InputError, Problem
from valleyflow.fem.solution import LEVEL_SUFFIX, Role, Solution, State
from valleyflow.fem.terms import CellTerm
from valleyflow.fem.traced_process import Balance, Handover, Receive, TracedProcess
from valleyflow.fem.tracing import Traced

if TYPE_CHECKING:
    from valleyflow.fem.step_limiter import NewtonStep


class LakeBeds(NamedTuple):
    """The patches of some lakes' beds: each one's `lake`, `site`, `area` and elevation `bed`.

    A patch is wholly wet under water of the depth `wetting`. `lowest` is each lake's lowest bed.
    """

    names: Objects
    lake: Integers
    site: Integers
    area: Floats
    bed: Floats
    wetting: float
    lowest: Floats

    def volume(self, stage: Traced) -> Traced:
        """Return each lake's volume."""
        return self._total(wet_height(stage[self.lake], self.bed, self.wetting))

    def wet_area(self, stage: Traced) -> Traced:
        """Return the area of each lake's water."""
        return self._total(stage[self.lake].ramp(self.bed, self.wetting))

    def whole_area(self) -> Floats:
        """Return the area of each lake's bed, wet or dry."""
        return sum_by(self.lake, self.area, len(self.names))

    def _total(self, per_area: Traced) -> Traced:
        return (per_area * self.area).sum_by(self.lake, len(self.names))


class Outlets(NamedTuple):
    """Each entry lets factor max(stage - level, 0)^power out of its `lake`.

    A weir is one entry with a power of 1.5. A rating table is several with a power of 1.
    """

    lake: Integers
    level: Floats
    factor: Floats
    power: float

    def flow(self, stage: Traced) -> Traced:
        """Return the outflow from each lake."""
        depth = (stage[self.lake] - self.level).clip(0)
        return (depth**self.power * self.factor).sum_by(self.lake, len(stage))


class LakeFlows(NamedTuple):
    """Each lake's state at the end of a step, and its rates during it (length^3 / time).

    `received` comes from streams, diversions, drains and other lakes. `shortfall` is the part of
    the requested withdrawal that a dry lake could not give.
    """

    stage: Floats
    area: Floats
    volume: Floats
    inflow: Floats
    received: Floats
    precipitation: Floats
    from_aquifer: Floats
    to_aquifer: Floats
    evaporation: Floats
    withdrawal: Floats
    outflow: Floats
    storage_change: Floats
    shortfall: Floats


class _Losses(NamedTuple):
    """What each lake loses at some stage, other than to the aquifer."""

    evaporation: Traced
    withdrawal: Traced
    outflow: Traced
    storage_change: Traced


@dataclass(eq=False)
class LakeBalance(CellTerm, TracedProcess):
    """The lakes of one boundary during one step, with the `conductance` of each patch.

    `rates` has each lake's inflow, withdrawal, precipitation and evaporation, of which the last two
    are per area. `feeds` takes the transfers that enter the lakes to the lakes.
    """

    beds: LakeBeds
    conductance: Floats
    rates: Mapping[str, Floats]
    outlets: Outlets
    initial_stage: Floats | None
    feeds: Feeds = field(default_factory=dict)

    def anchors(self) -> tuple[Integers, Floats]:
        """Return the cells under the beds that leak, and the bed in each."""
        leaks = self.conductance > 0
        return self.cells[self.beds.site[leaks]], self.beds.bed[leaks]

    def begin(self, start: State, storage_rate: float) -> None:
        """Take note of the stages and volumes at the start of the step."""
        self._storage_rate = storage_rate
        stage = self.stage_in(start) if storage_rate else self.beds.lowest
        self._start = np.maximum(stage, self.beds.lowest)
        self._volume_before = self.beds.volume(Traced(self._start)).value

    def stage_in(self, state: State) -> Floats:
        """Return the stages that a state has, or else the initial ones."""
        stage = np.array([state.get(label, np.nan) for label in self._labels()], float)
        if self.initial_stage is not None:
            return np.where(np.isnan(stage), self.initial_stage, stage)
        if np.isnan(stage).any():
            message = 'missing, and the run in time.start_from lacks it. Give a stage, or "dry".'
            raise InputError(Problem(message, f"boundary.{self.component}.initial_stage"))
        return stage

    def balance(self, head: Traced, receive: Receive) -> Balance:
        """Return the seepage at the stages that balance the lakes, and hand on their outflows."""
        beds = self.beds
        count = len(beds.names)
        under = head.clip(-FARTHEST_LEVEL, FARTHEST_LEVEL)[beds.site]
        received = Traced(np.zeros(count))
        for name, matrix in self.feeds.items():
            received += receive(name, matrix.shape[1]).through(matrix)
        rain = self.rates["precipitation"] * beds.whole_area()

        def seepage(stage: Traced) -> Traced:
            return driving_head(stage[beds.lake], under, beds.bed, beds.wetting) * self.conductance

        def gain(stage: Traced) -> Traced:
            lost = sum(self._losses(stage), seepage(stage).sum_by(beds.lake, count))
            return received + (self.rates["inflow"] + rain) - lost

        stage, _ = balanced_level(gain, self._start, beds.lowest, self._overflowing)
        by_patch = seepage(stage)
        losses = self._losses(stage)
        self._flows = LakeFlows(
            stage=stage.value,
            area=beds.wet_area(stage).value,
            volume=beds.volume(stage).value,
            inflow=self.rates["inflow"],
            received=received.value,
            precipitation=rain,
            from_aquifer=sum_by(beds.lake, np.maximum(-by_patch.value, 0), count),
            to_aquifer=sum_by(beds.lake, np.maximum(by_patch.value, 0), count),
            shortfall=self.rates["withdrawal"] - losses.withdrawal.value,
            **{name: rate.value for name, rate in losses._asdict().items()},
        )
        connected = self.conductance * under.ramp(beds.bed, beds.wetting).value
        conductance = sum_by(beds.site, connected, len(head))
        transfers = {outflow_of(self.component): Handover(LAKES, OUTSIDE, losses.outflow)}
        return Balance(by_patch.sum_by(beds.site, len(head)), conductance, conductance, transfers)

    def limit_step(self, step: "NewtonStep") -> None:
        """Stop the heads that rise to the bed."""
        step.stop_on_ramp(self.cells[self.beds.site], self.conductance, self.beds.bed, np.inf)

    def report(self, solution: Solution) -> None:
        """Add the seepage, the lakes' own flows, and their stages."""
        solution.flows.append(self.flow(Role.HEAD_DEPENDENT, self.last.inflow.value))
        solution.details[self.component, LAKES] = self._flows
        if self._storage_rate or self.initial_stage is None:
            solution.state.update(
                zip(self._labels(), map(np.array, self._flows.stage), strict=True)
            )

    def _losses(self, stage: Traced) -> _Losses:
        beds = self.beds
        is_wet = stage.ramp(beds.lowest, beds.wetting)
        return _Losses(
            beds.wet_area(stage) * self.rates["evaporation"],
            is_wet * self.rates["withdrawal"],
            self.outlets.flow(stage),
            (beds.volume(stage) - self._volume_before) * self._storage_rate,
        )

    @property
    def _overflowing(self) -> str:
        return (
            f"boundary.{self.component}: a lake gains water at any stage. Give it an outlet, or a "
            "bed that leaks."
        )

    def _labels(self) -> list[str]:
        return [f"the stage of '{name}'|{self.component}{LEVEL_SUFFIX}" for name in self.beds.names]
