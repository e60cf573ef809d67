"""The regions for which the basin's budget is kept: the whole basin, or the zones of a zoning."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats
from valleyflow.fem.solution import Flow
from valleyflow.mesh.footprint import Footprint
from valleyflow.postproc.budgets.aquifer import Budget
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import SolvedStep

if TYPE_CHECKING:
    from valleyflow.postproc.budgets.zones import ZoningBudget


class Regions:
    """The whole basin as one zone. A pair of inflow and outflow is shaped (2, zones)."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.zoning = ""
        self.zones = ["basin"]
        self._budget = Budget(model.components)

    def add(self, step: SolvedStep) -> None:
        """Take in the aquifer's flows of a step."""
        self._budget.add(step)

    def aquifer_budget(self) -> tuple[dict[str, Floats], Floats | None]:
        """Return the pairs of the aquifer's components and borders in the last period."""
        volumes = {name: pair[:, None] for name, pair in self._budget.volumes.items()}
        self._budget = Budget(self.model.components)
        return volumes, None

    def of_flow(self, flow: Flow) -> Floats:
        """Return the pair of a flow that has a footprint."""
        return flow.totals[:, None]

    def of_sites(self, footprint: Footprint) -> sparse.csr_array:
        """Return how much of each site of a footprint is in each zone, shaped (zones, sites)."""
        return sparse.csr_array(footprint.measure[None])

    def of_points(self, points: Floats) -> sparse.csr_array:
        """Return the matrix, shaped (zones, points), that is 1 where a zone holds a point."""
        return sparse.csr_array(np.ones((1, len(points))))


class ZoneRegions(Regions):
    """The zones of a `budget`. What is on the ground belongs to the zone of the top layer."""

    def __init__(self, model: Model, budget: "ZoningBudget") -> None:
        self.model = model
        self.budget = budget
        self.zoning = budget.zoning.entry.name
        self.zones = budget.zones
        self._of_areas = sparse.eye_array(len(self.zones), format="csc")[:, budget.zone_of[:, 0]]

    def add(self, step: SolvedStep) -> None:
        """Do nothing, since the zones' own recorder takes in the flows."""

    def aquifer_budget(self) -> tuple[dict[str, Floats], Floats | None]:
        """Return those of the period that the zones' own recorder has just closed."""
        volumes, exchange = self.budget.closed
        return volumes, np.array([exchange.sum(axis=0), exchange.sum(axis=1)])

    def of_flow(self, flow: Flow) -> Floats:
        """Return the pair of a flow, as the zone budget shares it."""
        return self.budget.rates_of(flow)

    def of_sites(self, footprint: Footprint) -> sparse.csr_array:
        """Return the count, length or area of each site in each zone."""
        return (self._of_areas @ self.budget.shares_of(footprint).measures).tocsr()

    def of_points(self, points: Floats) -> sparse.csr_array:
        """Return each point's zone. One outside the domain is in the nearest."""
        area = self.budget.zoning.area_at(points, self.model.meshed.overlay.domain)
        return self._of_areas[:, area].tocsr()
