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
from valleyflow.postproc.pathlines.releases import SourceStudy, in_triangle

ORIGINS = LOCAL, LATERAL, UPWARD, OTHER = (
    "local recharge",
    "lateral flow",
    "upward deep flow",
    "other",
)
_PERCENTILES = (10, 50, 90)
# Steps of these three numbers fill a cube evenly.
_CUBE_STEPS = [0.8191725134, 0.6710436067, 0.5497004779]
_TOP_FACE = 3


class SourceTracer:
    """Tracks backward in one steady flow. `volume` is the pore volume of each element and layer."""

    def __init__(self, flows: ElementFlows, volume: Floats) -> None:
        self.flows = flows
        self.volume = volume
        self.mesh = flows.recovery.mesh

    def trace(self, study: SourceStudy) -> tuple[pd.DataFrame, shapely.Geometry]:
        """Return the rows of sources.csv, and the land on which the water entered the aquifer."""
        entry = study.entry
        taken = self.flows.by_face(entry.boundary, sign=-1)
        if not taken.any():
            nothing = np.empty(0)
            return _table(entry.name, np.empty(0, object), nothing, nothing, 0), shapely.Polygon()
        particles = self._release(taken, entry.count)
        local = acting = np.asarray(taken.any(axis=(1, 2)))
        if study.local is not None:
            local = shapely.contains_xy(study.local, self.mesh.centroids)
        deepest = np.flatnonzero(taken.any(axis=(0, 2)))[-1]
        block = (local | acting)[:, None] & (np.arange(taken.shape[1]) <= deepest)
        each = taken.sum() / entry.count
        brought = each * self._share_not_from_storage(particles.copy(), study, block)
        origin = self._track(particles, study, block, deepest)
        element = particles["element"]
        at_top = particles["status"] == tracking.TOP
        points = tracking.plan_position(particles, self.mesh)
        inside = (
            local[element] if study.local is None else shapely.intersects_xy(study.local, points)
        )
        # A boundary's flow reaches into the elements beside it, but is taken on its own land.
        inside |= (particles["time"] == 0) & (entry.local is None)
        origin[at_top & inside] = LOCAL
        origin[at_top & (origin == OTHER)] = LATERAL
        # What a boundary gives within the block's layers counts as coming from below.
        origin[(origin == OTHER) & (particles["status"] == tracking.SINK)] = UPWARD
        area = self._contributing_area(points[at_top], element[at_top], each)
        return _table(entry.name, origin, particles["time"], brought, taken.sum()), area

    def _share_not_from_storage(
        self, particles: np.ndarray, study: SourceStudy, block: Booleans
    ) -> Floats:
        """Return the share of each particle's water that storage did not release within the block.

        It is exp(-integral of q dt / V), for a release q in a pore volume V. That integral is the
        travel time if each pore volume is taken to be q.
        """
        release = self.flows.recovery.released(self.flows.state)
        if not (release > 0).any():
            return np.ones(len(particles))
        volume = np.maximum(release, 1e-30 * release.max())
        flow = tracking.tracking_flow(self.flows, volume, -1, study.entry.weak_sink_share)
        tracking.track(particles, flow._replace(stops=flow.stops | ~block), np.inf)
        return np.exp(-particles["time"])

    def _track(
        self, particles: np.ndarray, study: SourceStudy, block: Booleans, deepest: int
    ) -> Objects:
        """Take particles back to their start, and return how each last came into the block."""
        flow = tracking.tracking_flow(self.flows, self.volume, -1, study.entry.weak_sink_share)
        tracking.track(particles, flow._replace(stops=flow.stops | ~block), study.max_time)
        left = ~block[particles["element"], particles["layer"]]
        origin = np.full(len(particles), OTHER, object)
        origin[left | (particles["status"] == tracking.SIDE)] = LATERAL
        origin[particles["layer"] > deepest] = UPWARD
        particles["status"][left] = tracking.MOVING
        tracking.track(particles, flow, study.max_time)
        return origin

    def _release(self, taken: Floats, count: int) -> np.ndarray:
        """Return particles that each stand for an equal share of the flow, where it leaves."""
        number = np.arange(count)
        chosen = np.searchsorted(np.cumsum(taken), (number + 0.5) / count * taken.sum())
        element, layer, face = np.unravel_index(chosen, taken.shape)
        u, v, w = ((number[:, None] * _CUBE_STEPS + 0.5) % 1).T
        weights = in_triangle(np.where(face < _TOP_FACE, 1 - 1e-9, np.sqrt(u)), v)
        turned = weights[number[:, None], (np.arange(3) - face[:, None]) % 3]
        particles = np.zeros(count, tracking.PARTICLE)
        particles["element"] = element
        particles["layer"] = layer
        particles["face"] = face
        particles["place"] = np.column_stack([turned, np.where(face == _TOP_FACE, 0, w)])
        # Water that the same land surface takes in and gives up never gets any deeper.
        rising = -self.flows.downward[element, 0]
        stays_on_top = (face == _TOP_FACE) & (w * self.flows.through_top(-1)[element] >= rising)
        particles["status"][stays_on_top] = tracking.TOP
        return particles

    def _contributing_area(
        self, points: Floats, element: Integers, each: float
    ) -> shapely.Geometry:
        """Each particle stands for the area that recharges its flow. Gaps are closed."""
        if not len(points):
            return shapely.Polygon()
        rate = (self.flows.through_top(1) / self.mesh.areas)[element]
        spacing = np.sqrt(each / np.median(rate))
        closed = shapely.union_all(shapely.buffer(shapely.points(points), 2 * spacing, quad_segs=3))
        return shapely.intersection(closed.buffer(-1.5 * spacing), self.mesh.polygon)


def _table(name: str, origin: Objects, times: Floats, flows: Floats, total: float) -> pd.DataFrame:
    """`flows` has what each particle brings from its origin. The rest is from storage."""
    from_storage = np.sum(total / max(len(flows), 1) - flows)
    rows = []
    for kind in ORIGINS:
        chosen = times[origin == kind]
        spread = np.percentile(chosen if len(chosen) else [np.nan], _PERCENTILES)
        flow = flows[origin == kind].sum() + (from_storage if kind == OTHER else 0)
        rows.append((name, kind, flow, flow / (total or 1), *spread))
    columns = ["name", "source", "flow", "share", *(f"time_p{p}" for p in _PERCENTILES)]
    return pd.DataFrame(rows, columns=columns)
