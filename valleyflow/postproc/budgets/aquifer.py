"""The one ledger: every budget comes from the flows that the solver balanced."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import islice

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.fem.step import Solution

STORAGE, RECHARGE, PUMPING = RESERVED_NAMES = "storage", "rootzone recharge", "rootzone pumping"
STORAGE_CHANGE = "storage change"


class Budget:
    """The volume that each component puts into the aquifer, and the volume that it takes out."""

    def __init__(self) -> None:
        self.volumes: dict[str, Floats] = defaultdict(lambda: np.zeros(2))

    def enter(self, term_counts: Mapping[str, int], solution: Solution, duration: float) -> None:
        """Add a step. Its terms came in the order of the components, so many for each."""
        totals = iter(solution.totals)
        for name, count in {**term_counts, STORAGE: 1}.items():
            self.volumes[name] += duration * sum(islice(totals, count))

    @property
    def error(self) -> float:
        """The imbalance, as a share of the larger of inflow and outflow."""
        inflow, outflow = np.sum(list(self.volumes.values()), axis=0)
        return float(abs(inflow - outflow) / max(inflow, outflow)) if inflow or outflow else 0.0
