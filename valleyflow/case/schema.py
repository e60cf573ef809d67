"""The keys of case.toml.

Physical values and file names are only named here. They are checked when they are read, so that
a run asks for no more than it needs. Each type of boundary declares its own further keys, in its
file in `boundaries`.
"""

import datetime
from typing import Annotated, Any, Literal, TypeVar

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
Entry = TypeVar("Entry")
# A list, for which a single entry may stand.
Entries = Annotated[list[Entry], BeforeValidator(_listed)]
# A physical value in any of its forms, and a file's name or its FileForm.
AnyValue = Any
AnyFile = Any
Quantity = float | str
Date = Annotated[
    datetime.datetime, BeforeValidator(_no_number), AfterValidator(lambda d: d.replace(tzinfo=None))
]
LayerNumbers = Annotated[Entries[Annotated[int, Field(ge=1)]], Field(min_length=1)]
Selection = dict[str, Entries[str | float]]


class Section(BaseModel):
    """A table of case.toml. It cannot be changed, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, given: Any) -> Any:
        """pydantic would take true for 1. As text it is refused, unless a boolean is wanted."""

        def as_text(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(as_text, value))
            return str(value).lower() if isinstance(value, bool) else value

        return {k: as_text(v) for k, v in given.items()} if isinstance(given, dict) else given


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
        """What takes the place of a blank, under either name."""
        return self.default if self.fill is None else self.fill


class MapForm(FileForm, Fillable):
    """A value from a raster, from polygons or from scattered points."""

    column: str | None = None
    band: int = Field(1, ge=1)
    variable: str | None = None
    method: Literal["linear", "nearest", "idw"] = "linear"


class ColumnForm(Fillable):
    """A value from an attribute of the feature in hand."""

    column: str
    unit: str | None = None


class SeriesForm(Section):
    """A value from a table with a row for each date."""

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
    """Twelve values, January first."""

    monthly: list[Annotated[float, Field(allow_inf_nan=True)] | str] = Field(
        min_length=12, max_length=12
    )
    unit: str | None = None


class UnitKeys(Section):
    """`units`: those of plain numbers and of the results."""

    length: str = "m"
    time: str = "day"


class TableKeys(Section):
    """[tables]: how numbers and dates are written, where a table does not show it."""

    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


class RefineKeys(Section):
    """[[mesh.refine]]: features along which the mesh is finer."""

    geometry: AnyFile = None
    size: Quantity | None = None


class MeshKeys(Section):
    """[mesh]: a domain and the sizes of its elements, or the file of a mesh."""

    domain: AnyFile = None
    file: AnyFile = None
    size: Quantity | None = None
    nodes: int | None = Field(None, ge=10)
    growth: float = Field(0.2, gt=0, le=2)
    refine: Entries[RefineKeys] = []


class TimeKeys(Section):
    """[time]: the periods and steps of a transient run."""

    start: Date
    end: Date
    period: list[Date] | float | str
    steps: int = Field(1, ge=1)
    multiplier: float = Field(1.0, gt=0)
    start_from: str | None = None
    steady_during: tuple[Date, Date] | None = None


class AquiferKeys(Section):
    """[aquifer]: the land surface, and the heads at the start."""

    top: AnyValue = None
    initial_head: AnyValue = None


class LayerKeys(Section):
    """[[layer]]: one layer's extent and hydraulic properties."""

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
    """A name that each feature has in a `column`."""

    column: str


Label = LabelForm | str | int


class BoundaryKeys(Section):
    """[[boundary]]: the keys that all types of boundary have."""

    name: str = Field(min_length=1)
    type: str
    geometry: AnyFile = None
    layers: LayerNumbers | ColumnForm | None = None
    exclude: Entries[str] = []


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
    """[observations]: wells and gauges, and what was measured at them."""

    wells: AnyFile = None
    heads: AnyFile = None
    gauges: AnyFile = None
    flows: AnyFile = None


class ZoningKeys(Section):
    """[[zones]]: polygons for which budgets are written."""

    name: str = Field(min_length=1)
    geometry: AnyFile = None
    column: str | None = None
    layers: LayerNumbers | None = None
    by_layer: bool = False


class ParticleKeys(Section):
    """[[particles]]: a group of particles to track."""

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
    """[[sources]]: a boundary whose water is traced back to its origins."""

    name: str = Field(min_length=1)
    boundary: str
    local: AnyFile = None
    count: int = Field(10_000, ge=1, le=10_000_000)
    max_time: Quantity | None = None
    weak_sink_share: float = Field(0.5, ge=0, le=1)


Range = Annotated[list[Quantity], Field(min_length=2, max_length=2)]


class ParameterKeys(Section):
    """[[parameter]]: a number, or one for each zone or pilot point, that studies may vary."""

    name: str = Field(pattern=r"^[A-Za-z_]\w*$")
    sets: Entries[str] = []
    multiplies: Entries[str] = []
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
    """[[target]]: measurements that a calibration fits."""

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
    """[calibration]: which measurements are fitted, and when the fit stops."""

    start: Date | None = None
    end: Date | None = None
    hold_out: Entries[str] = []
    iterations: int = Field(20, ge=0)
    tolerance: float = Field(0.005, ge=0)


class ScenarioKeys(Section):
    """[[scenario]]: a named set of changes to the case."""

    name: str = Field(min_length=1)
    remove: Entries[str] = []
    add: dict[Literal["boundary", "diversion", "channel"], Entries[dict[str, Any]]] = {}
    set: dict[str, Any] = {}
    multiply: dict[str, Any] = {}


class SolverKeys(Section):
    """[solver]: the linear solver, and when Newton's method stops."""

    method: Literal["auto", "multigrid", "direct"] = "auto"
    head_tolerance: Quantity = "0.0001 m"
    max_iterations: int = Field(200, ge=1)


class Settings(Section):
    """The whole of case.toml. `boundaries.registry.case_schema` adds each boundary type's keys."""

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
    layer: Annotated[Entries[LayerKeys], Field(max_length=50)] = []
    boundary: Entries[BoundaryKeys] = []
    channel: Entries[ChannelKeys] = []
    diversion: Entries[DiversionKeys] = []
    rootzone: RootZoneKeys | None = None
    demand: DemandKeys = Field(default_factory=DemandKeys)
    observations: ObservationKeys | None = None
    zones: Entries[ZoningKeys] = []
    particles: Entries[ParticleKeys] = []
    sources: Entries[SourceKeys] = []
    parameter: Entries[ParameterKeys] = []
    parameter_values: AnyFile = None
    target: Entries[TargetKeys] = []
    calibration: CalibrationKeys = Field(default_factory=CalibrationKeys)
    scenario: Entries[ScenarioKeys] = []
    solver: SolverKeys = Field(default_factory=SolverKeys)
