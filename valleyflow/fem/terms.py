"""Flow into the aquifer, Q, as a function of its head, h, during one step.

Q never rises with h. That makes each step the minimum of a convex function, which is why the
solver converges from any start. A parameter is an array with one entry for each cell, or just one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers

# The share of a convertible layer, at its bottom, within which withdrawals are cut back.
CUTBACK = 0.05


class Ramp(NamedTuple):
    """The heads between which a flow changes, and by how much for each unit of head."""

    conductance: Floats
    low: Floats | float
    high: Floats | float


@dataclass(frozen=True)
class Term:
    """Something that acts on cells. A cell is node * layers + layer, and may be listed twice.

    `region` says for each entry where its feature lies, for zone budgets. The solver ignores it.
    """

    cells: Integers
    region: Integers = field(kw_only=True, default_factory=lambda: np.zeros(1, int))


@dataclass(frozen=True)
class Flux(Term):
    """Q is given, but a withdrawal is cut back as a convertible cell runs dry.

    `makeup` has a column for each diversion: what is pumped here for each unit of its shortfall.
    """

    flow: Floats
    makeup: sparse.csr_array | None = None

    def wanted(self, shortfall: Floats) -> Floats:
        return self.flow if self.makeup is None else self.flow - self.makeup @ shortfall


@dataclass(frozen=True)
class Reaches(Term):
    """Q = C (bed + depth - max(h, floor)), at most what arrives. See routing for the depth."""

    conductance: Floats
    bed: Floats
    floor: Floats
    friction: Floats


@dataclass(frozen=True)
class FixedHead(Term):
    """Q is whatever holds h at `head`. No cell may be held twice."""

    head: Floats


@dataclass(frozen=True)
class Law(Term, ABC):
    """Q depends on h."""

    conductance: Floats

    @abstractmethod
    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Q and -dQ/dh: the right-hand side and the diagonal for a correction to the heads."""

    def ramp(self) -> Ramp:
        return Ramp(self.conductance, -np.inf, np.inf)


@dataclass(frozen=True)
class GeneralHead(Law):
    """Q = C (head - h)."""

    head: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        return self.conductance * (self.head - head), self.conductance


@dataclass(frozen=True)
class Drain(Law):
    """Q = -C max(h - elevation, 0)."""

    elevation: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        running = self.conductance * (head >= self.elevation)
        return running * (self.elevation - head), running

    def ramp(self) -> Ramp:
        return Ramp(self.conductance, self.elevation, np.inf)


@dataclass(frozen=True)
class River(Law):
    """Q = C (stage - max(h, bed)), with its own C while the river loses water."""

    infiltration_conductance: Floats
    stage: Floats
    bed: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        conductance = np.where(head < self.stage, self.infiltration_conductance, self.conductance)
        flow = conductance * (self.stage - np.maximum(head, self.bed))
        return flow, conductance * (head >= self.bed)

    def ramp(self) -> Ramp:
        return Ramp(self.infiltration_conductance, self.bed, np.inf)


@dataclass(frozen=True)
class Evapotranspiration(Law):
    """Q = -area rate clip(1 - (surface - h) / depth, 0, 1), so C = area rate / depth."""

    surface: Floats
    extinction_depth: Floats

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        height = head - (self.surface - self.extinction_depth)
        within = np.clip(height, 0, self.extinction_depth)
        return -self.conductance * within, self.conductance * (within == height)

    def ramp(self) -> Ramp:
        return Ramp(self.conductance, self.surface - self.extinction_depth, self.surface)
