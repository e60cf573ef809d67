"""The budgets of the land surface in a run: those of the districts and of the channels."""

from typing import Any

import numpy as np

from valleyflow.boundaries.transfers import CHANNEL_FLOWS, USED
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import quoted_list
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.rootzone.balance.variables import RUN_TERMS
from valleyflow.rootzone.channels import CHANNEL_TERMS
from valleyflow.rootzone.coupling import PlannedStresses
from valleyflow.rootzone.supply import warn_of_unused
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


class DistrictRecorder(Recorder):
    """Writes rootzone_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder, districts: list[str]) -> None:
        self.model = model
        self._names = districts
        self._table = folder.table("rootzone_budget", "district", "start", "end", *RUN_TERMS)
        self._volumes = np.zeros((len(districts), len(RUN_TERMS)))
        self._unused = np.zeros(len(districts))
        self._shortage = np.zeros(len(districts))
        self._applied = 0.0
        self._pumped_surplus = np.zeros(len(districts))
        self._by_delivery = np.zeros(len(districts), bool)

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        land = step.stresses.land
        assert land is not None
        self._volumes += land.budget(step.solution) * step.duration
        for sharing in land.processes:
            assert isinstance(land, PlannedStresses)
            lack = step.solution.transfers[USED].shortfall
            real = lack * (lack > 1e-6 * sharing.use)
            self._pumped_surplus += np.minimum(real, land.spread) * step.duration
            self._by_delivery |= sharing.differs_from_proportion(step.solution.transfers)

    def end_period(self, period: Period) -> None:
        """Write a row for each district."""
        rows = zip(self._names, self._volumes.tolist(), strict=True)
        self._table.extend((name, *period.dates, *row) for name, row in rows)
        self._unused += self._volumes[:, RUN_TERMS.index("unused_supply")]
        self._shortage += self._volumes[:, RUN_TERMS.index("shortage")]
        self._applied += self._volumes[:, RUN_TERMS.index("applied")].sum()
        self._volumes[:] = 0

    def conclude(self) -> dict[str, Any]:
        """Warn of unused supply, of shortage, and of pumping that followed the deliveries."""
        assert self.model.root_zone is not None
        files = self.model.files
        requests = self.model.root_zone.balance.requests
        warn_of_unused(files, self._names, self._unused, self.model.volume_unit, requests)
        if (shortage := self._shortage.sum()) > 1e-6 * self._applied:
            names = quoted_list(np.array(self._names)[self._shortage > 1e-6 * shortage])
            files.warn(
                f"rootzone: land in {names} went short by {shortage:,.0f} {self.model.volume_unit} "
                f"({shortage / (shortage + self._applied):.1%} of all the need), because it has no "
                "well, or its well was at its capacity or dry. See rootzone_budget.csv."
            )
        if self._pumped_surplus.any():
            names = quoted_list(np.array(self._names)[self._pumped_surplus > 0])
            files.warn(
                f"rootzone.diverted_supply: {self._pumped_surplus.sum():,.0f} "
                f"{self.model.volume_unit} was pumped beyond the need of {names}, in place of a "
                'surplus that the streams did not deliver. Give "needed" to apply no surplus.'
            )
        if self._by_delivery.any():
            names = quoted_list(np.array(self._names)[self._by_delivery])
            files.warn(
                f"rootzone.diverted_supply: the diversions to {names} fell short, and the land "
                "pumped the need that the delivered water left. To pump a fixed share of each "
                'shortfall, give "requested".'
            )
        return {}


def channel_rates(model: Model, step: SolvedStep) -> Floats:
    """Return the mean rates of a step, shaped (channels, CHANNEL_TERMS)."""
    conveyance = model.conveyance
    if CHANNEL_FLOWS not in step.solution.details:
        return np.array([rates.mean(*step.whole) for rates in conveyance.budgets.values()])
    rates = step.solution.details[CHANNEL_FLOWS]
    outside = 1 - np.array(list(conveyance.inside.values()))
    return np.column_stack([rates, rates[:, CHANNEL_TERMS.index("seepage")] * outside])


class ChannelRecorder(Recorder):
    """Writes channel_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self.model = model
        self._table = folder.table("channel_budget", "channel", "start", "end", *CHANNEL_TERMS)
        self._volumes = np.zeros((len(model.conveyance.budgets), len(CHANNEL_TERMS)))

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        self._volumes += channel_rates(self.model, step) * step.duration

    def end_period(self, period: Period) -> None:
        """Write a row for each channel."""
        rows = zip(self.model.conveyance.budgets, self._volumes.tolist(), strict=True)
        self._table.extend((name, *period.dates, *row) for name, row in rows)
        self._volumes[:] = 0
