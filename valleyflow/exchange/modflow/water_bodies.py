"""Lakes as LAK packages of MODFLOW 6, and multi-aquifer wells as MAW packages."""

from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from valleyflow.boundaries.lakes.balance import LakeBalance
from valleyflow.boundaries.lakes.lake import weir_coefficient
from valleyflow.boundaries.well_balance import WellBalance
from valleyflow.common.arrays import Floats, Integers, group_positions, sum_by, unique_rows
from valleyflow.common.errors import InputError, Problem, Stage
from valleyflow.exchange.modflow.files import write_blocks
from valleyflow.exchange.modflow.grid import Grid
from valleyflow.exchange.modflow.starting_heads import Start
from valleyflow.fem.tracing import Traced
from valleyflow.simulation.model import Model

# In metres: the height above a lake's highest bed to which its table goes, and the least change
# in its bed that needs a warning.
_HEADROOM = 1000.0
_NOTICEABLE = 0.1
_TABLE_ROWS = 200
# In metres: the depth within which a patch of bed gets wet. With less, MODFLOW's stages can swing
# for ever in a lake that is nearly dry.
_WETTING = 0.2


class BodyPackage(ABC):
    """The package of one boundary. `period_blocks` has the lines of each step that changes it."""

    def __init__(self, model: Model, grid: Grid, name: str, start: Stage[Start]) -> None:
        self.model = model
        self.grid = grid
        self.name = name
        self.start = start
        self.period_blocks: dict[int, list[str]] = {}
        self._last: dict[str, list[str]] = {}

    @abstractmethod
    def write(self, folder: Path, period_of_step: dict[int, int]) -> str:
        """Write the package's file, and return its line in the name file."""

    def _note(self, step: int, settings: dict[str, list[str]]) -> None:
        """Keep the `settings`, each with a value for every body, where they have changed."""
        lines = [
            f"{number + 1} {key} {value}"
            for key, values in settings.items()
            for number, value in enumerate(values)
            if key not in self._last or value != self._last[key][number]
        ]
        self._last = settings
        if lines:
            self.period_blocks[step] = lines

    def _write(
        self,
        path: Path,
        blocks: dict[str, list[str]],
        period_of_step: dict[int, int],
        component: str,
    ) -> str:
        periods = {f"PERIOD {period_of_step[n]}": lines for n, lines in self.period_blocks.items()}
        write_blocks(path, blocks | periods, f"Budget component: {component}")
        return f"{path.suffix[1:].upper()}6 {path.name} {self.name}"

    def _connections(self, body: Integers, cells: Integers, rest: list[str]) -> list[str]:
        """Return a line for each connection, numbered within its body."""
        order = np.argsort(body, kind="stable")
        _, number = group_positions(np.bincount(body))
        node, layer = np.divmod(cells, len(self.model.layers))
        return [
            f"{body[k] + 1} {n + 1} {layer[k] + 1} {node[k] + 1} {rest[k]}"
            for k, n in zip(order, number, strict=True)
        ]


def _text(values: Floats) -> list[str]:
    return list(map(str, values.tolist()))


class LakePackage(BodyPackage):
    """Each patch of bed is a thin horizontal connection, at any level within its cell."""

    _first: LakeBalance | None = None

    def add_step(self, step: int, lakes: LakeBalance) -> None:
        """Note what changes in a step. Rain is written as runoff, since it falls on dry bed too."""
        wetting = _WETTING / self.model.files.units().metres
        lakes = replace(lakes, beds=lakes.beds._replace(wetting=wetting))
        first = self._first = self._first or lakes
        if not np.allclose(first.conductance, lakes.conductance):
            message = "MODFLOW 6 cannot express a lake bed that changes. Give it no series."
            raise InputError(Problem(message, f"boundary.{lakes.component}.resistance"))
        self.grid.heighten(lakes.cells[lakes.beds.site], lakes.beds.bed + wetting)
        rates = lakes.rates
        crest, width = self._weirs(lakes)
        settings = {
            "INFLOW": rates["inflow"],
            "RUNOFF": rates["precipitation"] * lakes.beds.whole_area(),
            "EVAPORATION": rates["evaporation"],
            "WITHDRAWAL": rates["withdrawal"],
            "INVERT": crest,
            "WIDTH": width,
        }
        self._note(step, {key: _text(values) for key, values in settings.items()})

    def write(self, folder: Path, period_of_step: dict[int, int]) -> str:
        """Write the package's file and its tables, and return its line in the name file."""
        start = self.start()
        lakes = self._first
        assert lakes is not None
        beds = lakes.beds
        units = self.model.files.units()
        numbers = range(1, len(beds.names) + 1)
        stage = (
            lakes.stage_in(start.state) if self.model.schedule or start.is_solved else beds.lowest
        )
        sizes = np.bincount(beds.lake)
        blocks = {
            "OPTIONS": [
                f"TIME_CONVERSION {units.seconds}",
                f"LENGTH_CONVERSION {1 / units.metres}",
                f"STAGE FILEOUT {self.name}.stages",
            ],
            "DIMENSIONS": [f"{key} {len(numbers)}" for key in ("NLAKES", "NOUTLETS", "NTABLES")],
            "PACKAGEDATA": [
                f"{n} {max(stage[n - 1], beds.lowest[n - 1])} {sizes[n - 1]}" for n in numbers
            ],
            "CONNECTIONDATA": self._beds(lakes),
            "TABLES": [
                f"{n} TAB6 FILEIN {self._write_table(folder, lakes, n - 1)}" for n in numbers
            ],
            "OUTLETS": [f"{n} {n} 0 WEIR {beds.lowest[n - 1]} 0.0 0.0 0.0" for n in numbers],
        }
        return self._write(folder / f"{self.name}.lak", blocks, period_of_step, lakes.component)

    def _beds(self, lakes: LakeBalance) -> list[str]:
        beds = lakes.beds
        grid = self.grid
        no_cell = np.zeros(len(self.model.layers), bool)
        cells, bed = grid.move_to_level(lakes.component, lakes.cells[beds.site], beds.bed, no_cell)
        upper = np.minimum(bed + beds.wetting, grid.top.ravel()[cells])
        lower = np.maximum(upper - beds.wetting, grid.bottom.ravel()[cells])
        if (bed - upper > _NOTICEABLE / self.model.files.units().metres).any():
            self.model.files.warn(
                f"boundary.{lakes.component}: its bed lies above its cell in places, which MODFLOW "
                "6 refuses. There it leaks as if it lay at the cell's top."
            )
        columns = lakes.conductance / beds.area, lower, upper, beds.area / (upper - lower)
        rest = [f"HORIZONTAL {a} {b} {c} 1e-9 {d}" for a, b, c, d in zip(*columns, strict=True)]
        return self._connections(beds.lake, cells, rest)

    def _write_table(self, folder: Path, lakes: LakeBalance, lake: int) -> str:
        """Write a lake's volume and area against its stage, and return the file's name."""
        beds = lakes.beds
        own = beds.lake == lake
        levels = np.quantile(beds.bed[own], np.linspace(0, 1, _TABLE_ROWS), method="nearest")
        highest = levels[-1] + _HEADROOM / self.model.files.units().metres
        stages = np.unique(np.r_[levels, levels + beds.wetting, highest].round(9))
        depth = stages[:, None] - beds.bed[own]
        volume = np.maximum(depth - beds.wetting / 2, np.maximum(depth, 0) / 2) @ beds.area[own]
        # MODFLOW refuses an area that falls, even by rounding.
        area = np.maximum.accumulate(np.clip(depth / beds.wetting, 0, 1) @ beds.area[own])
        rows = [" ".join(_text(row)) for row in np.column_stack([stages, volume, area])]
        name = f"{self.name}_{lake + 1}.tab"
        write_blocks(folder / name, {"DIMENSIONS": [f"NROW {len(rows)}", "NCOL 3"], "TABLE": rows})
        return name

    def _weirs(self, lakes: LakeBalance) -> tuple[Floats, Floats]:
        """Return each lake's crest and width. A rating is matched at its last change of slope."""
        units = self.model.files.units()
        coefficient = weir_coefficient(units)
        outlets = lakes.outlets
        if outlets.power != 1:
            return outlets.level, outlets.factor / coefficient
        self.model.files.warn(
            "MODFLOW 6 has no rating tables for lakes, so each became a weir of about its flow."
        )
        crest, last = np.full((2, len(lakes.beds.names)), [[np.inf], [-np.inf]])
        np.minimum.at(crest, outlets.lake, np.where(outlets.factor > 0, outlets.level, np.inf))
        np.maximum.at(last, outlets.lake, outlets.level)
        crest = np.where(np.isfinite(crest), crest, lakes.beds.lowest)
        depth = np.where(last > crest, last - crest, 1 / units.metres)
        return crest, outlets.flow(Traced(crest + depth)).value / (coefficient * depth**1.5)


class WellPackage(BodyPackage):
    """Each well is connected to the cells of the three nodes round it, in each of its layers."""

    _first: WellBalance | None = None

    def add_step(self, step: int, wells: WellBalance) -> None:
        """Note the rates that change in a step. For injection, the pump's level is a ceiling."""
        self._first = self._first or wells
        limit = np.where(wells.pumping < 0, 1e6, wells.pump_level)
        scaling = [f"{level} {wells.easing}" for level in limit]
        self._note(step, {"RATE": _text(0.0 - wells.pumping), "RATE_SCALING": scaling})

    def write(self, folder: Path, period_of_step: dict[int, int]) -> str:
        """Write the package's file, and return its line in the name file."""
        start = self.start()
        wells = self._first
        assert wells is not None
        link, weight, *_ = wells.shares
        head = start.head.ravel()[wells.cells]
        outside = Traced(sum_by(link, weight * head, len(wells.screens.well)))
        conductance = wells.screens.conductance(outside).value[link] * weight
        is_open = conductance > 0
        # MODFLOW allows a well only one connection to each cell.
        (well, cells), _, group = unique_rows(
            wells.screens.well[link][is_open], wells.cells[is_open]
        )
        conductance = sum_by(group, conductance[is_open], 0)
        weighted = conductance * start.head.ravel()[cells]
        level = sum_by(well, weighted, 0) / sum_by(well, conductance, 0)
        # No level is known below which a well in confined layers could not fall.
        bottom = min(self.grid.bottom.min(), head.min(), wells.pump_level.min())
        rest = [f"0.0 0.0 {each} 0.0" for each in conductance]
        sizes = np.bincount(well)
        blocks = {
            "OPTIONS": ["NO_WELL_STORAGE", f"HEAD FILEOUT {self.name}.levels"],
            "DIMENSIONS": [f"NMAWWELLS {len(sizes)}"],
            "PACKAGEDATA": [
                f"{n + 1} 0.1 {bottom} {level[n]} SPECIFIED {size}" for n, size in enumerate(sizes)
            ],
            "CONNECTIONDATA": self._connections(well, cells, rest),
        }
        return self._write(folder / f"{self.name}.maw", blocks, period_of_step, wells.component)
