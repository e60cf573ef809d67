"""Tracking the groups of particles of a run through its flow."""

import pickle
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span
from valleyflow.postproc.flow_field import ElementFlows, FlowState
from valleyflow.postproc.flow_recovery import FlowRecovery, SolvedStep
from valleyflow.postproc.pathlines import tracking
from valleyflow.postproc.pathlines.releases import Release
from valleyflow.postproc.pathlines.sources import SourceTracer
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.gis import write_geojson
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.build import Model
from valleyflow.simulation.stepping import Period

_REASONS = {tracking.STALLED: "stalled", tracking.CIRCLING: "circling"}


class Group:
    """One group of particles on its way. `sign` is -1 against the flow."""

    def __init__(self, model: Model, release: Release) -> None:
        self.model, self.release = model, release
        self.sign = 1 if release.entry.direction == "forward" else -1
        self.transient = model.schedule is not None and release.entry.flow == "transient"
        inside = release.inside
        self.particles = np.zeros(inside.sum(), tracking.PARTICLE)
        element, weights = model.meshed.overlay.element_of(release.points[inside])
        self.particles["element"], self.particles["layer"] = element, release.layer[inside]
        self.particles["place"] = np.column_stack([weights, release.depth[inside]])
        self.fate = np.full(len(self.particles), "", object)
        count = min(release.entry.paths, len(self.particles))
        self.drawn = np.unique(np.linspace(0, len(self.particles) - 1, count).round().astype(int))
        self._paths: list[tuple[np.ndarray, Integers, Floats]] = []
        self._z = self._elevations(self.particles, None)

    def time_at_far_end(self, span: Span) -> float:
        """The travel time at which the particles leave a period; negative before they start."""
        return (
            self.sign
            * (span[self.sign > 0] - self.release.start)
            / self.model.files.units().seconds
        )

    def advance(self, flows: ElementFlows, volume: Floats, until: float) -> None:
        flow = tracking.flow_for(flows, volume, self.sign, self.release.entry.weak_sink_share)
        self._sink_to_water(flows, tracking.MOVING)
        moving = self.particles["status"] == tracking.MOVING
        if not self._paths:
            self._z = self._elevations(self.particles, flows.state)
            self._paths.append((self.particles[self.drawn], self.drawn, self._z[self.drawn]))
        for _ in self.model.layers.layers:
            moves, owner = tracking.track(
                self.particles, flow, min(until, self.release.max_time), self.drawn
            )
            self._paths.append((moves, owner, self._elevations(moves, flows.state)))
            # The edge of the water in a layer may have led some onto dry ground.
            if not self._sink_to_water(flows, tracking.STALLED):
                break
        self._z[moving] = self._elevations(self.particles[moving], flows.state)
        status = self.particles["status"]
        taken = (self.fate == "") & np.isin(status, (tracking.SIDE, tracking.TOP, tracking.SINK))
        if taken.any():
            where = tuple(self.particles[name][taken] for name in ("element", "layer", "face"))
            boundaries = self.model.components[:-1]
            taking = [flows.by_face(number, -self.sign)[where] for number in range(len(boundaries))]
            self.fate[taken] = np.array(boundaries, object)[np.argmax(taking, axis=0)]
        for code, reason in _REASONS.items():
            self.fate[status == code] = reason

    def _sink_to_water(self, flows: ElementFlows, status: int) -> bool:
        """A particle in a dry or absent layer goes to the top of the next wet one, if any."""
        particles, recovery = self.particles, flows.recovery
        if not (chosen := particles["status"] == status).any():
            return False
        wet = recovery.thickness(flows.state) > self.model.layers.layers[0].trace
        below = wet[particles["element"]] & (np.arange(wet.shape[1]) >= particles["layer"][:, None])
        layer = below.argmax(axis=1)
        sinking = chosen & (layer > particles["layer"])
        particles["layer"][sinking], particles["place"][sinking, 3] = layer[sinking], 0
        particles["status"][sinking] = tracking.MOVING
        return bool(sinking.any())

    def _elevations(self, states: np.ndarray, flow: FlowState | None) -> Floats:
        """A depth of 0 is the water table."""
        aquifer, nodes = self.model.aquifer, self.model.meshed.mesh.triangles[states["element"]]
        tops, layer = aquifer.surfaces[:, :-1], states["layer"][:, None]
        bottoms = aquifer.surfaces[:, 1:]
        if flow is not None and (layers := aquifer.network.convertible):
            tops = tops.copy()
            tops[:, layers.layer] = layers.bottom + flow.saturated
        weights, depth = states["place"][:, :3], states["place"][:, 3:]
        levels = (1 - depth) * tops[nodes, layer] + depth * bottoms[nodes, layer]
        return (weights * levels).sum(axis=1)

    def endpoints(self) -> pd.DataFrame:
        release, moving = self.release, self.fate == ""
        out_of_time = np.where(self.particles["time"] >= release.max_time, "max_time", "end of run")
        tracked = self._table(self.particles, np.arange(len(self.particles)), self._z)
        tracked["fate"] = np.where(moving, out_of_time, self.fate)
        x, y = release.points.T
        untracked = {
            "group": release.entry.name,
            "name": release.names,
            "x": x,
            "y": y,
            "z": np.nan,
        }
        table = pd.DataFrame(
            untracked | {"layer": release.layer + 1, "travel_time": 0.0, "fate": "outside"}
        )
        return pd.concat([table[~release.inside], tracked]).sort_index()

    def paths(self) -> pd.DataFrame:
        moves = self._paths or [(self.particles[self.drawn], self.drawn, self._z[self.drawn])]
        return self._table(*map(np.concatenate, zip(*moves, strict=True))).sort_index(kind="stable")

    def _table(self, states: np.ndarray, owner: Integers, z: Floats) -> pd.DataFrame:
        x, y = tracking.plan_position(states, self.model.meshed.mesh).T
        number = np.flatnonzero(self.release.inside)[owner]
        columns = {
            "group": self.release.entry.name,
            "name": self.release.names[number],
            "x": x,
            "y": y,
            "z": z,
        }
        return pd.DataFrame(
            columns | {"layer": states["layer"] + 1, "travel_time": states["time"]}, number
        )


class Tracker(Recorder):
    """Transient flow is the mean of each period. It is kept on disk for groups that go backward."""

    def __init__(self, model: Model, output: Output) -> None:
        mesh, self._folder = model.meshed.mesh, output.folder
        self._recover = FlowRecovery(model, np.arange(len(mesh.triangles)))
        areas = mesh.areas[:, None] * model.files.scale() ** 2
        self.model, self._pores = model, areas * model.layers.stack(mesh.centroids, "porosity")
        self.groups = [Group(model, release) for release in model.releases]
        self._stored = output.enter_context(tempfile.TemporaryFile(dir=output.folder))  # noqa: SIM115
        self._needs_mean = bool(model.source_studies) or not all(g.transient for g in self.groups)
        self._offsets: list[int] = []
        self._period, self._whole = _Mean(), _Mean()

    def add(self, step: SolvedStep) -> None:
        if any(group.transient for group in self.groups):
            self._period.add(step.state, step.duration)
        if self._needs_mean:
            self._whole.add(step.state, step.duration)

    def record(self, period: Period) -> None:
        if not any(group.transient for group in self.groups):
            return
        state, self._period = self._period.value(), _Mean()
        span = period.start, period.end
        self._advance(1, span, state)
        if any(group.transient and group.sign < 0 for group in self.groups):
            self._offsets.append(self._stored.tell())
            pickle.dump((span, state), self._stored)

    def conclude(self) -> dict[str, Any]:
        for span, state in self._backward():
            self._advance(-1, span, state)
        if self._needs_mean:
            flows = self._recover(self._whole.value())
            for group in self.groups:
                if not group.transient:
                    group.advance(flows, self._volume(flows), np.inf)
            self._write_sources(flows)
        ends = {group.release.entry.name: group.endpoints() for group in self.groups}
        if self.groups:
            write_table(self._folder / "endpoints.csv", pd.concat(ends.values()))
            write_table(self._folder / "pathlines.csv", pd.concat(g.paths() for g in self.groups))
        return {"fates": {name: of["fate"].value_counts().to_dict() for name, of in ends.items()}}

    def _write_sources(self, flows: ElementFlows) -> None:
        if not (studies := self.model.source_studies):
            return
        tracer = SourceTracer(flows, self._volume(flows), self.model.components)
        tables, areas = zip(*map(tracer.trace, studies), strict=True)
        write_table(self._folder / "sources.csv", pd.concat(tables))
        features = pd.DataFrame(
            {"name": [study.entry.name for study in studies], "geometry": areas}
        )
        write_geojson(
            self._folder / layout.CONTRIBUTING_AREAS, features, self.model.files.frame().code
        )

    def _volume(self, flows: ElementFlows) -> Floats:
        return self._pores * flows.recovery.thickness(flows.state)

    def _backward(self) -> Iterator[tuple[Span, FlowState]]:
        for offset in reversed(self._offsets):
            self._stored.seek(offset)
            yield pickle.load(self._stored)

    def _advance(self, sign: int, span: Span, state: FlowState) -> None:
        due = [
            g for g in self.groups if g.transient and g.sign == sign and g.time_at_far_end(span) > 0
        ]
        if due:
            flows = self._recover(state)
            for group in due:
                group.advance(flows, self._volume(flows), group.time_at_far_end(span))


class _Mean:
    def __init__(self) -> None:
        self._sum: FlowState | None = None
        self._duration = 0.0

    def add(self, state: FlowState, duration: float) -> None:
        self._sum = state * duration if self._sum is None else self._sum + state * duration
        self._duration += duration

    def value(self) -> FlowState:
        assert self._sum is not None
        return self._sum * (1 / self._duration)
