"""A district's use of surface water when its diversions bring less than they ask for.

Supply is shared out over a season, which is a water year under the daily method and a month under
the monthly. The root zone plans each season on the full requests. As the season goes on, the share
of the need that surface water meets is found afresh in each step:

    share = clip((water in hand + water expected) / (need that is left), 0, 1)

The diversions are expected to go on getting the same part of their requests as in this step.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats

# Below this share of a season's water, what seems to be left over is rounding.
_ROUNDING = 1e-11


class Outcome(NamedTuple):
    """What becomes of each district's surface water in one step, as volumes.

    `slope` is the derivative of what is `used` with respect to the shortfall. `behind` is how much
    less water than planned the district has for the rest of the season.
    """

    used: Floats
    slope: Floats
    unused: Floats
    behind: Floats


class Account(NamedTuple):
    """The plan for the seasons that one step overlaps, as volumes shaped (seasons, districts).

    - `water` is the season's whole supply, less what was to be used before the step.
    - `need` is that of the land that canals serve, `use` is the part that surface water was to
      meet, and `request` is what the diversions ask for, all within the step.
    - `later_need`, `later_request` and `later_supply` are for the rest of the season. The supply
      includes the request.
    """

    water: Floats
    need: Floats
    use: Floats
    request: Floats
    later_need: Floats
    later_request: Floats
    later_supply: Floats

    def settle(self, shortfall: Floats, behind: Floats) -> Outcome:
        """Return the outcome of a `shortfall`, for districts that start `behind` their plan.

        Water that was used in advance, and can no longer come, is taken back as a negative use.
        Water is unused once there is more in hand than the rest of the season needs.
        """
        water = self.water.copy()
        water[0] -= behind
        now = ratio(self.request, self.request.sum(axis=0))
        ahead = now + ratio(self.later_request, self.request.sum(axis=0))
        expected = water - shortfall * ahead
        most = water - shortfall * now
        need_left = self.need + self.later_need
        portion = ratio(self.need, need_left)
        used = np.minimum(portion * expected.clip(0, need_left), most)
        slope = -portion * ahead * ((expected > 0) & (expected <= need_left))
        slope = np.where(most < 0, -now, slope)
        spare = most - used - self.later_supply - self.later_need
        unused = spare * (spare > _ROUNDING * self.water)
        behind = (self.water - self.use) - (most - used - unused)
        return Outcome(used.sum(axis=0), slope.sum(axis=0), unused.sum(axis=0), behind[-1])


def ratio(part: Floats, whole: Floats) -> Floats:
    """Return part / whole, or 0 where the whole is not positive."""
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
