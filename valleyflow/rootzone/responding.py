"""The root zone under monthly allocation, as the model sees it: its stresses and its budget."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from valleyflow.boundaries.transfers import LAND
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span
from valleyflow.fem.solution import Solution, State
from valleyflow.rootzone.balance.account import ratio
from valleyflow.rootzone.balance.variables import RUN_TERMS
from valleyflow.rootzone.coupling import CoupledRootZone, LandAreas, LandStresses
from valleyflow.rootzone.plots import Plots
from valleyflow.rootzone.response import LandResponse


@dataclass(frozen=True)
class RespondingStresses(LandStresses):
    """The land's part in a step, all of which is found by its `response`."""

    plots: Plots

    def budget(self, solution: Solution) -> Floats:
        """Return each district's rates of the RUN_TERMS."""
        flows = solution.details[LAND]
        to_districts = sparse.eye_array(self.plots.districts, format="csc")[:, self.plots.district]
        budget = to_districts @ flows.plots
        budget[:, RUN_TERMS.index("unused_supply")] = flows.unused
        return budget

    def budget_of(self, areas: LandAreas, solution: Solution) -> Floats:
        """Return the rates of the RUN_TERMS on some areas of the land."""
        flows = solution.details[LAND]
        return (areas.by_site @ flows.depth_on_sites) @ flows.plots

    def used(self, solution: Solution) -> Floats:
        """Return the surface water that each district applies."""
        return solution.details[LAND].used


@dataclass(frozen=True)
class RespondingRootZone(CoupledRootZone):
    """A root zone whose `plots` are solved together with the flow.

    The soil is solved once for all the steps between two `edges`, which are mostly a month apart.
    """

    plots: Plots
    edges: Floats
    _responses: dict[Span, LandResponse] = field(default_factory=dict)

    @property
    def has_uptake(self) -> bool:
        """Whether any roots can draw on the water table."""
        return self.plots.has_uptake

    @property
    def drained_share(self) -> Floats:
        """The share of each site's runoff that enters the streams."""
        runoff = self.plots.runoff
        measure = self.footprint.measure
        return 0 * measure if runoff is None else ratio(runoff.sum(axis=0), measure)

    def stresses(self, start: float, end: float) -> LandStresses:
        """Return the process for the step between two instants."""
        span = start, end
        following = np.searchsorted(self.edges, start, "right")
        if 0 < following < len(self.edges) and end <= self.edges[following]:
            span = self.edges[following - 1], self.edges[following]
        if span not in self._responses:
            self._responses.clear()
            self._responses[span] = LandResponse(self.plots, span)
        response = self._responses[span]
        return RespondingStresses([], [], {}, np.zeros(self.plots.districts), response, self.plots)

    def final_state(self, state: State) -> State:
        """Return the soil's arrays for state.npz, from the `state` after the last step."""
        return self.plots.final_state(state)
