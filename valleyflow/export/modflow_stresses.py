"""The terms of each step as MODFLOW 6 packages."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from valleyflow.arrays import Floats, sum_by
from valleyflow.boundaries import laws
from valleyflow.case.features import POLYGON
from valleyflow.errors import InputError, under_key
from valleyflow.export.modflow_files import array_bytes, list_records, write_binary, write_blocks
from valleyflow.model.boundary_types import Well
from valleyflow.model.build import Model
from valleyflow.postproc.ledger import PUMPING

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
        sizes = [f"MAXBOUND {self.longest}", *["NSEG 1"] * (self.kind == "evt")]
        head = {"OPTIONS": options, "DIMENSIONS": sizes}
        if self.layer:
            head = {"OPTIONS": ["READASARRAYS", *options]}
        periods = {f"PERIOD {period_of[step]}": lines for step, lines in self.changes.items()}
        file = f"{self.name}.{self.kind}{'a' * bool(self.layer)}"
        write_blocks(folder / file, head | periods, f"Budget component: {self.component}")
        return f"{self.kind.upper()}6 {file} {self.name}"


class Stresses:
    """Writes the stresses step by step. What acts on an area is scaled to the cells' areas."""

    def __init__(self, model: Model, cell_areas: Floats, folder: Path) -> None:
        self.model, self.areas, self.folder = model, cell_areas, folder
        self.layers = model.aquifer.network.shape[1]
        self.stretch = cell_areas / (model.meshed.mesh.lump() * model.files.scale() ** 2)
        self.packages: dict[tuple[str, str, int], Package] = {}
        self._not_areal = {b.name for b in model.boundaries if b.placement.dimension != POLYGON}
        self._wells = {PUMPING} | {b.name for b in model.boundaries if isinstance(b.kind, Well)}

    def add_step(self, step: int, start: float, end: float) -> None:
        found: dict[tuple[str, str, int], list[np.ndarray]] = {}
        for component, terms in self.model.stresses(start, end).terms.items():
            for term in terms:
                with under_key(f"boundary.{component}"):
                    for kind, layer, data in self._translate(component, term):
                        found.setdefault((component, kind, layer), []).append(data)
        found = {key: parts for key, parts in found.items() if any(map(len, parts))}
        for key in found:
            if key not in self.packages:
                self.packages[key] = Package(self._name(*key), *key)
        for key, package in self.packages.items():
            package.update(self.folder, step, np.concatenate(found[key]) if key in found else None)

    def _translate(self, component: str, term: laws.Term) -> Iterator[tuple[str, int, np.ndarray]]:
        node, areal = term.cells // self.layers, component not in self._not_areal
        areal &= not (self.model.root_zone and term.cells is self.model.root_zone.wells.cells)
        stretch = self.stretch[node] if areal else np.ones(len(node))

        def rows(kind: str, acting: Floats, *columns: Floats) -> tuple[str, int, np.ndarray]:
            return kind, 0, list_records(term.cells, self.layers, *columns)[acting != 0]

        match term:
            case laws.Flux(flow=flow) if areal and component not in self._wells:
                rate = sum_by(node, _same_totals(flow, stretch), len(self.areas)) / self.areas
                yield "rch", int(term.cells[0] % self.layers) + 1, rate
            case laws.Flux(flow=flow):
                yield rows("wel", flow, _same_totals(flow, stretch))
            case laws.FixedHead(head=head):
                yield rows("chd", stretch, head)
            case laws.GeneralHead(conductance=conductance, head=head):
                yield rows("ghb", conductance, head, conductance * stretch)
            case laws.Drain(conductance=conductance, elevation=elevation):
                yield rows("drn", conductance, elevation, conductance * stretch)
            case laws.Evapotranspiration(conductance=conductance, extinction_depth=depth):
                rate = conductance * stretch * depth / self.areas[node]
                yield rows("evt", conductance, term.surface, rate, depth)
            case laws.River(stage=stage, bed=bed):
                losing, extra = (
                    term.infiltration_conductance * stretch,
                    _easier_drainage(term) * stretch,
                )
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
        }
        suffixes = ["", f"_{layer or kind}", *(f"_{kind}{n}" for n in range(2, len(taken) + 3))]
        names = (stem[: _LONGEST_NAME - len(suffix)] + suffix for suffix in suffixes)
        return next(name for name in names if name not in taken)


def _same_totals(flow: Floats, stretch: Floats) -> Floats:
    """Stretched flows, scaled back so that inflow and outflow each keep their total."""
    side = (flow > 0).astype(np.intp)
    before, after = sum_by(side, flow, 2), sum_by(side, flow * stretch, 2)
    return flow * stretch * np.divide(before, after, out=np.ones(2), where=after != 0)[side]


def _easier_drainage(river: laws.River) -> Floats:
    """A river that gains more easily than it loses is a river and a drain at its stage."""
    extra = river.conductance - river.infiltration_conductance
    if (extra < -1e-9 * river.conductance).any():
        raise InputError(
            "MODFLOW 6 cannot express an infiltration_resistance below the resistance. "
            "Remove it, or make it the larger."
        )
    return np.where(extra > 1e-9 * river.conductance, extra, 0)
