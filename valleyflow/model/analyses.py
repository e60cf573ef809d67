"""What a run works out from each step's flows: budgets of zones and reaches, and pathlines."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from valleyflow.case.calendar import iso
from valleyflow.model.boundary_types import River
from valleyflow.model.build import Model
from valleyflow.model.flows import SolvedStep
from valleyflow.model.simulation import Period
from valleyflow.model.waters import Water
from valleyflow.model.zone_budgets import ZoningBudget
from valleyflow.postproc import results
from valleyflow.postproc.spreadsheet import TableFile, read_result_table, write_table
from valleyflow.postproc.stages import StagesFile
from valleyflow.postproc.water_years import by_water_year

_VOLUMES = ("start", "end", "component", "inflow", "outflow")


class Analyses(ExitStack):
    def __init__(self, model: Model, folder: Path) -> None:
        super().__init__()
        self.model, self.folder = model, folder
        self._zonings = [ZoningBudget(model, index) for index in range(len(model.zonings.all))]
        if self._zonings:
            self._zones = self._table(results.ZONE_BUDGET, "zoning", "zone", *_VOLUMES)
        self._waters = {
            n: Water(model, b) for n, b in enumerate(model.boundaries) if isinstance(b.kind, River)
        }
        courses = {water.boundary.name: water.course for water in self._waters.values()}
        periods = model.schedule.periods if model.schedule else 1
        self._stages = self.enter_context(
            closing(StagesFile(folder / results.STAGES, courses, periods))
        )
        if self._waters:
            self._reaches = self._table(
                results.REACH_BUDGET, "boundary", "name", "start", "end", "inflow", "outflow"
            )
        self._tracker = None
        if model.releases or model.source_studies:
            from valleyflow.model.particles import Tracker  # It loads Numba.

            self._tracker = self.enter_context(closing(Tracker(model, folder)))

    def add(self, step: SolvedStep) -> None:
        for component, _, flow in step.flows():
            if component in self._waters:
                self._waters[component].add(flow, step.duration)
        if self._zonings or self._tracker:
            state = step.state()
            for budget in self._zonings:
                budget.add(step, state)
            if self._tracker:
                self._tracker.add(step, state)

    def record(self, period: Period) -> None:
        dates = iso(period.start), iso(period.end)
        for budget in self._zonings:
            name = budget.zoning.entry.name
            self._zones.extend((name, zone, *dates, *rest) for zone, *rest in budget.close_period())
        stages_and_inflows = []
        for water in self._waters.values():
            inflow, rows = water.close_period()
            self._reaches.extend((water.boundary.name, name, *dates, *v) for name, *v in rows)
            stages_and_inflows.append((water.stage(period), inflow))
        self._stages.append(stages_and_inflows)
        if self._tracker:
            self._tracker.close_period((period.start, period.end))

    def conclude(self) -> dict[str, Any]:
        return self._tracker.conclude(self.folder) if self._tracker else {}

    def _table(self, name: str, *header: str) -> TableFile:
        return self.enter_context(closing(TableFile(self.folder / name, header)))


def write_water_years(model: Model, folder: Path) -> None:
    """Beside each budget by period that a transient run has written, the same by water year."""
    for name in (results.BUDGET, results.ZONE_BUDGET, results.REACH_BUDGET):
        if model.schedule and (folder / name).exists():
            years = by_water_year(
                read_result_table(folder / name), model.files.settings.water_year_start
            )
            write_table(folder / name.replace(".csv", "_by_year.csv"), years)
