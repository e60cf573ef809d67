"""The deep vadose zone, a store between the root zone and the water table (Ruud and others).

    dV/dt = percolation - recharge,    recharge = Ks (V / full)^d

Depths are in millimetres and times in days.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange

from valleyflow.common.arrays import Floats
from valleyflow.common.jit import parallel

_LONGEST_STEP = 2.0


class Vadose(NamedTuple):
    """One entry for each unit of land. `full` is porosity times thickness."""

    full: Floats
    ksat: Floats
    exponent: Floats

    def steady_storage(self, percolation: Floats) -> Floats:
        """The store that passes a steady rate on."""
        return self.full * (percolation / self.ksat) ** (1 / self.exponent)

    def drain(self, storage: Floats, percolation: Floats, days: Floats) -> Floats:
        """Advance `storage` through some intervals, and return the depth that leaves in each."""
        recharge = np.empty(percolation.shape)
        _drain(*self, storage, np.ascontiguousarray(percolation), days, recharge)
        return recharge


@parallel
def _drain(
    full: Floats,
    ksat: Floats,
    exponent: Floats,
    storage: Floats,
    percolation: Floats,
    days: Floats,
    recharge: Floats,
) -> None:
    """Each short step solves the law's tangent exactly. With d >= 1 that cannot overdraw."""
    for unit in prange(len(full)):
        for interval in range(len(days)):
            steps = math.ceil(days[interval] / _LONGEST_STEP)
            step, inflow = days[interval] / steps, percolation[unit, interval] / days[interval]
            stored = storage[unit]
            for _ in range(steps):
                per_depth = ksat[unit] / full[unit] * (stored / full[unit]) ** (exponent[unit] - 1)
                slope = max(exponent[unit] * per_depth, 1e-300)
                stored = max(
                    stored - (inflow - per_depth * stored) * math.expm1(-slope * step) / slope, 0.0
                )
            recharge[unit, interval] = percolation[unit, interval] - (stored - storage[unit])
            storage[unit] = stored
