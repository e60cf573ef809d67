"""What a run works out from each step's flows: budgets of zones and reaches, and pathlines."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from valleyflow.case.calendar import iso
from valleyflow.model.boundary_types import River, Stream
from valleyflow.model.build import Model
from valleyflow.model.flows import SolvedStep
from valleyflow.model.shortfalls import Shortfalls
from valleyflow.model.simulation import Period
from valleyflow.model.waters import Water
from valleyflow.model.zone_budgets import ZoningBudget
from valleyflow.postproc import results
from valleyflow.postproc.spreadsheet import TableFile, read_result_table, write_table
from valleyflow.postproc.stages import StagesFile
from valleyflow.postproc.water_years import by_water_year

if TYPE_CHECKING:
    from valleyflow.model.stream_budgets import StreamBudget
    from valleyflow.model.streams import StreamNetwork

_SHORT = ("name", "start", "end", "requested")
_VOLUMES = ("start", "end", "component", "inflow", "outflow")


class Analyses(ExitStack):
    def __init__(self, model: Model, folder: Path) -> None:
        super().__init__()
        self.model, self.folder = model, folder
        self._zonings = [ZoningBudget(model, index) for index in range(len(model.zonings.all))]
        if self._zonings:
            self._zones = self._table(results.ZONE_BUDGET, "zoning", "zone", *_VOLUMES)
        self._waters = {
            n: Water(model, b)
            for n, b in enumerate(model.boundaries)
            if isinstance(b.kind, River | Stream)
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
        self._streams: StreamBudget | None = None
        self._shortfalls = self._tracker = None
        if model.streams:
            self._open_streams(model.streams)
        if model.aquifer.network.convertible:
            self._shortfalls = Shortfalls(model)
            self._lacking = self._table(
                results.SHORTFALLS, "component", *_SHORT, "delivered", "shortfall"
            )
        if model.releases or model.source_studies:
            from valleyflow.model.particles import Tracker  # It loads Numba.

            self._tracker = self.enter_context(closing(Tracker(model, folder)))

    def add(self, step: SolvedStep) -> None:
        for number, water in self._waters.items():
            water.add(step, step.flows_of(number))
        for account in (self._streams, self._shortfalls):
            if account is not None:
                account.add(step)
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
            stage = water.stage(period)
            inflow, rows = water.close_period()
            self._reaches.extend((water.boundary.name, name, *dates, *v) for name, *v in rows)
            stages_and_inflows.append((stage, inflow))
        self._stages.append(stages_and_inflows)
        if self._streams:
            lines, diversions, gauges = self._of_streams
            lines.extend((*row[:2], *dates, *row[2:]) for row in self._streams.lines())
            if diversions:
                diversions.extend(
                    (*row[:2], *dates, *row[2:]) for row in self._streams.diversions()
                )
            if gauges:
                flows = self._streams.gauges(period.start, period.end)
                gauges.extend((name, *dates, *rest) for name, *rest in flows)
            self._streams.clear()
        if self._shortfalls:
            lacking = self._shortfalls.close_period(period.start)
            self._lacking.extend((*row[:2], *dates, *row[2:]) for row in lacking)
        if self._tracker:
            self._tracker.close_period((period.start, period.end))

    def conclude(self) -> dict[str, Any]:
        if self._shortfalls:
            self._shortfalls.warn()
        return self._tracker.conclude(self.folder) if self._tracker else {}

    def _open_streams(self, network: "StreamNetwork") -> None:
        from valleyflow.model.stream_budgets import StreamBudget  # It loads Numba.

        self._streams = StreamBudget(network)
        self._of_streams = (
            self._table(
                results.STREAMFLOW, "boundary", "name", "start", "end", *results.STREAM_TERMS
            ),
            self._table(results.DIVERSION_BUDGET, "diversion", *_SHORT, "diverted", "shortfall")
            if network.diversions
            else None,
            self._table(results.GAUGE_FLOWS, "name", "start", "end", "flow", "measured")
            if network.gauges
            else None,
        )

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
