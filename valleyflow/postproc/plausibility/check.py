"""The recorder that runs all the checks of plausibility."""

from typing import Any

from valleyflow.postproc.observations.wells import ObservationWells
from valleyflow.postproc.plausibility.heads import HeadCheck
from valleyflow.postproc.plausibility.levels import LevelCheck
from valleyflow.postproc.plausibility.rates import RateCheck
from valleyflow.postproc.recorder import Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


class PlausibilityCheck(Recorder):
    """Writes no file. Its warnings come causes first: levels and rates, and then the heads."""

    def __init__(self, model: Model, wells: ObservationWells | None) -> None:
        self._checks = [LevelCheck(model), RateCheck(model, wells), HeadCheck(model)]

    def add(self, step: SolvedStep) -> None:
        """Look at a step's stresses and flows."""
        for check in self._checks:
            check.add(step)

    def end_period(self, period: Period) -> None:
        """Look at the heads."""
        for check in self._checks:
            check.end_period(period)

    def conclude(self) -> dict[str, Any]:
        """Give the warnings."""
        for check in self._checks:
            check.conclude()
        return {}
