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
Value = Any
File = Any
Quantity = float | str
Date = Annotated[
    datetime.datetime, BeforeValidator(_no_number), AfterValidator(lambda d: d.replace(tzinfo=None))
]
Layers = Annotated[list[Annotated[int, Field(ge=1)]], BeforeValidator(_listed), Field(min_length=1)]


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
    rating: File = None
    averages: dict[str, Annotated[list[str], Field(min_length=1)]] = {}


class GaugeForm(SeriesForm):
    """A series with a column for each gauge, interpolated between them."""

    gauges: File
    along: File = None
    missing: float | None = -99


class MonthlyForm(Section):
    monthly: list[Annotated[float, Field(allow_inf_nan=True)] | str] = Field(
        min_length=12, max_length=12
    )
    unit: str | None = None


class UnitNames(Section):
    length: str = "m"
    time: str = "day"


class Tables(Section):
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


class Refine(Section):
    geometry: File = None
    size: Quantity | None = None


class Mesh(Section):
    domain: File = None
    file: File = None
    size: Quantity | None = None
    nodes: int | None = Field(None, ge=10)
    growth: float = Field(0.2, gt=0, le=2)
    refine: Annotated[list[Refine], BeforeValidator(_listed)] = []


class Time(Section):
    start: Date
    end: Date
    period: list[Date] | float | str
    steps: int = Field(1, ge=1)
    multiplier: float = Field(1.0, gt=0)
    start_from: str | None = None
    steady_during: tuple[Date, Date] | None = None


class Aquifer(Section):
    top: Value = None
    initial_head: Value = None


class Layer(Section):
    type: Annotated[Literal["confined", "convertible"], BeforeValidator(_lower)] = "confined"
    thickness: Value = None
    bottom: Value = None
    pinch_out: bool = False
    kh: Value = None
    kv: Value = None
    resistance: Value = None
    storativity: Value = None
    ss: Value = None
    sy: Value = None
    porosity: Value = None
    initial_head: Value = None


class Link(Section):
    """A `column` that holds another feature's `key`."""

    column: str
    key: str = "name"


class LabelForm(Section):
    column: str


Label = LabelForm | str | int


class Boundary(Section):
    name: str = Field(min_length=1)
    geometry: File = None
    layers: Layers | ColumnForm | None = None
    exclude: Annotated[list[str], BeforeValidator(_listed)] = []


class Specified(Boundary):
    shares: list[Value] | None = None
    screen_top: Value = None
    screen_bottom: Value = None


class Flux(Specified):
    type: Literal["flux"]
    rate: Value = None
    total: Value = None


class Well(Specified):
    type: Literal["well"]
    pumping: Value = None


class Urban(Specified):
    type: Literal["urban"]
    pumping: Value = None
    population: Value = None
    per_capita: Value = "271 gallon/day"
    monthly_shares: MonthlyShares = _URBAN_SHARES


class MountainFront(Specified):
    type: Literal["mountain_front"]
    precipitation: Value = None
    area: Value = None
    factor: Value = 1
    et_coefficient: Value = 2.32
    et_exponent: Value = 0.66
    monthly_shares: MonthlyShares = _FRONT_SHARES


class FixedHead(Boundary):
    type: Literal["fixed_head"]
    head: Value = None


class Leaky(Boundary):
    resistance: Value = None
    width: Value = None
    conductance: Value = None


class GeneralHead(Leaky):
    type: Literal["general_head"]
    head: Value = None


class SurfaceWater(Leaky):
    type: Literal["river", "wadi"]
    stage: Value = None
    bed: Value = None
    infiltration_resistance: Value = None


class Stream(Leaky):
    type: Literal["stream"]
    inflow: Value = 0
    bed: Value = None
    bed_thickness: Value = 0
    slope: Value = None
    roughness: Value = None
    rating: File = None
    downstream: Link | None = None
    snap: Quantity = "25 m"
    uphill: Literal["refuse", "reverse", "keep"] = "refuse"
    takes_runoff: bool = True


class Drain(Leaky):
    type: Literal["drain"]
    elevation: Value = None


class Evapotranspiration(Boundary):
    type: Literal["evapotranspiration"]
    rate: Value = None
    surface: Value = None
    extinction_depth: Value = None
    width: Value = None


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


class Channel(Section):
    name: str = Field(min_length=1)
    geometry: File = None
    inflow: Value = None
    source: str | None = None
    share: Value = None
    outflow: Value = None
    loss: Value = None
    loss_per_length: Value = None
    evaporation_share: Value = 0.05
    to: str | None = None
    district: str | int | None = None


class Diversion(Section):
    name: str = Field(min_length=1)
    geometry: File = None
    rate: Value = None
    minimum_flow: Value = 0
    district: Label | None = None
    to: Label | None = None


class Vadose(Section):
    thickness: Value = "100 ft"
    ksat: Value = "5 ft/day"
    porosity: Value = 0.25
    exponent: Value = 4


class Demand(Section):
    specific_yield: Value = None
    head_months: list[Annotated[int, Field(ge=1, le=12)]] = Field([1, 2, 3], min_length=1)


class LandUse(Section):
    file: str
    sheet: str | None = None
    key: str


class RootZone(Section):
    method: Annotated[Literal["daily", "monthly"], BeforeValidator(_lower)] = "daily"
    land: File = None
    land_use: LandUse | None = None
    uncovered: Literal["report", "nearest"] = "report"
    crops: File = None
    calendar: File = None
    year_types: File = None
    soils: File = None
    precipitation: Value = None
    storm_depth: Quantity | None = None
    reference_et: Value = None
    land_use_factor: Value = 1
    cropped_share: Value = 1
    supply: Value = None
    pumping_factor: Value = 1
    pumping_layers: Layers = [1]
    pumping_shares: list[Value] | None = None
    wells: File = None
    vadose: Vadose | None = None


class Observations(Section):
    wells: File = None
    heads: File = None
    gauges: File = None
    flows: File = None


class Zones(Section):
    name: str = Field(min_length=1)
    geometry: File = None
    column: str | None = None
    layers: Layers | None = None
    by_layer: bool = False


class Particles(Section):
    name: str = Field(min_length=1)
    geometry: File = None
    boundary: str | None = None
    count: int | None = Field(None, ge=1, le=10_000_000)
    layer: Value = 1
    depth: Value = 0.0
    direction: Literal["forward", "backward"] = "forward"
    flow: Literal["transient", "mean"] = "transient"
    start: Date | None = None
    max_time: Quantity | None = None
    weak_sink_share: float = Field(0.5, ge=0, le=1)
    paths: int = Field(200, ge=0)


class Sources(Section):
    name: str = Field(min_length=1)
    boundary: str
    local: File = None
    count: int = Field(10_000, ge=1, le=10_000_000)
    max_time: Quantity | None = None
    weak_sink_share: float = Field(0.5, ge=0, le=1)


Keys = Annotated[list[str], BeforeValidator(_listed)]
Range = Annotated[list[Quantity], Field(min_length=2, max_length=2)]


class Parameter(Section):
    name: str = Field(pattern=r"^[A-Za-z_]\w*$")
    sets: Keys = []
    multiplies: Keys = []
    value: Value = None
    bounds: Range | None = None
    log: bool = False
    prior: float | None = Field(None, gt=0)
    fixed: bool = False
    sweep: Range | None = None
    zones: File = None
    column: str | None = None
    points: File = None
    spacing: Quantity | None = None
    method: Literal["linear", "nearest", "idw"] = "linear"


class Target(Section):
    type: Annotated[Literal["head", "gauge", "flow", "storage"], BeforeValidator(_lower)]
    file: File = None
    geometry: File = None
    column: str | None = None
    error: Quantity | None = None
    relative_error: float | None = Field(None, ge=0)
    weight: float = Field(1.0, ge=0)
    by_site: bool = False
    decluster: Quantity | None = None


class Calibration(Section):
    start: Date | None = None
    end: Date | None = None
    hold_out: Keys = []
    iterations: int = Field(20, ge=0)
    tolerance: float = Field(0.005, ge=0)


class Scenario(Section):
    name: str = Field(min_length=1)
    remove: Keys = []
    add: dict[
        Literal["boundary", "diversion", "channel"],
        Annotated[list[dict[str, Any]], BeforeValidator(_listed)],
    ] = {}
    set: dict[str, Any] = {}
    multiply: dict[str, Any] = {}


class Solver(Section):
    method: Literal["auto", "multigrid", "direct"] = "auto"
    head_tolerance: Quantity = "0.0001 m"
    max_iterations: int = Field(200, ge=1)


class Settings(Section):
    """The whole of case.toml."""

    format: int = 1
    title: str = ""
    crs: str | int | None = None
    units: UnitNames = Field(default_factory=UnitNames)
    water_year_start: int = Field(10, ge=1, le=12)
    report: bool = True
    checkpoints: bool = True
    tables: Tables = Field(default_factory=Tables)
    mesh: Mesh = Field(default_factory=Mesh)
    time: Time | None = None
    fields: dict[str, Value] = {}
    aquifer: Aquifer = Field(default_factory=Aquifer)
    layer: Annotated[list[Layer], BeforeValidator(_listed), Field(max_length=50)] = []
    boundary: Annotated[
        list[Annotated[AnyBoundary, Field(discriminator="type")]], BeforeValidator(_listed)
    ] = []
    channel: Annotated[list[Channel], BeforeValidator(_listed)] = []
    diversion: Annotated[list[Diversion], BeforeValidator(_listed)] = []
    rootzone: RootZone | None = None
    demand: Demand = Field(default_factory=Demand)
    observations: Observations | None = None
    zones: Annotated[list[Zones], BeforeValidator(_listed)] = []
    particles: Annotated[list[Particles], BeforeValidator(_listed)] = []
    sources: Annotated[list[Sources], BeforeValidator(_listed)] = []
    parameter: Annotated[list[Parameter], BeforeValidator(_listed)] = []
    parameter_values: File = None
    target: Annotated[list[Target], BeforeValidator(_listed)] = []
    calibration: Calibration = Field(default_factory=Calibration)
    scenario: Annotated[list[Scenario], BeforeValidator(_listed)] = []
    solver: Solver = Field(default_factory=Solver)
