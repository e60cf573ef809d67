"""What a run records of its rivers, wadis and streams: their stages and their exchange."""

from contextlib import closing

import numpy as np
import pandas as pd
import shapely

from valleyflow.boundaries.base import River, Stream
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.planar import regroup, simple_parts
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.stages import Course, StagesFile
from valleyflow.readers.features import LINE
from valleyflow.simulation.build import Model
from valleyflow.simulation.stepping import Period


class Water:
    """One river, wadi or stream. Features with the same name are one reach."""

    def __init__(self, model: Model, number: int) -> None:
        self.boundary = boundary = model.boundaries[number]
        self._number, node = number, boundary.placement.node
        features, feature = boundary.placement.sites.owners("name")
        reach_of_feature, names = pd.factorize(features.names)
        points, reach = model.meshed.mesh.nodes[node], reach_of_feature[feature]
        if boundary.placement.dimension == LINE:
            parts, owner = simple_parts(features.geometry, LINE)
            lines = regroup(parts, reach_of_feature[owner], len(names), LINE)
            along = shapely.line_locate_point(
                shapely.line_merge(lines)[reach], shapely.points(points)
            )
        else:
            offsets = points - points.min(axis=0, initial=np.inf)
            along = offsets[:, np.argmax(offsets.max(axis=0, initial=0))]
        ground, distance = model.aquifer.surfaces[node, 0], along * model.files.scale()
        self.course = Course(points, ground, distance, reach, np.asarray(names, object))
        self._volumes, self._duration = np.zeros((2, len(node))), 0.0
        self._stations = model.streams.stations_of(boundary) if model.streams else np.empty(0, int)
        self._wet_stage, self._wet_time = np.zeros((2, len(self._stations)))

    def add(self, step: SolvedStep) -> None:
        flows = step.flows_of(self._number)
        self._volumes += sum(np.maximum([flow, -flow], 0) for flow in flows) * step.duration
        self._duration += step.duration
        if step.stresses.streams and step.solution.routed:
            depth = step.solution.routed.depth[self._stations]
            stage = step.stresses.streams.channel.bed[self._stations] + depth
            self._wet_time += (depth > 0) * step.duration
            self._wet_stage += (depth > 0) * step.duration * stage

    def stage(self, period: Period) -> Floats:
        """The mean stage over the wet part of a period."""
        if len(self._stations):
            return self._wet_stage / np.where(self._wet_time > 0, self._wet_time, np.nan)
        fields = self.boundary.parts[0].fields
        gaining, stage = (fields[k].mean(period.start, period.end) for k in ("gaining", "stage"))
        return np.where(gaining > 0, stage, np.nan)

    def close_period(self) -> tuple[Floats, list[tuple[str, float, float]]]:
        """Each place's mean flow into the aquifer, and each reach's volumes in and out."""
        reach, names = self.course.reach, self.course.names
        rates, used = (self._volumes[0] - self._volumes[1]) / self._duration, np.unique(reach)
        sums = (sum_by(reach, volumes, len(names))[used].tolist() for volumes in self._volumes)
        rows = list(zip(names[used], *sums, strict=True))
        self._volumes[:] = self._wet_stage[:] = self._wet_time[:] = self._duration = 0.0
        return rates, rows


def waters_of(model: Model) -> list[Water]:
    wet = (n for n, b in enumerate(model.boundaries) if isinstance(b.kind, River | Stream))
    return [Water(model, number) for number in wet]


class WaterRecorder(Recorder):
    def __init__(self, model: Model, output: Output) -> None:
        self._waters = waters_of(model)
        courses = {water.boundary.name: water.course for water in self._waters}
        stages = StagesFile(output.folder / layout.STAGES, courses, model.periods)
        self._stages = output.enter_context(closing(stages))
        if self._waters:
            header = "boundary", "name", "start", "end", "inflow", "outflow"
            self._table = output.table("reach_budget", *header)

    def add(self, step: SolvedStep) -> None:
        for water in self._waters:
            water.add(step)

    def record(self, period: Period) -> None:
        stages_and_inflows = []
        for water in self._waters:
            stage, (inflow, rows) = water.stage(period), water.close_period()
            self._table.extend((water.boundary.name, n, *period.dates, *v) for n, *v in rows)
            stages_and_inflows.append((stage, inflow))
        self._stages.append(stages_and_inflows)
