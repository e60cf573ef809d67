"""One group of particles on its way through the flow."""

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span
from valleyflow.postproc.flow_field import ElementFlows, FlowState
from valleyflow.postproc.pathlines import tracking
from valleyflow.postproc.pathlines.releases import Release
from valleyflow.simulation.model import Model

_REASONS = {tracking.STALLED: "stalled", tracking.CIRCLING: "circling"}


class ParticleGroup:
    """The particles of one release that lie in the domain. `sign` is -1 against the flow.

    `fate` is blank for each until it stops. The paths are kept of those that are `drawn`.
    """

    def __init__(self, model: Model, release: Release) -> None:
        self.model = model
        self.release = release
        self.sign = 1 if release.entry.direction == "forward" else -1
        self.is_transient = model.schedule is not None and release.entry.flow == "transient"
        inside = release.inside
        element, weights = model.meshed.overlay.element_of(release.points[inside])
        self.particles = np.zeros(inside.sum(), tracking.PARTICLE)
        self.particles["element"] = element
        self.particles["layer"] = release.layer[inside]
        self.particles["place"] = np.column_stack([weights, release.depth[inside]])
        self.fate = np.full(len(self.particles), "", object)
        count = min(release.entry.paths, len(self.particles))
        self.drawn = np.unique(np.linspace(0, len(self.particles) - 1, count).round().astype(int))
        self._paths: list[tuple[np.ndarray, Integers, Floats]] = []
        self._z = self._elevations(self.particles, None)

    def time_on_leaving(self, span: Span) -> float:
        """Return the travel time at which the particles leave a period: negative before release."""
        start, end = span
        elapsed = end - self.release.start if self.sign > 0 else self.release.start - start
        return elapsed / self.model.files.units().seconds

    def advance(self, flows: ElementFlows, volume: Floats, until: float) -> None:
        """Move the particles `until` a travel time. `volume` is that of each prism's pores."""
        flow = tracking.tracking_flow(flows, volume, self.sign, self.release.entry.weak_sink_share)
        self._sink_to_water(flows, tracking.MOVING)
        moving = self.particles["status"] == tracking.MOVING
        if not self._paths:
            self._z = self._elevations(self.particles, flows.state)
            self._paths.append(self._drawn_now())
        until = min(until, self.release.max_time)
        for _ in self.model.layers:
            moves, owner = tracking.track(self.particles, flow, until, self.drawn)
            self._paths.append((moves, owner, self._elevations(moves, flows.state)))
            # The edge of the water in a layer may have led some onto dry ground.
            if not self._sink_to_water(flows, tracking.STALLED):
                break
        self._z[moving] = self._elevations(self.particles[moving], flows.state)
        self._name_fates(flows)

    def endpoints(self) -> pd.DataFrame:
        """Return the rows of endpoints.csv, with those of the particles outside the domain."""
        release = self.release
        tracked = self._table(self.particles, np.arange(len(self.particles)), self._z)
        out_of_time = np.where(self.particles["time"] >= release.max_time, "max_time", "end of run")
        tracked["fate"] = np.where(self.fate == "", out_of_time, self.fate)
        x, y = release.points.T
        starts = pd.DataFrame({"group": release.entry.name, "name": release.names, "x": x, "y": y})
        starts = starts.assign(z=np.nan, layer=release.layer + 1, travel_time=0.0, fate="outside")
        return pd.concat([starts[~release.inside], tracked]).sort_index()

    def paths(self) -> pd.DataFrame:
        """Return the rows of pathlines.csv."""
        moves = self._paths or [self._drawn_now()]
        return self._table(*map(np.concatenate, zip(*moves, strict=True))).sort_index(kind="stable")

    def _drawn_now(self) -> tuple[np.ndarray, Integers, Floats]:
        return self.particles[self.drawn], self.drawn, self._z[self.drawn]

    def _name_fates(self, flows: ElementFlows) -> None:
        """A particle that has left is given to the boundary that takes the most water there."""
        status = self.particles["status"]
        taken = (self.fate == "") & np.isin(status, (tracking.SIDE, tracking.TOP, tracking.SINK))
        if taken.any():
            ended = self.particles[taken]
            elements, element = np.unique(ended["element"], return_inverse=True)
            where = element, ended["layer"], ended["face"]
            names = np.array(list(flows.state.inflows), object)
            taking = [flows.by_face(name, -self.sign, elements)[where] for name in names]
            self.fate[taken] = names[np.argmax(taking, axis=0)]
        for code, reason in _REASONS.items():
            self.fate[status == code] = reason

    def _sink_to_water(self, flows: ElementFlows, status: int) -> bool:
        """Move particles in dry or absent layers to the top of the next wet one. Say if any did."""
        particles = self.particles
        chosen = particles["status"] == status
        if not chosen.any():
            return False
        wet = flows.recovery.thickness(flows.state) > self.model.layers.least_thickness
        below = wet[particles["element"]] & (np.arange(wet.shape[1]) >= particles["layer"][:, None])
        layer = below.argmax(axis=1)
        sinking = chosen & (layer > particles["layer"])
        particles["layer"][sinking] = layer[sinking]
        particles["place"][sinking, 3] = 0
        particles["status"][sinking] = tracking.MOVING
        return bool(sinking.any())

    def _elevations(self, particles: np.ndarray, state: FlowState | None) -> Floats:
        """A depth of 0 is the water table."""
        aquifer = self.model.aquifer
        tops = aquifer.surfaces[:, :-1]
        bottoms = aquifer.surfaces[:, 1:]
        if state is not None and (layers := aquifer.convertible):
            tops = tops.copy()
            tops[:, layers.layer] = layers.bottom + state.saturated
        cells = self.model.meshed.mesh.triangles[particles["element"]], particles["layer"][:, None]
        weights, depth = np.hsplit(particles["place"], [3])
        return (weights * ((1 - depth) * tops[cells] + depth * bottoms[cells])).sum(axis=1)

    def _table(self, particles: np.ndarray, owner: Integers, z: Floats) -> pd.DataFrame:
        x, y = tracking.plan_position(particles, self.model.meshed.mesh).T
        number = np.flatnonzero(self.release.inside)[owner]
        names = {"group": self.release.entry.name, "name": self.release.names[number]}
        table = pd.DataFrame(names, number).assign(x=x, y=y, z=z)
        return table.assign(layer=particles["layer"] + 1, travel_time=particles["time"])
