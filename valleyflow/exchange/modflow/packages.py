"""The boundaries and the root zone, step by step, as the stress packages of MODFLOW 6."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from valleyflow.aquifer.withdrawals import CUTBACK
from valleyflow.boundaries.drain import DrainLaw
from valleyflow.boundaries.evapotranspiration import EvapotranspirationLaw
from valleyflow.boundaries.general_head import GeneralHeadLaw
from valleyflow.boundaries.interbeds import CompactionLaw
from valleyflow.boundaries.lakes.balance import LakeBalance
from valleyflow.boundaries.river import RiverLaw
from valleyflow.boundaries.streams.stream import StreamBed
from valleyflow.boundaries.well_balance import WellBalance
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.errors import InputError, Stage, under_key
from valleyflow.exchange.modflow.files import array_bytes, list_records, write_binary, write_blocks
from valleyflow.exchange.modflow.grid import CLEARANCE, Grid, node_areas
from valleyflow.exchange.modflow.starting_heads import Start
from valleyflow.exchange.modflow.water_bodies import LakePackage, WellPackage
from valleyflow.fem.terms import CellTerm, GivenFlow, HeldHead, hold_each_cell_once
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.balance.variables import PUMPING
from valleyflow.simulation.model import Model, Stresses

_MAX_NAME_LENGTH = 16
_RESERVED_NAMES = {"disv", "npf", "sto", "ic", "oc", "sfr", "hfb", "csub"}
_BODY_PACKAGES: dict[type, type] = {LakeBalance: LakePackage, WellBalance: WellPackage}
# The kind of a package, its layer, and some of its data.
_Part = tuple[str, int, np.ndarray]


@dataclass
class StressPackage:
    """One package of a `kind` such as "wel", for one `component` of the budget.

    Recharge is an array for one `layer`, counted from 1. Other kinds are lists that serve all
    layers, and have layer 0. `reduces_pumping` says whether wells are cut back as cells run dry.
    `layer_array` has the lines that name a layer for each column of a recharge array.
    `period_blocks` has the lines for each step at which the stress changes, `max_rows` the length
    of the longest list, and `last_content` the latest stress as it was written.
    """

    name: str
    component: str
    kind: str
    layer: int
    reduces_pumping: bool
    layer_array: list[str]
    period_blocks: dict[int, list[str]] = field(default_factory=dict)
    max_rows: int = 1
    last_content: bytes = b""

    def add_step(self, folder: Path, step: int, parts: list[np.ndarray]) -> None:
        """Write a step's stress to a binary file, if it has changed. No `parts` turn it off."""
        content = b""
        if parts:
            data = np.sum(parts, axis=0) if self.layer else np.concatenate(parts)
            content = array_bytes(data) if self.layer else data.tobytes()
            self.max_rows = max(self.max_rows, len(data))
        if content == self.last_content:
            return
        lines = [*self.layer_array, "RECHARGE"] if self.layer else []
        if content:
            lines.append(write_binary(folder, f"stresses/{self.name}_{step + 1}.bin", content))
        elif self.layer:
            lines.append("CONSTANT 0.0")
        self.period_blocks[step] = lines
        self.last_content = content

    def write(self, folder: Path, period_of_step: dict[int, int]) -> str:
        """Write the package's file, and return its line in the name file."""
        file = f"{self.name}.{self.kind}"
        blocks = {"OPTIONS": [], "DIMENSIONS": [f"MAXBOUND {self.max_rows}"]}
        if self.kind == "rch":
            file = f"{self.name}.rcha"
            blocks = {"OPTIONS": ["READASARRAYS", "FIXED_CELL"]}
        elif self.kind == "evt":
            blocks["OPTIONS"].append("FIXED_CELL")
            blocks["DIMENSIONS"].append("NSEG 1")
        elif self.kind == "wel" and self.reduces_pumping:
            blocks["OPTIONS"].append(f"AUTO_FLOW_REDUCE {CUTBACK}")
        for step, lines in self.period_blocks.items():
            blocks[f"PERIOD {period_of_step[step]}"] = lines
        write_blocks(folder / file, blocks, f"Budget component: {self.component}")
        return f"{self.kind.upper()}6 {file} {self.name}"


class StressPackages:
    """Turns the terms of each step into packages, and writes their binary files as it goes.

    A Voronoi cell's area is not quite its node's share of the elements, so whatever acts on an
    area is multiplied by the ratio of the two. `draws_below_base` says whether a confined layer
    or evapotranspiration may take a head below the base of the aquifer.
    """

    def __init__(self, model: Model, grid: Grid, folder: Path, start: Stage[Start]) -> None:
        self.model = model
        self.grid = grid
        self.folder = folder
        self.draws_below_base = bool(model.layers.confined.any())
        self._area_ratio = grid.areas / node_areas(model)
        self._packages: dict[tuple[str, str, int], StressPackage] = {}
        self._wells = {PUMPING} | {each.name for each in model.boundaries if each.entry.is_well}
        self._start = start
        self._bodies: dict[str, Any] = {}
        self._streams = None
        if model.streams:
            from valleyflow.exchange.modflow.streams import StreamPackage  # It loads Numba.

            self._streams = StreamPackage(model, grid)

    def all(self) -> list[Any]:
        """Return the packages so far, and last the SFR package if there are routed streams."""
        every = *self._packages.values(), *self._bodies.values(), self._streams
        return [package for package in every if package]

    def add_step(self, step: int, stresses: Stresses, shortfall: Floats) -> None:
        """Add the stresses of one step, given the `shortfall` of each point of diversion."""
        if self._streams and stresses.streams:
            self._streams.add_step(step, stresses.streams.values, shortfall)
        parts: dict[tuple[str, str, int], list[np.ndarray]] = {}
        for term in self._with_held_heads_moved(stresses.terms):
            if package_type := _BODY_PACKAGES.get(type(term)):
                self._body(term.component, package_type).add_step(step, term)
                continue
            with under_key(f"boundary.{term.component}"):
                for kind, layer, data in self._translate(term):
                    parts.setdefault((term.component, kind, layer), []).append(data)
        for key in parts:
            if key not in self._packages and any(map(len, parts[key])):
                can_run_dry = not self.model.layers.confined.all()
                self._packages[key] = StressPackage(
                    self._new_name(*key), *key, can_run_dry, self._layer_array(key[2])
                )
        for key, package in self._packages.items():
            package.add_step(self.folder, step, parts.get(key, []))

    def _body(self, component: str, package_type: Any) -> Any:
        if component not in self._bodies:
            name = self._new_name(component, "body", 0)
            self._bodies[component] = package_type(self.model, self.grid, name, self._start)
        return self._bodies[component]

    def _layer_array(self, layer: int) -> list[str]:
        """Return the IRCH of a layer counted from 1, or nothing for 0.

        MODFLOW crashes on a cell that it does not solve, even with no rate, so another stands in.
        """
        if not layer:
            return []
        active = self.grid.active
        if active[:, layer - 1].all():
            return ["IRCH", f"CONSTANT {layer}"]
        layers = np.where(active[:, layer - 1], layer, active.argmax(axis=1) + 1)
        return ["IRCH", write_binary(self.folder, f"arrays/irch_{layer}.bin", array_bytes(layers))]

    def _with_held_heads_moved(self, terms: list[CellTerm]) -> list[CellTerm]:
        """Return the terms with each fixed head in a cell at its level, unless that is held too."""
        stayed: list[CellTerm] = []
        moved: list[CellTerm] = []
        for term in terms:
            if not isinstance(term, HeldHead):
                stayed.append(term)
                continue
            held = ~np.isnan(term.head)
            cells = term.cells.copy()
            head = term.head.copy()
            cells[held], head[held] = self._at_level(term.component, cells[held], head[held])
            stayed.append(replace(term, head=np.where(cells == term.cells, head, np.nan)))
            moved.append(
                replace(term, cells=cells, head=np.where(cells == term.cells, np.nan, head))
            )
        hold_each_cell_once([*stayed, *moved])
        return [*stayed, *moved]

    def _at_level(self, component: str, cells: Integers, level: Floats) -> tuple[Integers, Floats]:
        return self.grid.move_to_level(component, cells, level, self.model.layers.confined)

    def _translate(self, term: CellTerm) -> Iterator[_Part]:
        """Yield what a term adds to each package that it needs."""
        node, layer = np.divmod(term.cells, len(self.model.layers))
        on_area = term.footprint is not None and term.footprint.dimension == POLYGON
        ratio = self._area_ratio[node] if on_area else np.ones(len(node))

        def rows(kind: str, acting: Floats, *columns: Floats) -> Iterator[_Part]:
            """Yield a list of the cells where `acting` is not zero, in MODFLOW's `columns`."""
            listed = np.flatnonzero(np.broadcast_to(acting, node.shape))
            cells = term.cells[listed]
            wells = []
            values = [np.broadcast_to(column, node.shape)[listed] for column in columns]
            if kind in ("ghb", "drn", "riv"):
                lowest = 2 if kind == "riv" else 0  # The column of a river's bed, or of the level.
                cells, level = self._at_level(term.component, cells, values[lowest])
                raised_by = np.maximum(level - values[0], 0)
                values[0] = values[0] + raised_by
                values[lowest] = level
                # A well takes what would flow beyond the raised level, down to the true one.
                rest = list_records(cells, len(self.model.layers), -values[1] * raised_by)
                wells.append(("wel", 0, rest[raised_by > 2 * CLEARANCE]))
            yield kind, 0, list_records(cells, len(self.model.layers), *values)
            yield from wells

        match term:
            case GivenFlow(rate=flow) if on_area and term.component not in self._wells:
                flow = _scale_keeping_totals(flow, ratio)
                # MODFLOW cuts back only wells, so a withdrawal that may run dry must be one.
                pumped = flow * ((flow < 0) & ~self.model.layers.confined[layer])
                yield from rows("wel", pumped, pumped)
                for index in np.flatnonzero(np.bincount(layer)):
                    rate = sum_by(node, (flow - pumped) * (layer == index), len(self.grid.areas))
                    yield "rch", int(index) + 1, rate / self.grid.areas
            case StreamBed() | CompactionLaw():
                pass  # They are in the SFR and CSUB packages.
            case GivenFlow(rate=flow):
                yield from rows("wel", flow, _scale_keeping_totals(flow, ratio))
            case HeldHead(head=head):
                yield from rows("chd", ratio * ~np.isnan(head), head)
            case GeneralHeadLaw(conductance=conductance, head=head):
                yield from rows("ghb", conductance, head, conductance * ratio)
            case DrainLaw(conductance=conductance, elevation=elevation):
                yield from rows("drn", conductance, elevation, conductance * ratio)
            case EvapotranspirationLaw(conductance=conductance, extinction_depth=depth):
                rate = conductance * ratio * depth / self.grid.areas[node]
                too_deep = term.surface - depth < self.model.aquifer.surfaces[node, -1]
                self.draws_below_base |= bool((too_deep & (conductance > 0)).any())
                yield from rows("evt", conductance, term.surface, rate, depth)
            case RiverLaw(stage=stage, bed=bed):
                losing = term.infiltration_conductance * ratio
                extra = _extra_drain_conductance(term) * ratio
                if np.isinf(bed).all():
                    yield from rows("ghb", losing, stage, losing)
                else:
                    yield from rows("riv", losing, stage, losing, np.minimum(bed, stage))
                yield from rows("drn", extra, stage, extra)
            case _:
                raise InputError("MODFLOW 6 has no package for this type of boundary. Remove it.")

    def _new_name(self, component: str, kind: str, layer: int) -> str:
        """Return the component's name, as far as MODFLOW allows, with a suffix if it is taken."""
        stem = re.sub(r"[^a-z0-9]+", "_", component.lower()).strip("_") or kind
        taken = _RESERVED_NAMES | {
            each.name for each in (*self._packages.values(), *self._bodies.values())
        }
        suffixes = ["", f"_{layer or kind}", *(f"_{kind}{n}" for n in range(2, len(taken) + 3))]
        names = (stem[: _MAX_NAME_LENGTH - len(suffix)] + suffix for suffix in suffixes)
        return next(name for name in names if name not in taken)


def _scale_keeping_totals(flow: Floats, ratio: Floats) -> Floats:
    """Return flow * ratio, scaled back so that inflow and outflow each keep their total."""
    is_inflow = (flow > 0).astype(np.intp)
    before = sum_by(is_inflow, flow, 2)
    after = sum_by(is_inflow, flow * ratio, 2)
    return flow * ratio * np.divide(before, after, out=np.ones(2), where=after != 0)[is_inflow]


def _extra_drain_conductance(river: RiverLaw) -> Floats:
    """Return by how much a river's conductance for gaining exceeds that for losing.

    In MODFLOW such a river is a river with the lower conductance, and a drain at its stage.
    """
    extra = river.conductance - river.infiltration_conductance
    if (extra < -1e-9 * river.conductance).any():
        raise InputError(
            "MODFLOW 6 cannot express an infiltration_resistance below the resistance. "
            "Remove it, or make it the larger."
        )
    return np.where(extra > 1e-9 * river.conductance, extra, 0)
