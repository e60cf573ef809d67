"""The budgets of lakes and of multi-aquifer wells, and the levels in them."""

from typing import Any

import numpy as np

from valleyflow.boundaries.lakes.balance import LakeFlows
from valleyflow.boundaries.lakes.lake import PlacedLakes
from valleyflow.boundaries.multi_aquifer_well import PlacedWells
from valleyflow.boundaries.transfers import LAKES, WELLS
from valleyflow.boundaries.well_balance import WellFlows
from valleyflow.common.arrays import Floats, Objects
from valleyflow.common.errors import quoted_list
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep

# The first terms of each kind are its state at the end of a period. The rest are summed.
_STATES = {LAKES: 3, WELLS: 1}
_FILES = {LAKES: ("lake_budget", LakeFlows._fields), WELLS: ("well_budget", WellFlows._fields)}


class BodyBudget:
    """The lakes or the wells of one boundary since the last period ended.

    `values` has their terms, shaped (terms, bodies), and `whole_run` the same since the start.
    """

    def __init__(self, boundary: str, kind: str, names: Objects) -> None:
        self.boundary = boundary
        self.kind = kind
        self.names = names
        self.values: Floats = np.zeros((len(_FILES[kind][1]), len(names)))
        self.whole_run = self.values.copy()

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step, and keep its levels."""
        terms = np.array(step.solution.details[self.boundary, self.kind])
        states = _STATES[self.kind]
        for sums in (self.values, self.whole_run):
            sums[:states] = terms[:states]
            sums[states:] += terms[states:] * step.duration

    def clear(self) -> None:
        """Start a new period."""
        self.values[:] = 0

    def warnings(self, unit: str) -> list[str]:
        """Return a warning if any well or lake could not give what was requested."""
        stem, terms = _FILES[self.kind]
        totals = dict(zip(terms, self.whole_run, strict=True))
        if self.kind == WELLS:
            given, lacking = totals["pumped"], totals["requested"] - totals["pumped"]
        else:
            given, lacking = totals["withdrawal"], totals["shortfall"]
        is_short = lacking > 1e-6 * np.abs(given)
        message = (
            f"'{self.boundary}' could not pump {lacking.sum():,.0f} {unit}, since the level in "
            f"{quoted_list(self.names[is_short])} fell to the "
            f"{'pump' if self.kind == WELLS else 'bed'}. See {stem}.csv."
        )
        return [message] if is_short.any() else []


def body_budgets(model: Model) -> list[BodyBudget]:
    """Return an empty budget for each boundary of lakes or of multi-aquifer wells."""
    lakes = [each for each in model.boundaries if isinstance(each, PlacedLakes)]
    wells = [each for each in model.boundaries if isinstance(each, PlacedWells)]
    return [
        *(BodyBudget(each.name, LAKES, each.beds.names) for each in lakes),
        *(BodyBudget(each.name, WELLS, each.names) for each in wells),
    ]


class BodyRecorder(Recorder):
    """Writes lake_budget.csv and well_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self.model = model
        self._budgets = body_budgets(model)
        self._tables = {
            kind: folder.table(stem, "boundary", "name", "start", "end", *terms)
            for kind, (stem, terms) in _FILES.items()
            if any(budget.kind == kind for budget in self._budgets)
        }

    def add(self, step: SolvedStep) -> None:
        """Add a step to each budget."""
        for budget in self._budgets:
            budget.add(step)

    def end_period(self, period: Period) -> None:
        """Write a row for each lake and well."""
        for budget in self._budgets:
            rows = zip(budget.names, budget.values.T.tolist(), strict=True)
            table = self._tables[budget.kind]
            table.extend((budget.boundary, name, *period.dates, *row) for name, row in rows)
            budget.clear()

    def conclude(self) -> dict[str, Any]:
        """Warn of the wells and lakes that fell short."""
        for budget in self._budgets:
            for message in budget.warnings(self.model.volume_unit):
                self.model.files.warn(message)
        return {}
