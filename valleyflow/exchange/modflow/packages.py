"""The terms of each step as MODFLOW 6 packages."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from valleyflow.aquifer.withdrawals import CUTBACK
from valleyflow.boundaries.drain import DrainLaw
from valleyflow.boundaries.evapotranspiration import EvapotranspirationLaw
from valleyflow.boundaries.general_head import GeneralHeadLaw
from valleyflow.boundaries.river import RiverLaw
from valleyflow.boundaries.streams.stream import StreamBed
from valleyflow.boundaries.transfers import DIVERSIONS, LAND, STREAMS
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.errors import InputError, under_key
from valleyflow.exchange.modflow.files import array_bytes, list_records, write_binary, write_blocks
from valleyflow.fem.solution import Transfer
from valleyflow.fem.terms import CellTerm, GivenFlow, HeldHead
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.coupling import PUMPING
from valleyflow.simulation.model import Model

_LONGEST_NAME = 16


@dataclass
class Package:
    """`changes` holds the lines of a period block for each step at which the stress changes.

    An array of recharge serves one `layer`. Lists serve all, and have layer 0.
    """

    name: str
    component: str
    kind: str
    layer: int
    cuts_back: bool
    changes: dict[int, list[str]] = field(default_factory=dict)
    longest: int = 1
    content: bytes = b""

    def update(self, folder: Path, step: int, data: np.ndarray | None) -> None:
        content = b"" if data is None else array_bytes(data) if self.layer else data.tobytes()
        if content == self.content:
            return
        path = f"stresses/{self.name}_{step + 1}.bin"
        lines = [write_binary(folder, path, content)] if content else []
        if self.layer:
            lines = ["IRCH", f"CONSTANT {self.layer}", "RECHARGE", *lines]
        self.changes[step], self.content = lines, content
        self.longest = max(self.longest, 0 if data is None else len(data))

    def write(self, folder: Path, period_of: dict[int, int]) -> str:
        """Write the package's file, and return its line in the name file."""
        options = ["FIXED_CELL"] * (self.kind in ("rch", "evt"))
        options += [f"AUTO_FLOW_REDUCE {CUTBACK}"] * (self.kind == "wel" and self.cuts_back)
        sizes = [f"MAXBOUND {self.longest}", *["NSEG 1"] * (self.kind == "evt")]
        head = {"OPTIONS": options, "DIMENSIONS": sizes}
        if self.layer:
            head = {"OPTIONS": ["READASARRAYS", *options]}
        periods = {f"PERIOD {period_of[step]}": lines for step, lines in self.changes.items()}
        file = f"{self.name}.{self.kind}{'a' * bool(self.layer)}"
        write_blocks(folder / file, head | periods, f"Budget component: {self.component}")
        return f"{self.kind.upper()}6 {file} {self.name}"


class StressPackages:
    """Writes the stresses step by step. What acts on an area is scaled to the cells' areas."""

    def __init__(self, model: Model, cell_areas: Floats, folder: Path) -> None:
        self.model, self.areas, self.folder = model, cell_areas, folder
        self.layers = model.aquifer.matrix.shape[1]
        self.stretch = cell_areas / (model.meshed.mesh.lump() * model.files.scale() ** 2)
        self.packages: dict[tuple[str, str, int], Package] = {}
        self._wells = {PUMPING} | {b.name for b in model.boundaries if b.entry.is_well}
        self.streams = None
        if model.streams:
            from valleyflow.exchange.modflow.streams import StreamPackage  # It loads Numba.

            self.streams = StreamPackage(model, self.seat)

    def seat(self, component: str, cells: Integers, level: Floats) -> tuple[Integers, Floats]:
        """MODFLOW refuses a level below a convertible cell, so it goes to the layer it is in."""
        layers, (node, layer) = self.model.layers, np.divmod(cells, self.layers)
        bottom, level = self.model.aquifer.surfaces[node, 1:], np.broadcast_to(level, cells.shape)
        if layers.confined.all():
            return cells, level
        there = layers.present()[node] | (np.arange(self.layers) == layer[:, None])
        there &= np.arange(self.layers) >= layer[:, None]
        holds = there & (layers.confined | (level[:, None] > bottom))
        deepest = self.layers - 1 - np.argmax(there[:, ::-1], axis=1)
        new = np.where(holds.any(axis=1), holds.argmax(axis=1), deepest)
        raised = np.where(holds.any(axis=1), level, bottom[np.arange(len(new)), new] + 1e-6)
        if (new != layer).any() or (raised != level).any():
            self.model.files.warn(
                f"boundary.{component} lies below its convertible layer in places, which MODFLOW 6 "
                "refuses. There it was moved to the layer at its level, or raised to the base."
            )
        return node * self.layers + new, raised

    def add_step(self, step: int, start: float, end: float, shortfall: Floats) -> None:
        """`shortfall` is that of each diversion."""
        found: dict[tuple[str, str, int], list[np.ndarray]] = {}
        stresses = self.model.stresses(start, end)
        if self.streams and stresses.streams:
            self.streams.add_step(step, stresses.streams.values, shortfall)
        transfers = {DIVERSIONS: Transfer(STREAMS, LAND, 0 * shortfall, shortfall)}
        for term in stresses.terms:
            if isinstance(term, GivenFlow):
                term = replace(term, rate=term.requested(transfers))
            with under_key(f"boundary.{term.component}"):
                for kind, layer, data in self._translate(term.component, term):
                    found.setdefault((term.component, kind, layer), []).append(data)
        found = {key: parts for key, parts in found.items() if any(map(len, parts))}
        for key in found:
            if key not in self.packages:
                self.packages[key] = Package(
                    self._name(*key), *key, not self.model.layers.confined.all()
                )
        for key, package in self.packages.items():
            package.update(self.folder, step, np.concatenate(found[key]) if key in found else None)

    def _translate(self, component: str, term: CellTerm) -> Iterator[tuple[str, int, np.ndarray]]:
        node = term.cells // self.layers
        areal = term.footprint is not None and term.footprint.dimension == POLYGON
        stretch = self.stretch[node] if areal else np.ones(len(node))

        def rows(kind: str, acting: Floats, *columns: Floats) -> tuple[str, int, np.ndarray]:
            kept = np.flatnonzero(np.broadcast_to(acting, term.cells.shape))
            cells = term.cells[kept]
            values = [np.broadcast_to(c, node.shape)[kept] for c in columns]
            if kind in ("chd", "ghb", "drn", "riv"):
                cells, lowest = self.seat(component, cells, values[2 if kind == "riv" else 0])
                values[0] = np.maximum(values[0], lowest)
                values[2:] = [lowest] * (kind == "riv")
            return kind, 0, list_records(cells, self.layers, *values)

        match term:
            case GivenFlow(rate=flow) if areal and component not in self._wells:
                flow, layer = _same_totals(flow, stretch), term.cells % self.layers
                # Only wells are cut back in MODFLOW.
                pumped = flow * ((flow < 0) & ~self.model.layers.confined[layer])
                yield rows("wel", pumped, pumped)
                for index in np.flatnonzero(np.bincount(layer)):
                    rate = sum_by(node, (flow - pumped) * (layer == index), len(self.areas))
                    yield "rch", int(index) + 1, rate / self.areas
            case StreamBed():
                pass
            case GivenFlow(rate=flow):
                yield rows("wel", flow, _same_totals(flow, stretch))
            case HeldHead(head=head):
                yield rows("chd", stretch * ~np.isnan(head), head)
            case GeneralHeadLaw(conductance=conductance, head=head):
                yield rows("ghb", conductance, head, conductance * stretch)
            case DrainLaw(conductance=conductance, elevation=elevation):
                yield rows("drn", conductance, elevation, conductance * stretch)
            case EvapotranspirationLaw(conductance=conductance, extinction_depth=depth):
                rate = conductance * stretch * depth / self.areas[node]
                yield rows("evt", conductance, term.surface, rate, depth)
            case RiverLaw(stage=stage, bed=bed):
                losing = term.infiltration_conductance * stretch
                extra = _easier_drainage(term) * stretch
                if np.isinf(bed).all():
                    yield rows("ghb", losing, stage, losing)
                else:
                    yield rows("riv", losing, stage, losing, np.minimum(bed, stage))
                yield rows("drn", extra, stage, extra)
            case _:
                raise InputError("MODFLOW 6 has no package for this type of boundary. Remove it.")

    def _name(self, component: str, kind: str, layer: int) -> str:
        """The component's name, as far as MODFLOW allows, with a suffix if it is taken."""
        stem = re.sub(r"[^a-z0-9]+", "_", component.lower()).strip("_") or kind
        taken = {package.name for package in self.packages.values()} | {
            "disv",
            "npf",
            "sto",
            "ic",
            "oc",
            "sfr",
        }
        suffixes = ["", f"_{layer or kind}", *(f"_{kind}{n}" for n in range(2, len(taken) + 3))]
        names = (stem[: _LONGEST_NAME - len(suffix)] + suffix for suffix in suffixes)
        return next(name for name in names if name not in taken)


def _same_totals(flow: Floats, stretch: Floats) -> Floats:
    """Stretched flows, scaled back so that inflow and outflow each keep their total."""
    side = (flow > 0).astype(np.intp)
    before, after = sum_by(side, flow, 2), sum_by(side, flow * stretch, 2)
    return flow * stretch * np.divide(before, after, out=np.ones(2), where=after != 0)[side]


def _easier_drainage(river: RiverLaw) -> Floats:
    """A river that gains more easily than it loses is a river and a drain at its stage."""
    extra = river.conductance - river.infiltration_conductance
    if (extra < -1e-9 * river.conductance).any():
        raise InputError(
            "MODFLOW 6 cannot express an infiltration_resistance below the resistance. "
            "Remove it, or make it the larger."
        )
    return np.where(extra > 1e-9 * river.conductance, extra, 0)
