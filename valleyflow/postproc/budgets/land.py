"""The budgets of the land surface in a run: those of the districts and of the channels."""

from typing import Any

import numpy as np

from valleyflow.boundaries.transfers import USED
from valleyflow.common.errors import quoted_list
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.rootzone.balance.variables import DISTRICT_TERMS
from valleyflow.rootzone.channels import CHANNEL_TERMS
from valleyflow.rootzone.supply import warn_of_unused
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


class DistrictRecorder(Recorder):
    """Writes rootzone_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder, districts: list[str]) -> None:
        self.model = model
        self._names = districts
        self._table = folder.table("rootzone_budget", "district", "start", "end", *DISTRICT_TERMS)
        self._volumes = np.zeros((len(districts), len(DISTRICT_TERMS)))
        self._unused = np.zeros(len(districts))
        self._pumped_surplus = np.zeros(len(districts))
        self._by_delivery = np.zeros(len(districts), bool)

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        assert step.stresses.land is not None
        self._volumes += step.stresses.land.budget(step.solution.transfers) * step.duration
        for sharing in step.stresses.land.processes:
            lack = step.solution.transfers[USED].shortfall
            real = lack * (lack > 1e-6 * sharing.use)
            self._pumped_surplus += np.minimum(real, step.stresses.land.spread) * step.duration
            self._by_delivery |= sharing.differs_from_proportion(step.solution.transfers)

    def end_period(self, period: Period) -> None:
        """Write a row for each district."""
        rows = zip(self._names, self._volumes.tolist(), strict=True)
        self._table.extend((name, *period.dates, *row) for name, row in rows)
        self._unused += self._volumes[:, DISTRICT_TERMS.index("unused_supply")]
        self._volumes[:] = 0

    def conclude(self) -> dict[str, Any]:
        """Warn of supply that was not applied, and of pumping that followed the deliveries."""
        assert self.model.root_zone is not None
        files = self.model.files
        requests = self.model.root_zone.balance.requests
        warn_of_unused(files, self._names, self._unused, self.model.volume_unit, requests)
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


class ChannelRecorder(Recorder):
    """Writes channel_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self.model = model
        self._table = folder.table("channel_budget", "channel", "start", "end", *CHANNEL_TERMS)

    def end_period(self, period: Period) -> None:
        """Write a row for each channel."""
        seconds = self.model.files.units().seconds
        duration = (period.end - period.start) / seconds if self.model.schedule else 1
        self._table.extend(
            (name, *period.dates, *(rates.mean(period.start, period.end) * duration).tolist())
            for name, rates in self.model.conveyance.budgets.items()
        )
