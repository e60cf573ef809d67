"""The keys of case.toml.

Physical values and file names are only named here. They are checked when they are read, so that
a run asks for no more than it needs.
"""

import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _lower(given: Any) -> Any:
    return given.strip().lower() if isinstance(given, str) else given


def _no_number(given: Any) -> Any:
    if isinstance(given, int | float):
        raise ValueError("write a date, like 2020-10-01")
    return given


def _some_positive(shares: list[float]) -> list[float]:
    if min(shares) < 0 or not sum(shares):
        raise ValueError("should have no negative share, and some positive one")
    return shares


MonthlyShares = Annotated[
    list[float], Field(min_length=12, max_length=12), AfterValidator(_some_positive)
]
# Tables 8 and 5 of SACFEM2013's manual, January first.
_URBAN_SHARES = [4.6, 4.6, 4.6, 6.1, 6.1, 10.9, 14.8, 15.3, 13.1, 10.7, 4.6, 4.6]
_FRONT_SHARES = [14.2, 15.2, 15.4, 13.6, 10.3, 5.1, 3.1, 2.6, 2.4, 3.0, 4.9, 10.2]
AnyValue = Any
AnyFile = Any
Quantity = float | str
Date = Annotated[
    datetime.datetime, BeforeValidator(_no_number), AfterValidator(lambda d: d.replace(tzinfo=None))
]
LayerNumbers = Annotated[
    list[Annotated[int, Field(ge=1)]], BeforeValidator(_listed), Field(min_length=1)
]


Selection = dict[str, Annotated[list[str | float], BeforeValidator(_listed)]]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, given: Any) -> Any:
        """pydantic would take true for 1. As text it is refused, except where a truth is wanted."""

        def spelled(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(spelled, value))
            return str(value).lower() if isinstance(value, bool) else value

        return {k: spelled(v) for k, v in given.items()} if isinstance(given, dict) else given


class FileForm(Section):
    """A file with the options for reading it. A bare path stands for `{ file = path }`."""

    file: str
    layer: str | None = None
    sheet: str | None = None
    crs: str | int | None = None
    where: Selection = {}
    unit: str | None = None


class Fillable(Section):
    """`default` and `fill` are two names for what takes the place of a blank."""

    default: Quantity | None = None
    fill: Quantity | None = None

    @property
    def filling(self) -> Quantity | None:
        return self.default if self.fill is None else self.fill


class MapForm(FileForm, Fillable):
    """A value from a raster, from polygons or from scattered points."""

    column: str | None = None
    band: int = Field(1, ge=1)
    variable: str | None = None
    method: Literal["linear", "nearest", "idw"] = "linear"


class ColumnForm(Fillable):
    column: str
    unit: str | None = None


class SeriesForm(Section):
    series: str
    where: Selection = {}
    sheet: str | None = None
    column: str | None = None
    key: str | None = None
    unit: str | None = None
    missing: float | None = None
    fill: Quantity | None = None
    rating: AnyFile = None
    averages: dict[str, Annotated[list[str], Field(min_length=1)]] = {}


class GaugeForm(SeriesForm):
    """A series with a column for each gauge, interpolated between them."""

    gauges: AnyFile
    along: AnyFile = None
    missing: float | None = -99


class MonthlyForm(Section):
    monthly: list[Annotated[float, Field(allow_inf_nan=True)] | str] = Field(
        min_length=12, max_length=12
    )
    unit: str | None = None


class UnitKeys(Section):
    length: str = "m"
    time: str = "day"


class TableKeys(Section):
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


class RefineKeys(Section):
    geometry: AnyFile = None
    size: Quantity | None = None


class MeshKeys(Section):
    domain: AnyFile = None
    file: AnyFile = None
    size: Quantity | None = None
    nodes: int | None = Field(None, ge=10)
    growth: float = Field(0.2, gt=0, le=2)
    refine: Annotated[list[RefineKeys], BeforeValidator(_listed)] = []


class TimeKeys(Section):
    start: Date
    end: Date
    period: list[Date] | float | str
    steps: int = Field(1, ge=1)
    multiplier: float = Field(1.0, gt=0)
    start_from: str | None = None
    steady_during: tuple[Date, Date] | None = None


class AquiferKeys(Section):
    top: AnyValue = None
    initial_head: AnyValue = None


class LayerKeys(Section):
    type: Annotated[Literal["confined", "convertible"], BeforeValidator(_lower)] = "confined"
    thickness: AnyValue = None
    bottom: AnyValue = None
    pinch_out: bool = False
    kh: AnyValue = None
    kv: AnyValue = None
    resistance: AnyValue = None
    storativity: AnyValue = None
    ss: AnyValue = None
    sy: AnyValue = None
    porosity: AnyValue = None
    initial_head: AnyValue = None


class LinkForm(Section):
    """A `column` that holds another feature's `key`."""

    column: str
    key: str = "name"


class LabelForm(Section):
    column: str


Label = LabelForm | str | int


class BoundaryKeys(Section):
    name: str = Field(min_length=1)
    geometry: AnyFile = None
    layers: LayerNumbers | ColumnForm | None = None
    exclude: Annotated[list[str], BeforeValidator(_listed)] = []


class Specified(BoundaryKeys):
    shares: list[AnyValue] | None = None
    screen_top: AnyValue = None
    screen_bottom: AnyValue = None


class Flux(Specified):
    type: Literal["flux"]
    rate: AnyValue = None
    total: AnyValue = None


class Well(Specified):
    type: Literal["well"]
    pumping: AnyValue = None


class Urban(Specified):
    type: Literal["urban"]
    pumping: AnyValue = None
    population: AnyValue = None
    per_capita: AnyValue = "271 gallon/day"
    monthly_shares: MonthlyShares = _URBAN_SHARES


class MountainFront(Specified):
    type: Literal["mountain_front"]
    precipitation: AnyValue = None
    area: AnyValue = None
    factor: AnyValue = 1
    et_coefficient: AnyValue = 2.32
    et_exponent: AnyValue = 0.66
    monthly_shares: MonthlyShares = _FRONT_SHARES


class FixedHead(BoundaryKeys):
    type: Literal["fixed_head"]
    head: AnyValue = None


class Leaky(BoundaryKeys):
    resistance: AnyValue = None
    width: AnyValue = None
    conductance: AnyValue = None


class GeneralHead(Leaky):
    type: Literal["general_head"]
    head: AnyValue = None


class SurfaceWater(Leaky):
    type: Literal["river", "wadi"]
    stage: AnyValue = None
    bed: AnyValue = None
    infiltration_resistance: AnyValue = None


class Stream(Leaky):
    type: Literal["stream"]
    inflow: AnyValue = 0
    bed: AnyValue = None
    bed_thickness: AnyValue = 0
    slope: AnyValue = None
    roughness: AnyValue = None
    rating: AnyFile = None
    downstream: LinkForm | None = None
    snap: Quantity = "25 m"
    uphill: Literal["refuse", "reverse", "keep"] = "refuse"
    takes_runoff: bool = True


class Drain(Leaky):
    type: Literal["drain"]
    elevation: AnyValue = None


class Evapotranspiration(BoundaryKeys):
    type: Literal["evapotranspiration"]
    rate: AnyValue = None
    surface: AnyValue = None
    extinction_depth: AnyValue = None
    width: AnyValue = None


AnyBoundary = (
    Flux
    | Well
    | Urban
    | MountainFront
    | FixedHead
    | GeneralHead
    | SurfaceWater
    | Stream
    | Drain
    | Evapotranspiration
)


class ChannelKeys(Section):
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
    name: str = Field(min_length=1)
    geometry: AnyFile = None
    rate: AnyValue = None
    minimum_flow: AnyValue = 0
    district: Label | None = None
    to: Label | None = None


class VadoseKeys(Section):
    thickness: AnyValue = "100 ft"
    ksat: AnyValue = "5 ft/day"
    porosity: AnyValue = 0.25
    exponent: AnyValue = 4


class DemandKeys(Section):
    specific_yield: AnyValue = None
    head_months: list[Annotated[int, Field(ge=1, le=12)]] = Field([1, 2, 3], min_length=1)


class LandUseKeys(Section):
    file: str
    sheet: str | None = None
    key: str


class RootZoneKeys(Section):
    method: Annotated[Literal["daily", "monthly"], BeforeValidator(_lower)] = "daily"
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
    supply: AnyValue = None
    pumping_factor: AnyValue = 1
    pumping_layers: LayerNumbers = [1]
    pumping_shares: list[AnyValue] | None = None
    wells: AnyFile = None
    vadose: VadoseKeys | None = None


class ObservationKeys(Section):
    wells: AnyFile = None
    heads: AnyFile = None
    gauges: AnyFile = None
    flows: AnyFile = None


class ZoningKeys(Section):
    name: str = Field(min_length=1)
    geometry: AnyFile = None
    column: str | None = None
    layers: LayerNumbers | None = None
    by_layer: bool = False


class ParticleKeys(Section):
    name: str = Field(min_length=1)
    geometry: AnyFile = None
    boundary: str | None = None
    count: int | None = Field(None, ge=1, le=10_000_000)
    layer: AnyValue = 1
    depth: AnyValue = 0.0
    direction: Literal["forward", "backward"] = "forward"
    flow: Literal["transient", "mean"] = "transient"
    start: Date | None = None
    max_time: Quantity | None = None
    weak_sink_share: float = Field(0.5, ge=0, le=1)
    paths: int = Field(200, ge=0)


class SourceKeys(Section):
    name: str = Field(min_length=1)
    boundary: str
    local: AnyFile = None
    count: int = Field(10_000, ge=1, le=10_000_000)
    max_time: Quantity | None = None
    weak_sink_share: float = Field(0.5, ge=0, le=1)


Names = Annotated[list[str], BeforeValidator(_listed)]
Range = Annotated[list[Quantity], Field(min_length=2, max_length=2)]


class ParameterKeys(Section):
    name: str = Field(pattern=r"^[A-Za-z_]\w*$")
    sets: Names = []
    multiplies: Names = []
    value: AnyValue = None
    bounds: Range | None = None
    log: bool = False
    prior: float | None = Field(None, gt=0)
    fixed: bool = False
    sweep: Range | None = None
    zones: AnyFile = None
    column: str | None = None
    points: AnyFile = None
    spacing: Quantity | None = None
    method: Literal["linear", "nearest", "idw"] = "linear"


class TargetKeys(Section):
    type: Annotated[Literal["head", "gauge", "flow", "storage"], BeforeValidator(_lower)]
    file: AnyFile = None
    geometry: AnyFile = None
    column: str | None = None
    error: Quantity | None = None
    relative_error: float | None = Field(None, ge=0)
    weight: float = Field(1.0, ge=0)
    by_site: bool = False
    decluster: Quantity | None = None


class CalibrationKeys(Section):
    start: Date | None = None
    end: Date | None = None
    hold_out: Names = []
    iterations: int = Field(20, ge=0)
    tolerance: float = Field(0.005, ge=0)


class ScenarioKeys(Section):
    name: str = Field(min_length=1)
    remove: Names = []
    add: dict[
        Literal["boundary", "diversion", "channel"],
        Annotated[list[dict[str, Any]], BeforeValidator(_listed)],
    ] = {}
    set: dict[str, Any] = {}
    multiply: dict[str, Any] = {}


class SolverKeys(Section):
    method: Literal["auto", "multigrid", "direct"] = "auto"
    head_tolerance: Quantity = "0.0001 m"
    max_iterations: int = Field(200, ge=1)


class Settings(Section):
    """The whole of case.toml."""

    format: int = 1
    title: str = ""
    crs: str | int | None = None
    units: UnitKeys = Field(default_factory=UnitKeys)
    water_year_start: int = Field(10, ge=1, le=12)
    report: bool = True
    checkpoints: bool = True
    tables: TableKeys = Field(default_factory=TableKeys)
    mesh: MeshKeys = Field(default_factory=MeshKeys)
    time: TimeKeys | None = None
    fields: dict[str, AnyValue] = {}
    aquifer: AquiferKeys = Field(default_factory=AquiferKeys)
    layer: Annotated[list[LayerKeys], BeforeValidator(_listed), Field(max_length=50)] = []
    boundary: Annotated[
        list[Annotated[AnyBoundary, Field(discriminator="type")]], BeforeValidator(_listed)
    ] = []
    channel: Annotated[list[ChannelKeys], BeforeValidator(_listed)] = []
    diversion: Annotated[list[DiversionKeys], BeforeValidator(_listed)] = []
    rootzone: RootZoneKeys | None = None
    demand: DemandKeys = Field(default_factory=DemandKeys)
    observations: ObservationKeys | None = None
    zones: Annotated[list[ZoningKeys], BeforeValidator(_listed)] = []
    particles: Annotated[list[ParticleKeys], BeforeValidator(_listed)] = []
    sources: Annotated[list[SourceKeys], BeforeValidator(_listed)] = []
    parameter: Annotated[list[ParameterKeys], BeforeValidator(_listed)] = []
    parameter_values: AnyFile = None
    target: Annotated[list[TargetKeys], BeforeValidator(_listed)] = []
    calibration: CalibrationKeys = Field(default_factory=CalibrationKeys)
    scenario: Annotated[list[ScenarioKeys], BeforeValidator(_listed)] = []
    solver: SolverKeys = Field(default_factory=SolverKeys)
