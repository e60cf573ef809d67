"""Where a drain's or a well's water comes from, by particles weighted with its flow.

Water that entered through the land surface of the local area is local recharge. The rest is sorted
by how it last came into the block under that area: from the side, or from below.
"""

import numpy as np
import pandas as pd
import shapely

from valleyflow.common.arrays import Booleans, Floats, Integers, Objects
from valleyflow.postproc.flow_field import ElementFlows
from valleyflow.postproc.pathlines import tracking
from valleyflow.postproc.pathlines.releases import SourceStudy

ORIGINS = ("local recharge", "lateral flow", "upward deep flow", "other")
LOCAL, LATERAL, UPWARD, STORED = ORIGINS
_PERCENTILES = (10, 50, 90)


class SourceTracer:
    """Tracks backward in one steady flow. `volume` is the pore volume of each element and layer."""

    def __init__(self, flows: ElementFlows, volume: Floats, components: list[str]) -> None:
        self.flows, self.volume, self.components = flows, volume, components
        self.mesh = flows.recovery.mesh

    def trace(self, study: SourceStudy) -> tuple[pd.DataFrame, shapely.Geometry]:
        """The table of origins, and the land on which the water entered the aquifer."""
        entry = study.entry
        taken = self.flows.by_face(self.components.index(entry.boundary), sign=-1)
        if not taken.any():
            return _table(
                entry.name, np.empty(0, object), np.empty(0), np.empty(0), 0
            ), shapely.Polygon()
        particles = self._released(taken, entry.count)
        acting, deepest = taken.any(axis=(1, 2)), np.flatnonzero(taken.any(axis=(0, 2)))[-1]
        local = np.asarray(acting)
        if study.local is not None:
            local = shapely.contains_xy(study.local, self.mesh.centroids)
        block = (local | acting)[:, None] & (np.arange(taken.shape[1]) <= deepest)
        unstored = self._unstored(particles.copy(), study, block)
        origin = self._track(particles, study, block, deepest)
        element, at_top = particles["element"], particles["status"] == tracking.TOP
        points = tracking.plan_position(particles, self.mesh)
        inside = local[element]
        if study.local is not None:
            inside = shapely.intersects_xy(study.local, points)
        # A boundary's flow reaches into the elements beside it, but is taken on its own land.
        inside |= (particles["time"] == 0) & (entry.local is None)
        origin[at_top & inside] = LOCAL
        origin[at_top & (origin == STORED)] = LATERAL
        # What a boundary gives within the block's layers counts as coming from below.
        origin[(origin == STORED) & (particles["status"] == tracking.SINK)] = UPWARD
        each = taken.sum() / entry.count
        area = self._contributing_area(points[at_top], element[at_top], each)
        return _table(entry.name, origin, particles["time"], each * unstored, taken.sum()), area

    def _unstored(self, particles: np.ndarray, study: SourceStudy, block: Booleans) -> Floats:
        """The share of each particle's water that storage did not release within the block.

        It is exp(-integral of q dt / V), for a release q in a pore volume V. That integral is the
        travel time if each pore volume is taken to be q.
        """
        release = self.flows.recovery.to_elements @ self.flows.state.of(len(self.components) - 1)
        if not (release > 0).any():
            return np.ones(len(particles))
        volume = np.maximum(release, 1e-30 * release.max())
        flow = tracking.flow_for(self.flows, volume, -1, study.entry.weak_sink_share)
        tracking.track(particles, flow._replace(stops=flow.stops | ~block), np.inf)
        return np.exp(-particles["time"])

    def _track(
        self, particles: np.ndarray, study: SourceStudy, block: Booleans, deepest: int
    ) -> Objects:
        """Take particles back to their start, and tell how each last came into the block."""
        flow = tracking.flow_for(self.flows, self.volume, -1, study.entry.weak_sink_share)
        tracking.track(particles, flow._replace(stops=flow.stops | ~block), study.max_time)
        left = ~block[particles["element"], particles["layer"]]
        origin = np.full(len(particles), STORED, object)
        origin[left | (particles["status"] == tracking.SIDE)] = LATERAL
        origin[particles["layer"] > deepest] = UPWARD
        particles["status"][left] = tracking.MOVING
        tracking.track(particles, flow, study.max_time)
        return origin

    def _released(self, taken: Floats, count: int) -> np.ndarray:
        """Particles that each stand for an equal share of the flow, on the faces it leaves by."""
        number = np.arange(count)
        chosen = np.searchsorted(np.cumsum(taken), (number + 0.5) / count * taken.sum())
        element, layer, face = np.unravel_index(chosen, taken.shape)
        # Steps of these three numbers fill a cube evenly.
        u, v, w = ((number[:, None] * [0.8191725134, 0.6710436067, 0.5497004779] + 0.5) % 1).T
        reach = np.where(face < 3, 1 - 1e-9, np.sqrt(u))
        weights = np.column_stack([1 - reach, reach * v, reach * (1 - v)])
        particles = np.zeros(count, tracking.PARTICLE)
        particles["element"], particles["layer"], particles["face"] = element, layer, face
        turned = weights[number[:, None], (np.arange(3) - face[:, None]) % 3]
        particles["place"] = np.column_stack([turned, np.where(face == 3, 0, w)])
        # Water that the same land surface takes in and gives up never gets any deeper.
        gross = self._through_top(-1)
        rising = -self.flows.downward[element, 0]
        particles["status"][(face == 3) & (w * gross[element] >= rising)] = tracking.TOP
        return particles

    def _through_top(self, sign: int) -> Floats:
        """What all boundaries give (sign 1) or take (-1) through each element's land surface."""
        boundaries = range(len(self.components) - 1)
        return np.asarray(sum(self.flows.by_face(c, sign)[:, 0, 3] for c in boundaries))

    def _contributing_area(
        self, points: Floats, element: Integers, each: float
    ) -> shapely.Geometry:
        """Each particle stands for the area that recharges its flow. Gaps are closed."""
        if not len(points):
            return shapely.Polygon()
        rate = (self._through_top(1) / self.mesh.areas)[element]
        spacing = np.sqrt(each / np.median(rate))
        closed = shapely.union_all(shapely.buffer(shapely.points(points), 2 * spacing, quad_segs=3))
        return shapely.intersection(closed.buffer(-1.5 * spacing), self.mesh.polygon)


def _table(
    name: str, origin: np.ndarray, times: Floats, flows: Floats, total: float
) -> pd.DataFrame:
    """`flows` has what each particle brings from its origin. The rest is from storage."""
    rows, stored = [], np.sum(total / max(len(flows), 1) - flows)
    for kind in ORIGINS:
        chosen = times[origin == kind]
        spread = (
            np.percentile(chosen, _PERCENTILES) if len(chosen) else [np.nan] * len(_PERCENTILES)
        )
        flow = flows[origin == kind].sum() + stored * (kind == STORED)
        rows.append((name, kind, flow, flow / (total or 1), *spread))
    return pd.DataFrame(
        rows, columns=["name", "source", "flow", "share", *(f"time_p{p}" for p in _PERCENTILES)]
    )
