"""The sections that describe the land surface and its water supply."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from valleyflow.case.keys.section import (
    AnyFile,
    AnyValue,
    LayerNumbers,
    Quantity,
    Section,
    lower_case,
)


class LabelForm(Section):
    """A name that each feature has in a `column`."""

    column: str


Label = LabelForm | str | int


class ChannelKeys(Section):
    """[[channel]]: a canal or ditch that carries surface water, and loses some of it."""

    name: str = Field(min_length=1)
    geometry: AnyFile = None
    inflow: AnyValue = None
    source: str | None = None
    share: AnyValue = None
    outflow: AnyValue = None
    loss: AnyValue = None
    loss_per_length: AnyValue = None
    evaporation_share: AnyValue = 0.05
    to: str | None = None
    district: str | int | None = None


class DiversionKeys(Section):
    """[[diversion]]: points at which water is taken from routed streams."""

    name: str = Field(min_length=1)
    geometry: AnyFile = None
    rate: AnyValue = None
    minimum_flow: AnyValue = 0
    district: Label | None = None
    to: Label | None = None


class VadoseKeys(Section):
    """[rootzone.vadose]: the deep unsaturated zone, which delays recharge."""

    thickness: AnyValue = "100 ft"
    ksat: AnyValue = "5 ft/day"
    porosity: AnyValue = 0.25
    exponent: AnyValue = 4
    initial_recharge: AnyValue = None


class DemandKeys(Section):
    """[demand]: how storage is estimated from measured heads."""

    specific_yield: AnyValue = None
    head_months: list[Annotated[int, Field(ge=1, le=12)]] = Field([1, 2, 3], min_length=1)


class LandUseKeys(Section):
    """rootzone.land_use: a table of the crops on each polygon, by year."""

    file: str
    sheet: str | None = None
    key: str


class RootZoneKeys(Section):
    """[rootzone]: the land, crops, soils, weather and supply that give recharge and pumping."""

    method: Annotated[Literal["daily", "monthly"], BeforeValidator(lower_case)] = "daily"
    land: AnyFile = None
    land_use: LandUseKeys | None = None
    uncovered: Literal["report", "nearest"] = "report"
    crops: AnyFile = None
    calendar: AnyFile = None
    year_types: AnyFile = None
    soils: AnyFile = None
    precipitation: AnyValue = None
    storm_depth: Quantity | None = None
    reference_et: AnyValue = None
    land_use_factor: AnyValue = 1
    cropped_share: AnyValue = 1
    values_at: Literal["bands", "points"] | None = None
    supply: AnyValue = None
    diverted_supply: Literal["delivered", "needed", "requested"] = "delivered"
    allocation: Literal["planned", "monthly"] = "planned"
    carry_over: AnyValue = None
    capillary_rise: AnyValue = None
    pumping_capacity: AnyValue = None
    pumping_factor: AnyValue = 1
    pumping_layers: LayerNumbers = [1]
    pumping_shares: list[AnyValue] | None = None
    wells: AnyFile = None
    vadose: VadoseKeys | None = None
