"""Stages, beds and other given levels that lie outside the aquifer."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.boundaries.lakes.balance import LakeBalance
from valleyflow.boundaries.transfers import LAKES, ROUTED
from valleyflow.common.arrays import Floats, Integers
from valleyflow.postproc.plausibility.heads import FAR, Excess
from valleyflow.postproc.recorder import Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import SolvedStep

# The attributes under which a term may have a level. The first that it has is checked.
_LEVELS = ("stage", "head", "elevation", "surface", "bed")
# In metres. A stream may have cut some way into the bedrock under a thin aquifer.
_DEEP_CUT = 15.0
# In metres. A reservoir may stand well above the ground that it has flooded.
_DEEP_WATER = 50.0
# In metres. A pond may stand this far above the ground within its banks.
_HIGH_BANK = 10.0
# In metres: no dry land lies lower than this.
_LOWEST_LAND = -450.0
_MARKS = np.array([99.0, 999, 999.9, 9998, 9999, 99999, 999999, 32767, 32768])


class LevelCheck(Recorder):
    """Compares each boundary's level with the base of the aquifer, and stages with the ground."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._metre = 1 / model.files.units().metres
        self._below: dict[tuple[str, str], Excess] = defaultdict(Excess)
        self._above: dict[tuple[str, str], Excess] = defaultdict(Excess)
        self._overfull: dict[str, Excess] = defaultdict(Excess)
        self._last: dict[int, Floats] = {}

    def add(self, step: SolvedStep) -> None:
        """Keep each boundary's worst level so far, wherever it acts."""
        for index, term in enumerate(step.stresses.terms):
            if isinstance(term, LakeBalance):
                self._compare_lakes(term, step)
            key = next((key for key in _LEVELS if hasattr(term, key)), None)
            # A level that never changes is the same array in every step.
            if key is None or getattr(term, key) is self._last.get(index):
                continue
            self._last[index] = level = getattr(term, key)
            acts = (getattr(term, "conductance", 1) > 0) & np.isfinite(level)
            acts, level = np.broadcast_arrays(acts, level, term.cells)[:2]
            self._compare(term.component, key, term.cells[acts], level[acts], step.span[0])
        if streams := step.stresses.streams:
            stage = streams.values.bed + step.solution.details[ROUTED].depth
            ends = np.cumsum([len(bed.cells) for bed in streams.beds])
            for bed, part in zip(
                streams.beds, np.split(stage[streams.reaches], ends), strict=False
            ):
                self._compare(bed.component, "stage", bed.cells, part, step.span[0], False)

    def conclude(self) -> dict[str, Any]:
        """Warn of each boundary whose level is outside the aquifer, and of impossible ground."""
        surfaces = self.model.aquifer.surfaces
        layers = len(self.model.layers)
        for (name, key), excess in self._below.items():
            if excess.amount > (_DEEP_CUT if key in ("stage", "bed") else FAR) * self._metre:
                level = surfaces[excess.cell // layers, -1] - excess.amount
                self._warn(
                    f"boundary.{name}: its {key}", level, "below the base of the aquifer", excess
                )
        for (name, key), excess in self._above.items():
            if excess.amount > _DEEP_WATER * self._metre:
                level = surfaces[excess.cell // layers, 0] + excess.amount
                self._warn(f"boundary.{name}: its {key}", level, "above the land surface", excess)
        for name, excess in self._overfull.items():
            if excess.amount > _HIGH_BANK * self._metre:
                self.model.files.warn(
                    f"boundary.{name}: a lake stands {excess.amount:,.0f} "
                    f"{self.model.files.units().length} above the highest ground in it "
                    f"{excess.describe(self.model)}. Check its inflows, its outlet and its outline."
                )
        lowest = int(np.argmin(surfaces[:, 0]))
        if surfaces[lowest, 0] < _LOWEST_LAND * self._metre < surfaces[:, 0].max():
            excess = Excess(-surfaces[lowest, 0], lowest * layers)
            self._warn("aquifer.top: the ground", surfaces[lowest, 0], "below the datum", excess)
        return {}

    def _compare_lakes(self, lakes: LakeBalance, step: SolvedStep) -> None:
        beds = lakes.beds
        cells = lakes.cells[beds.site]
        stage = step.solution.details[lakes.component, LAKES].stage[beds.lake]
        self._compare(lakes.component, "bed", cells, beds.bed, step.span[0])
        # The ground under a lake may be its floor, so the stage is compared with the highest.
        ground = self.model.aquifer.surfaces[cells // len(self.model.layers), 0]
        above_bank = stage - pd.Series(ground).groupby(beds.lake).transform("max").to_numpy()
        worst = self._overfull[lakes.component]
        self._overfull[lakes.component] = worst.worst_of(above_bank, cells, step.span[0], 0)

    def _compare(
        self, name: str, key: str, cells: Integers, level: Floats, time: float, below: bool = True
    ) -> None:
        node = cells // len(self.model.layers)
        surfaces = self.model.aquifer.surfaces
        if below:
            depth = surfaces[node, -1] - level
            self._below[name, key] = self._below[name, key].worst_of(depth, cells, time, 0)
        if key == "stage":
            height = level - surfaces[node, 0]
            self._above[name, key] = self._above[name, key].worst_of(height, cells, time, 0)

    def _warn(self, subject: str, level: float, relation: str, excess: Excess) -> None:
        units = self.model.files.units()
        cause = (
            "Give an elevation on the datum of aquifer.top, not a depth or a gauge height, and "
            "check its unit."
        )
        # A mark may have been converted from metres, feet or centimetres.
        as_given = abs(level) * units.metres / np.array([[units.metres], [1], [0.3048], [0.01]])
        if np.isclose(as_given, _MARKS, rtol=1e-4).any():
            cause = "That looks like a mark for missing data. Leave such values blank."
        self.model.files.warn(
            f"{subject} of {level:,.6g} {units.length} is {excess.amount:,.0f} {units.length} "
            f"{relation} {excess.describe(self.model)}. {cause}"
        )
