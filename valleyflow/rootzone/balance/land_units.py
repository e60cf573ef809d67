"""Land units, each of which gathers all the land that has the same crop on the same ground."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by


@dataclass(frozen=True)
class LandUnits:
    """The land units in one water year. Areas are given as the volume that 1 mm makes on them.

    These have an entry for each unit:

    - `column` is the soil column that is solved for it. Several units may share one.
    - `ground` numbers its combination of soil, weather, vadose zone, district and access to canals.
      Units on the same ground differ only in their crops.
    - `district` is its district, of which there are `districts` in all.
    - `served` is true if canals can reach it.

    `parcel_area` is the area of each parcel of land, and `cover`, shaped (parcels, units), is the
    share of each parcel that is in each unit. `on_demand` is true for each district that gets all
    the surface water that it needs.
    """

    column: Integers
    ground: Integers
    district: Integers
    served: Booleans
    districts: int
    parcel_area: Floats
    cover: sparse.csr_array
    on_demand: Booleans

    @cached_property
    def area(self) -> Floats:
        """The area of each unit, as the volume that 1 mm makes on it."""
        return self.parcel_area @ self.cover

    @cached_property
    def to_districts(self) -> sparse.csr_array:
        """The matrix that sums depths on the units, in mm, to volumes in the districts."""
        units = np.arange(len(self.area))
        return sparse.csr_array((self.area, (self.district, units)), (self.districts, len(units)))

    def allocate_supply(self, demand: Floats, supply: Floats) -> tuple[Floats, Floats]:
        """Return the share of each unit's demand that surface water meets, and the surplus supply.

        `demand` is in mm on each unit. `supply` and the surplus are volumes for each district.
        The share is min(supply / demand, 1) over a district's served land, and 0 on other land. The
        rest is pumped: SACFEM2013's equations 10 and 11, and equations 16 to 18 of Ruud and others.
        """
        served_demand = self.to_districts @ (demand * self.served)
        is_short = (served_demand > supply) & ~self.on_demand
        share_met = np.divide(supply, served_demand, out=np.ones_like(supply), where=is_short)
        return share_met[self.district] * self.served, np.maximum(supply - served_demand, 0)

    def sum_over_ground(self, values: Floats) -> Floats:
        """Return for each unit the sum of the values of all the units on its ground."""
        return sum_by(self.ground, values, 0)[self.ground]

    def carry_over(self, before: "LandUnits", depth: Floats) -> Floats:
        """Return the depth stored on each unit after the crops change from those of `before`.

        Land that changes its crop keeps its water. On each ground, the land that shrinking units
        give up is pooled, and brings its mean depth to the units that grow.
        """
        gained = np.maximum(self.area - before.area, 0)
        lost = np.maximum(before.area - self.area, 0)
        pooled_area = self.sum_over_ground(lost)
        pooled_water = self.sum_over_ground(lost * depth)
        pooled_depth = np.divide(pooled_water, pooled_area, out=depth.copy(), where=pooled_area > 0)
        new_share = np.divide(gained, self.area, out=np.zeros_like(gained), where=gained > 0)
        return depth + new_share * (pooled_depth - depth)
