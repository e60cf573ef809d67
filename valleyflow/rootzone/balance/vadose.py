"""The deep vadose zone, a store between the root zone and the water table (Ruud and others).

    dV/dt = percolation - recharge,    recharge = Ks (V / full)^d

V is the water stored. Depths are in millimetres and times in days.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange

from valleyflow.common.arrays import Floats
from valleyflow.common.jit import parallel

_LONGEST_STEP = 2.0  # Days.


class Vadose(NamedTuple):
    """The vadose zone under each land unit.

    `full` is the storage at saturation (porosity times thickness) in mm, `ksat` is the saturated
    conductivity Ks in mm/day, and `exponent` is d, which is at least 1.
    """

    full: Floats
    ksat: Floats
    exponent: Floats

    def steady_storage(self, percolation: Floats) -> Floats:
        """Return the storage at which recharge equals a steady percolation, given in mm/day."""
        return self.full * (percolation / self.ksat) ** (1 / self.exponent)

    def drain(self, storage: Floats, percolation: Floats, days: Floats) -> Floats:
        """Advance `storage` in place through some intervals, and return the recharge in each.

        `days` holds the intervals' lengths. `percolation` enters evenly through each interval. Like
        the result, it holds depths in mm, shaped (units, intervals).
        """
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
    """Integrate in short steps, each exact for the tangent to the recharge law R(V).

        V <- V + (inflow - R) (1 - exp(-R' dt)) / R',    where R' = dR/dV = d R / V

    With d >= 1, such a step cannot take more water than the store holds.
    """
    for unit in prange(len(full)):
        for interval in range(len(days)):
            steps = math.ceil(days[interval] / _LONGEST_STEP)
            step = days[interval] / steps
            inflow = percolation[unit, interval] / days[interval]
            stored = storage[unit]
            for _ in range(steps):
                # This is R / V, in a form that holds at V = 0.
                turnover = ksat[unit] / full[unit] * (stored / full[unit]) ** (exponent[unit] - 1)
                slope = max(exponent[unit] * turnover, 1e-300)
                change = -(inflow - turnover * stored) * math.expm1(-slope * step) / slope
                stored = max(stored + change, 0.0)
            recharge[unit, interval] = percolation[unit, interval] - (stored - storage[unit])
            storage[unit] = stored
