"""The stages of rivers, wadis and streams, and their exchange with the aquifer by reach."""

from contextlib import closing

import numpy as np
import pandas as pd
import shapely

from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.transfers import ROUTED
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.planar import regroup, simple_parts
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.stages import StagesFile, Watercourse
from valleyflow.readers.features import LINE
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


class ReachBudget:
    """One river, wadi or stream since the last period ended. Features of one name are a reach."""

    def __init__(self, model: Model, boundary: Boundary) -> None:
        self.boundary = boundary
        self.course = _course(model, boundary)
        self._stations = model.streams.stations_of(boundary) if model.streams else np.empty(0, int)
        self.clear()

    def clear(self) -> None:
        """Start a new period."""
        self._volumes = np.zeros((2, len(self.course.reach)))
        self._wet_stage, self._wet_time = np.zeros((2, len(self._stations)))
        self._duration = 0.0

    def add(self, step: SolvedStep) -> None:
        """Add a step's volumes, and the stage of a routed stream."""
        self._duration += step.duration
        for flow in step.solution.flows_of(self.boundary.name):
            self._volumes += np.maximum([flow.rate, -flow.rate], 0) * step.duration
        if step.stresses.streams:
            depth = step.solution.details[ROUTED].depth[self._stations]
            stage = step.stresses.streams.values.bed[self._stations] + depth
            self._wet_time += (depth > 0) * step.duration
            self._wet_stage += (depth > 0) * step.duration * stage

    def stage(self, period: Period) -> Floats:
        """Return the mean stage at each site over the wet part of the period, or NaN if dry."""
        if len(self._stations):
            return self._wet_stage / np.where(self._wet_time > 0, self._wet_time, np.nan)
        fields = self.boundary.parts[0].fields
        gaining, stage = (fields[k].mean(period.start, period.end) for k in ("gaining", "stage"))
        return np.where(gaining > 0, stage, np.nan)

    def mean_inflow(self) -> Floats:
        """Return the mean flow into the aquifer at each site."""
        return (self._volumes[0] - self._volumes[1]) / self._duration

    def reaches(self) -> list[tuple[str, float, float]]:
        """Return each reach's name, and its volumes into and out of the aquifer."""
        reach = self.course.reach
        used = np.unique(reach)
        sums = (sum_by(reach, volumes, 0)[used].tolist() for volumes in self._volumes)
        return list(zip(self.course.names[used], *sums, strict=True))


def reach_budgets(model: Model) -> list[ReachBudget]:
    """Return an empty budget for each boundary that is surface water."""
    return [ReachBudget(model, each) for each in model.boundaries if each.entry.is_surface_water]


def _course(model: Model, boundary: Boundary) -> Watercourse:
    """A site's distance is along its reach, or for other shapes along their longer axis."""
    placement = boundary.placement
    reach_of_feature, names = pd.factorize(placement.features.names)
    points = model.meshed.mesh.nodes[placement.node]
    reach = reach_of_feature[placement.feature]
    if placement.dimension == LINE:
        parts, owner = simple_parts(placement.features.geometry, LINE)
        lines = shapely.line_merge(regroup(parts, reach_of_feature[owner], len(names), LINE))
        along = shapely.line_locate_point(lines[reach], shapely.points(points))
    else:
        offsets = points - points.min(axis=0, initial=np.inf)
        along = offsets[:, np.argmax(offsets.max(axis=0, initial=0))]
    ground = model.aquifer.surfaces[placement.node, 0]
    return Watercourse(
        points, ground, along * model.files.scale(), reach, np.asarray(names, object)
    )


class ReachRecorder(Recorder):
    """Writes stages.nc and reach_budget.csv."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self._budgets = reach_budgets(model)
        courses = {budget.boundary.name: budget.course for budget in self._budgets}
        stages = StagesFile(folder.path / layout.STAGES, courses, model.periods)
        self._stages = folder.enter_context(closing(stages))
        if self._budgets:
            header = "boundary", "name", "start", "end", "inflow", "outflow"
            self._table = folder.table("reach_budget", *header)

    def add(self, step: SolvedStep) -> None:
        """Add a step to each boundary's budget."""
        for budget in self._budgets:
            budget.add(step)

    def end_period(self, period: Period) -> None:
        """Write the stages at the sites, and a row for each reach."""
        self._stages.append([(each.stage(period), each.mean_inflow()) for each in self._budgets])
        for budget in self._budgets:
            name = budget.boundary.name
            self._table.extend((name, reach, *period.dates, *v) for reach, *v in budget.reaches())
            budget.clear()
