"""Tracking a case's particles as its run goes on, and writing where they went."""

import pickle
import tempfile
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span
from valleyflow.common.memory import release_free_memory
from valleyflow.postproc.flow_field import ElementFlows, FlowState
from valleyflow.postproc.flow_recovery import FlowRecovery, MeanFlow
from valleyflow.postproc.pathlines.particles import ParticleGroup
from valleyflow.postproc.pathlines.releases import ParticlePlan
from valleyflow.postproc.pathlines.sources import SourceTracer
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.gis import write_geojson
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


class Tracker(Recorder):
    """Writes endpoints.csv, pathlines.csv, sources.csv and the contributing areas.

    Transient flow is the mean of each period. It is kept on disk for groups that go backward.
    """

    def __init__(self, model: Model, folder: OutputFolder, plan: ParticlePlan) -> None:
        self.model = model
        self._path = folder.path
        self._studies = plan.source_studies
        self._porosity = plan.porosity
        self._groups = [ParticleGroup(model, release) for release in plan.releases]
        self._transient = [group for group in self._groups if group.is_transient]
        self._in_mean_flow = [group for group in self._groups if not group.is_transient]
        self._stored = folder.enter_context(tempfile.TemporaryFile(dir=folder.path))  # noqa: SIM115
        self._offsets: list[int] = []
        self._period = MeanFlow(self.model)
        self._whole_run = MeanFlow(self.model)

    def add(self, step: SolvedStep) -> None:
        """Add a step to the mean flows that are needed."""
        if self._transient:
            self._period.add(step.solution, step.duration)
        if self._in_mean_flow or self._studies:
            self._whole_run.add(step.solution, step.duration)

    def end_period(self, period: Period) -> None:
        """Move the groups that go forward, and store the flow for those that go backward."""
        if not self._transient:
            return
        state = self._period.state()
        self._period = MeanFlow(self.model)
        span = period.start, period.end
        self._advance(1, span, state)
        if any(group.sign < 0 for group in self._transient):
            self._offsets.append(self._stored.tell())
            pickle.dump((span, state), self._stored)

    def conclude(self) -> dict[str, Any]:
        """Track what needed the whole run, write the files, and return the count of each fate."""
        for offset in reversed(self._offsets):
            self._stored.seek(offset)
            self._advance(-1, *pickle.load(self._stored))
        if self._in_mean_flow or self._studies:
            flows = self._recover(self._whole_run.state())
            for group in self._in_mean_flow:
                release_free_memory()
                group.advance(flows, self._pore_volume(flows), np.inf)
            if self._studies:
                self._write_sources(flows)
        ends = {group.release.entry.name: group.endpoints() for group in self._groups}
        if self._groups:
            write_table(self._path / "endpoints.csv", pd.concat(ends.values()))
            write_table(self._path / "pathlines.csv", pd.concat(g.paths() for g in self._groups))
        return {"fates": {name: end["fate"].value_counts().to_dict() for name, end in ends.items()}}

    def _write_sources(self, flows: ElementFlows) -> None:
        tracer = SourceTracer(flows, self._pore_volume(flows))
        tables, areas = zip(*map(tracer.trace, self._studies), strict=True)
        write_table(self._path / "sources.csv", pd.concat(tables))
        names = [study.entry.name for study in self._studies]
        features = pd.DataFrame({"name": names, "geometry": areas})
        write_geojson(
            self._path / layout.CONTRIBUTING_AREAS, features, self.model.files.frame().code
        )

    def _pore_volume(self, flows: ElementFlows) -> Floats:
        areas = self.model.meshed.mesh.areas * self.model.files.scale() ** 2
        return areas[:, None] * self._porosity * flows.recovery.thickness(flows.state)

    @cached_property
    def _recover(self) -> FlowRecovery:
        """It is large, and particles in the mean flow need it only once the solver is gone."""
        recovery = FlowRecovery(self.model)
        release_free_memory()
        return recovery

    def _advance(self, sign: int, span: Span, state: FlowState) -> None:
        due = [g for g in self._transient if g.sign == sign and g.time_on_leaving(span) > 0]
        if due:
            flows = self._recover(state)
            for group in due:
                group.advance(flows, self._pore_volume(flows), group.time_on_leaving(span))
