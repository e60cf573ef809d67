"""Units of land: all that is alike in its ground and its crop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by


@dataclass(frozen=True)
class LandUnits:
    """Arrays have an entry for each unit. Units of one `ground` differ only in their crops.

    `cover` has the share of each piece of land that is in each unit, in one water year. An area
    here is the volume that one millimetre makes on it. Canals can reach land that is `served`.
    A district that is `on_demand` gets all the surface water that it needs.
    """

    column: Integers
    ground: Integers
    district: Integers
    served: Booleans
    districts: int
    piece_area: Floats
    cover: sparse.csr_array
    on_demand: Booleans

    @cached_property
    def area(self) -> Floats:
        return self.piece_area @ self.cover

    @cached_property
    def to_districts(self) -> sparse.csr_array:
        """The matrix that sums depths on the units to volumes in the districts."""
        places = self.district, np.arange(len(self.area))
        return sparse.csr_array((self.area, places), (self.districts, len(self.area)))

    def met_share(self, demand: Floats, supply: Floats) -> tuple[Floats, Floats]:
        """The share of each unit's demand that its district's supply meets, and the surplus.

        It is min(supply / demand, 1) over the district's served land, and 0 on other land. The rest
        is pumped: SACFEM2013's equations 10 and 11, and equations 16 to 18 of Ruud and others.
        """
        wanted = self.to_districts @ (demand * self.served)
        short = (wanted > supply) & ~self.on_demand
        met = np.divide(supply, wanted, out=np.ones_like(supply), where=short)
        return met[self.district] * self.served, np.maximum(supply - wanted, 0)

    def carried_over(self, before: "LandUnits", depth: Floats) -> Floats:
        """A stored depth after crops have changed: land that comes to a unit brings its water.

        The land given up on each ground is pooled, and shared among the units that grow there.
        """
        gained = np.maximum(self.area - before.area, 0)
        lost = np.maximum(before.area - self.area, 0)
        pool, water = (sum_by(self.ground, of, 0)[self.ground] for of in (lost, lost * depth))
        brought = np.divide(water, pool, out=depth.copy(), where=pool > 0)
        newcomers = np.divide(gained, self.area, out=np.zeros_like(gained), where=gained > 0)
        return depth + newcomers * (brought - depth)
