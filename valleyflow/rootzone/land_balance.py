"""The root zone of a case together with its land, as runs and `demand` use it."""

from dataclasses import dataclass

from valleyflow.common.calendar import Span
from valleyflow.fem.solution import State
from valleyflow.rootzone.balance.years import RootZone
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.land import Land
from valleyflow.rootzone.parcels import Parcels
from valleyflow.rootzone.soil_state import crop_labels, soil_state


@dataclass(frozen=True)
class LandBalance:
    """The `root_zone` of some `land`, ready to be solved over a `span` of time.

    `requests` are the supplies that count only as far as the streams deliver them.
    """

    root_zone: RootZone
    land: Land
    parcels: Parcels
    crops: list[str]
    span: Span
    requests: Supplies

    def final_state(self) -> State:
        """Return the soil water at the end of the span, as the arrays of state.npz."""
        *_, year = self.root_zone.years_over(self.span[1] - 1e-3, self.span[1])
        labels = crop_labels(self.crops, self.root_zone.columns)
        return soil_state(self.parcels, year.forcing.land, labels, year.stores())
