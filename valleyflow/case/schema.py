"""The keys of case.toml.

Physical values and file names are only named here. They are checked when they are read, so that
a run asks for no more than it needs. Each type of boundary declares its own further keys, in its
file in `boundaries`.
"""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from valleyflow.case.keys.files import TableKeys
from valleyflow.case.keys.land import (
    ChannelKeys,
    DemandKeys,
    DiversionKeys,
    RootZoneKeys,
)
from valleyflow.case.keys.maps import ColumnForm
from valleyflow.case.keys.section import (
    AnyFile,
    AnyValue,
    Date,
    Entries,
    LayerNumbers,
    Quantity,
    Section,
    lower_case,
)


class UnitKeys(Section):
    """`units`: those of plain numbers and of the results."""

    length: str = "m"
    time: str = "day"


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

    type: Annotated[Literal["confined", "convertible"], BeforeValidator(lower_case)] = "confined"
    thickness: AnyValue = None
    bottom: AnyValue = None
    pinch_out: bool = False
    kh: AnyValue = None
    kh_across: AnyValue = None
    kh_azimuth: AnyValue = None
    kv: AnyValue = None
    resistance: AnyValue = None
    storativity: AnyValue = None
    ss: AnyValue = None
    sy: AnyValue = None
    porosity: AnyValue = None
    initial_head: AnyValue = None


class BarrierKeys(Section):
    """[[barrier]]: lines, such as faults, that resist the flow across them."""

    name: str = Field(min_length=1)
    geometry: AnyFile = None
    resistance: AnyValue = None
    layers: LayerNumbers | None = None


class LinkForm(Section):
    """A `column` that holds another feature's `key`."""

    column: str
    key: str = "name"


class BoundaryKeys(Section):
    """[[boundary]]: the keys that all types of boundary have."""

    name: str = Field(min_length=1)
    type: str
    geometry: AnyFile = None
    layers: LayerNumbers | ColumnForm | None = None
    exclude: Entries[str] = []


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

    type: Annotated[
        Literal["head", "gauge", "flow", "storage", "subsidence"], BeforeValidator(lower_case)
    ]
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
    add: dict[Literal["boundary", "barrier", "diversion", "channel"], Entries[dict[str, Any]]] = {}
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
    round_heads: bool | None = None
    tables: TableKeys = Field(default_factory=TableKeys)
    mesh: MeshKeys = Field(default_factory=MeshKeys)
    time: TimeKeys | None = None
    fields: dict[str, AnyValue] = {}
    aquifer: AquiferKeys = Field(default_factory=AquiferKeys)
    layer: Annotated[Entries[LayerKeys], Field(max_length=50)] = []
    barrier: Entries[BarrierKeys] = []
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
