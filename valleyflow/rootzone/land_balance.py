"""The root zone of a case together with its land, as runs and `demand` use it."""

from collections.abc import Callable
from dataclasses import dataclass

from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, water_year
from valleyflow.fem.solution import State
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.years import RootZone
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.land import Land
from valleyflow.rootzone.parcels import Parcels
from valleyflow.rootzone.soil_state import crop_labels, soil_state


@dataclass(frozen=True)
class LandBalance:
    """The `root_zone` of some `land`, ready to be solved over a `span` of time.

    `requests` are the supplies that count only as far as the streams deliver them, and `given`
    are those of rootzone.supply. `units_in` returns the land units of a water year, which starts in
    the `first_month`.
    """

    root_zone: RootZone
    land: Land
    parcels: Parcels
    crops: list[str]
    span: Span
    requests: Supplies
    given: Supplies
    units_in: Callable[[int], LandUnits]
    first_month: int

    def units_at(self, time: float) -> LandUnits:
        """Return the land units under the crops that grow at an instant."""
        return self.units_in(int(water_year(time, self.first_month)))

    def final_state(self) -> State:
        """Return the soil water at the end of the span, as the arrays of state.npz."""
        *_, year = self.root_zone.years_over(self.span[1] - 1e-3, self.span[1])
        return self.state_of(year.forcing.land, year.stores())

    def state_of(self, units: LandUnits, stores: Floats) -> State:
        """Return the arrays of state.npz for the `stores` of some land units."""
        labels = crop_labels(self.crops, self.root_zone.columns)
        return soil_state(self.parcels, units, labels, stores)
