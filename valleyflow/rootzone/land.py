"""From columns of unit area to districts and nodes, with pumping as SACFEM2013 derives it."""

import numpy as np
from scipy import sparse

from valleyflow.arrays import Booleans, Floats, Integers, sum_by


class LandUnits:
    """Land that is alike in its column, its district, and whether canals can serve it.

    `areas` has a row for each node and a column for each unit, and turns depths into volumes.
    """

    def __init__(
        self,
        column: Integers,
        district: Integers,
        served: Booleans,
        areas: sparse.csr_array,
        districts: int,
    ) -> None:
        self.column, self.district, self.served, self.areas = column, district, served, areas
        self._area = areas.sum(axis=0)
        shape = districts, column.max() + 1
        self.district_areas = sparse.csr_array((self._area, (district, column)), shape)
        self.served_areas = sparse.csr_array((self._area * served, (district, column)), shape)

    def sum_by_district(self, depths: Floats) -> Floats:
        """Volumes in the districts, from depths on the units."""
        return sum_by(self.district, self._area * depths, self.district_areas.shape[0])

    def pumped_share(self, demand: Floats, supply: Floats) -> Floats:
        """The share of each unit's demand that is pumped (SACFEM2013, equations 10 and 11).

        It is 1 on groundwater land, and 1 - min(supply / demand, 1) elsewhere, where supply and
        demand are volumes for the district's served land over a water year.
        """
        met = np.divide(supply, demand, out=np.ones_like(supply), where=demand > supply)
        return np.where(self.served, 1 - met[self.district], 1.0)
