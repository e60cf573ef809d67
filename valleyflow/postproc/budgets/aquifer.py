"""The aquifer's budget, which comes from the very flows that the solver balanced."""

from collections import defaultdict
from typing import Any

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep

BALANCE_LIMIT = 1e-5


class Budget:
    """`volumes` has what each component puts into the aquifer and takes out, both positive."""

    def __init__(self, components: list[str]) -> None:
        self.volumes: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
        self.volumes.update((name, np.zeros(2)) for name in components)

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        for flow in step.solution.flows:
            self.volumes[flow.component] += step.duration * flow.totals

    @property
    def error(self) -> float:
        """The imbalance, as a share of the larger of inflow and outflow."""
        inflow, outflow = np.sum(list(self.volumes.values()), axis=0)
        return float(abs(inflow - outflow) / max(inflow, outflow)) if inflow or outflow else 0.0


class BudgetRecorder(Recorder):
    """Writes budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self.model = model
        self._table = folder.table("budget", "start", "end", "component", "inflow", "outflow")
        self._period = Budget(model.components)
        self._whole_run = Budget(model.components)
        self._worst_error = 0.0

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        self._period.add(step)
        self._whole_run.add(step)

    def end_period(self, period: Period) -> None:
        """Write a row for each component."""
        volumes = self._period.volumes
        self._table.extend((*period.dates, name, *pair.tolist()) for name, pair in volumes.items())
        self._worst_error = max(self._worst_error, self._period.error)
        self._period = Budget(self.model.components)

    def conclude(self) -> dict[str, Any]:
        """Return the worst balance error and the totals, and warn if the budget does not close."""
        if self._worst_error > BALANCE_LIMIT:
            self.model.files.warn(
                f"The budget closes only to {self._worst_error:.1e} in its worst period, where "
                "the flows are too small for the precision of the heads."
            )
        totals = {
            name: {"inflow": inflow, "outflow": outflow}
            for name, (inflow, outflow) in self._whole_run.volumes.items()
        }
        return {
            "balance_error": self._worst_error,
            "totals": totals,
            "storage_components": self.model.storage_components,
        }
