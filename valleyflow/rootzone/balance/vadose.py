"""The deep vadose zone, a store between the root zone and the water table (Ruud and others).

    dV/dt = percolation - recharge,    recharge = Ks (V / full)^d

V is the water stored. Depths are in millimetres and times in days.
"""

import math
from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import loop
from valleyflow.common.threads import Job, Plan, next_task

_LONGEST_STEP = 2.0  # Days.
# For this many days, the mean percolation so far stands for that before the start.
SETTLING_DAYS = 365.0


class Vadose(NamedTuple):
    """The vadose zone under each land unit.

    `full` is the storage at saturation (porosity times thickness) in mm, `ksat` is the saturated
    conductivity Ks in mm/day, and `exponent` is d, which is at least 1.
    """

    full: Floats
    ksat: Floats
    exponent: Floats

    def take(self, units: Integers) -> "Vadose":
        """Return the vadose zones of some units."""
        return Vadose(self.full[units], self.ksat[units], self.exponent[units])

    def steady_storage(self, percolation: Floats) -> Floats:
        """Return the storage at which recharge equals a steady percolation, given in mm/day."""
        return self.full * (percolation / self.ksat) ** (1 / self.exponent)

    def settled(self, percolation: Floats) -> Floats:
        """Return the state, shaped (VADOSE_STATE, units), in balance with a known percolation."""
        days = np.full(len(self.full), SETTLING_DAYS)
        return np.array([self.steady_storage(percolation), percolation, days])

    def drain(self, state: Floats, percolation: Floats, days: Floats) -> Floats:
        """Advance `state` in place through some intervals, and return the recharge in each.

        `state` is shaped (VADOSE_STATE, units), and is all zero if the store at the start is not
        known. `days` holds the intervals' lengths. `percolation` enters evenly through each
        interval. Like the result, it holds depths in mm, shaped (units, intervals).
        """
        parts = []
        done = 0
        while done < len(days) and (state[-1] < SETTLING_DAYS - 1e-6).any():
            self._revise_start(state, percolation[:, done], days[done])
            interval = slice(done, done + 1)
            parts.append(self._recharge(state[0], percolation[:, interval], days[interval]))
            done += 1
        return np.hstack([*parts, self._recharge(state[0], percolation[:, done:], days[done:])])

    def _revise_start(self, state: Floats, percolation: Floats, days: float) -> None:
        """Take the store to have started in balance with the mean up to the end of an interval."""
        storage, mean, elapsed = state
        settling = elapsed < SETTLING_DAYS - 1e-6
        revised = np.where(settling, (mean * elapsed + percolation) / (elapsed + days), mean)
        storage += self.steady_storage(revised) - self.steady_storage(mean)
        state[:] = np.maximum(storage, 0), revised, elapsed + days

    def _recharge(self, storage: Floats, percolation: Floats, days: Floats) -> Floats:
        recharge = np.empty(percolation.shape)
        arrays = storage, np.ascontiguousarray(percolation), days, recharge
        Plan.over(len(storage)).run(_drain, *self, *arrays)
        return recharge


@loop
def _drain(
    job: Job,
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
    task = next_task(job, -1)
    while task >= 0:
        for unit in range(job.first[task], job.last[task]):
            for interval in range(len(days)):
                steps = math.ceil(days[interval] / _LONGEST_STEP)
                step = days[interval] / steps
                inflow = percolation[unit, interval] / days[interval]
                stored = storage[unit]
                for _ in range(steps):
                    # This is R / V, in a form that holds at V = 0.
                    filled = stored / full[unit]
                    turnover = ksat[unit] / full[unit] * filled ** (exponent[unit] - 1)
                    slope = max(exponent[unit] * turnover, 1e-300)
                    change = -(inflow - turnover * stored) * math.expm1(-slope * step) / slope
                    stored = max(stored + change, 0.0)
                recharge[unit, interval] = percolation[unit, interval] - (stored - storage[unit])
                storage[unit] = stored
        task = next_task(job, task)
