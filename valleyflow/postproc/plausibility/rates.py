"""Rates that suggest a slip in a unit, and observations that the mesh cannot resolve."""

from collections import defaultdict
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from valleyflow.boundaries.evapotranspiration import Evapotranspiration
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.errors import quoted_list
from valleyflow.common.units import DAY, YEAR
from valleyflow.fem.solution import Role
from valleyflow.mesh.footprint import Footprint
from valleyflow.postproc.observations.wells import ObservationWells
from valleyflow.postproc.recorder import Recorder
from valleyflow.readers.features import POINT, POLYGON
from valleyflow.rootzone.balance.variables import RUN_TERMS
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import SolvedStep

# The most that is believable, as means over a run, in metres and seconds.
_OVER_A_REGION = 10 / YEAR
_OVER_A_POND = 10 / DAY
_FROM_A_POINT = 200_000 / DAY
_ON_LAND = {"precipitation": 12 / YEAR, "et": 5 / YEAR}
_POTENTIAL_ET = 0.03 / DAY
# A region is this share of the domain.
_REGION = 0.25
# The head at a pumped node is that at about a seventh of the mesh size from the well.
_UNRESOLVED = 0.25
# In metres: the drawdown for each factor e in distance, Q / (2 pi T), from which that matters.
_NOTABLE_DRAWDOWN = 0.1


class RateCheck(Recorder):
    """Sums the given flows over a run, and compares their means with what is believable."""

    def __init__(self, model: Model, wells: ObservationWells | None) -> None:
        self.model = model
        self.wells = wells
        self._units = model.files.units()
        self._duration = 0.0
        self._on_land = np.zeros(len(RUN_TERMS))
        # Over areas the volume is kept whole, and at points for each entry.
        self._volumes: dict[tuple[str, Footprint], Floats | float] = defaultdict(float)

    def add(self, step: SolvedStep) -> None:
        """Add the volumes that a step asks for."""
        self._duration += step.duration
        if step.stresses.land:
            self._on_land += step.stresses.land.budget(step.solution).sum(axis=0) * step.duration
        for flow in step.solution.flows_in_role(Role.GIVEN):
            if flow.footprint is not None and flow.requested is not None:
                is_point = flow.footprint.dimension == POINT
                rate = np.abs(flow.requested) if is_point else abs(flow.requested.sum())
                self._volumes[flow.component, flow.footprint] += rate * step.duration

    def conclude(self) -> dict[str, Any]:
        """Warn of each rate that is beyond belief."""
        for (name, footprint), volume in self._volumes.items():
            if footprint.dimension == POLYGON:
                self._check_area(name, footprint, float(volume) / self._duration)
            elif footprint.dimension == POINT:
                rates = sum_by(footprint.piece, np.asarray(volume)[footprint.entry], 0)
                self._check_points(name, footprint, rates / self._duration)
        if root_zone := self.model.root_zone:
            area = root_zone.balance.parcels.area.sum()
            for term, most in _ON_LAND.items():
                rate = self._on_land[RUN_TERMS.index(term)] / self._duration / area
                self._check_depth(f"rootzone: its {term}", rate, most)
        for boundary in self.model.boundaries:
            if isinstance(boundary.entry, Evapotranspiration):
                greatest = boundary.parts[0].fields["greatest"].mean(*self.model.span).sum()
                rate = greatest / boundary.placement.measure.sum()
                if boundary.placement.dimension == POLYGON:
                    self._check_depth(f"boundary.{boundary.name}: its rate", rate, _POTENTIAL_ET)
        return {}

    def _check_area(self, name: str, footprint: Footprint, rate: float) -> None:
        area = footprint.measure.sum()
        whole = self.model.meshed.mesh.areas.sum() * self.model.files.scale() ** 2
        most = _OVER_A_REGION if area > _REGION * whole else _OVER_A_POND
        where = self.model.describe(footprint.node[0] * len(self.model.layers))
        self._check_depth(f"'{name}', which reaches {where},", rate / area, most)

    def _check_depth(self, subject: str, rate: float, most: float) -> None:
        per_second = rate * self._units.metres / self._units.seconds
        if per_second > most:
            self.model.files.warn(
                f"{subject} averages {1000 * per_second * DAY:,.0f} mm/day, which suggests a slip "
                f"in a unit. A plain number is in {self._units.length}/{self._units.time}."
            )

    def _check_points(self, name: str, footprint: Footprint, rates: Floats) -> None:
        units = self._units
        points = shapely.get_coordinates(shapely.point_on_surface(footprint.pieces))
        per_point = rates / shapely.get_num_coordinates(footprint.pieces)[: len(rates)]
        is_well = not any(b.name == name and not b.entry.is_well for b in self.model.boundaries)
        if is_well and per_point.max() * units.metres**3 / units.seconds > _FROM_A_POINT:
            x, y = points[np.argmax(per_point)]
            self.model.files.warn(
                f"'{name}' averages {per_point.max():,.0f} {units.length}3/{units.time} at "
                f"x = {x:.1f}, y = {y:.1f}, which is more than any one well gives. Check its unit."
            )
        if self.wells and len(self.wells.points):
            self._check_observed(name, points[: len(rates)], per_point, self.wells)

    def _check_observed(
        self, name: str, points: Floats, rates: Floats, wells: ObservationWells
    ) -> None:
        """The drawdown in a pumped well grows without limit as the mesh is refined."""
        mesh = self.model.meshed.mesh
        element, _ = self.model.meshed.overlay.element_of(wells.points)
        size = np.sqrt(mesh.areas[element] * 4 / np.sqrt(3))
        distance, pumped = KDTree(points).query(wells.points)
        near = np.flatnonzero(distance < _UNRESOLVED * size)
        if not len(near):
            return
        sites = Sites(wells.points[near])
        layers = self.model.layers
        transmissivity = (layers.at("kh", sites) * layers.at("thickness", sites)).sum(axis=1)
        drawdown = rates[pumped[near]] / (2 * np.pi * transmissivity) * self._units.metres
        affected = near[drawdown > _NOTABLE_DRAWDOWN]
        if len(affected):
            names = quoted_list(wells.names[index] for index in affected)
            self.model.files.warn(
                f"observations.wells: {names} lies at a well of '{name}'. Its head is that at "
                "about a seventh of the mesh size from the well, and so depends on the mesh. For "
                "the head in the well, refine the mesh there to seven times the well's radius."
            )
