"""What a solved step hands on: its state, its named flows, and its transfers."""

from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.footprint import Footprint

# All that a run carries from one step to the next, as named arrays. It always has the HEAD.
State = dict[str, np.ndarray]
HEAD = "head"
# How far the ground has sunk at each node, if any clay compacts.
SUBSIDENCE = "subsidence"
# The name of an entry ends with this if it holds elevations, which serve on any mesh.
LEVEL_SUFFIX = "|level"
# Or with this if it is a volume.
VOLUME_SUFFIX = "|volume"
# Or with this if it holds the x and y of the places to which those belong, shaped (places, 2).
PLACE_SUFFIX = "|place"
STORAGE = "storage"


class Role(Enum):
    """What sets the rate of a flow."""

    GIVEN = auto()
    FIXED_HEAD = auto()
    HEAD_DEPENDENT = auto()
    STORAGE = auto()


@dataclass(frozen=True)
class Flow:
    """The `rate` of flow into some `cells` (length^3 / time), for one `component` of the budget.

    Release from storage is positive. A given flow also has the rate that was `requested`, which
    differs if its cells ran dry. A flow with no `footprint` acts evenly on its nodes' areas. If
    one entry collects several sites of the footprint, `intensity` has each site's relative rate.
    """

    component: str
    role: Role
    cells: Integers
    rate: Floats
    requested: Floats | None = None
    footprint: Footprint | None = None
    intensity: Floats | None = None

    @cached_property
    def totals(self) -> Floats:
        """The total inflow and the total outflow, both positive."""
        gross = np.abs(self.rate).sum()
        net = self.rate.sum()
        return np.maximum([gross + net, gross - net], 0) / 2


@dataclass(frozen=True)
class Transfer:
    """Water that leaves a `source` and enters a `destination` without passing through the aquifer.

    `rate` and `requested` are in length^3 / time, with an entry for each place where it passes.
    """

    source: str
    destination: str
    rate: Floats
    requested: Floats

    @property
    def shortfall(self) -> Floats:
        """What was requested and did not arrive."""
        return self.requested - self.rate


Transfers = dict[str, Transfer]


@dataclass(frozen=True)
class Solution:
    """The `state` at the end of a step, and the `flows` that balance in every cell.

    `details` holds, by name, whatever else a process wants to make known, such as stream depths.
    """

    state: State
    iterations: int
    transfers: Transfers
    flows: list[Flow] = field(default_factory=list)
    details: dict[Any, Any] = field(default_factory=dict)

    @property
    def head(self) -> Floats:
        """The head in each cell."""
        return self.state[HEAD]

    def flows_of(self, component: str) -> list[Flow]:
        """Return the flows of one component of the budget."""
        return [flow for flow in self.flows if flow.component == component]

    def flows_in_role(self, role: Role) -> list[Flow]:
        """Return the flows that have one role, such as all kinds of storage."""
        return [flow for flow in self.flows if flow.role is role]
