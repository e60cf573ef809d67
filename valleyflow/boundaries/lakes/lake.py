"""type = "lake": the keys of lakes, ponds and recharge basins, and their beds on the mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import shapely

from valleyflow.aquifer.initial_heads import starts_steady
from valleyflow.aquifer.layers import Layers
from valleyflow.boundaries.base import (
    ELEVATION,
    Boundary,
    Extent,
    Fields,
    Means,
    Rules,
    fixed_values,
    refuse_overlaps,
)
from valleyflow.boundaries.lakes.balance import LakeBalance, LakeBeds, Outlets
from valleyflow.boundaries.lakes.tables import beds_from_table, outlets_from_table
from valleyflow.boundaries.leaky import LeakyBoundary, conductance_of
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import Label
from valleyflow.case.keys.section import AnyFile, AnyValue
from valleyflow.case.values import Rule
from valleyflow.case.values.columns import indices_of
from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.calendar import STEADY_SPAN, Span
from valleyflow.common.errors import InputError, quoted_list, under_key
from valleyflow.common.planar import regroup, simple_parts
from valleyflow.common.units import FLOW, LENGTH, VELOCITY, Units
from valleyflow.fem.terms import CellTerm
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import POLYGON
from valleyflow.readers.tables import Table

DRY = "dry"
# In metres and seconds: the flow over a sharp-crested weir is this times width x depth^1.5.
_WEIR_COEFFICIENT = 2 / 3 * 0.61 * np.sqrt(2 * 9.80665)
# In metres: a patch of bed goes from dry to wet within this depth.
_WETTING = 1e-3
_RATES = {
    "inflow": Rule(FLOW, at_least=0),
    "withdrawal": Rule(FLOW, at_least=0),
    "precipitation": Rule(VELOCITY, at_least=0),
    "evaporation": Rule(VELOCITY, at_least=0),
}
_TOTALS = {"inflow", "withdrawal", "outlet_width"}
_WEIR = {
    "outlet_level": Rule(LENGTH, may_be_blank=True),
    "outlet_width": Rule(LENGTH, at_least=0, may_be_blank=True),
}


def weir_coefficient(units: Units) -> float:
    """Return the flow over a weir for each unit of width x depth^1.5, in a case's units."""
    return _WEIR_COEFFICIENT * units.seconds / np.sqrt(units.metres)


@dataclass(frozen=True)
class PlacedLakes(Boundary):
    """Lakes on the mesh, with the `lake` of each site. Any `rating` gives their outlets.

    `weir_coefficient` is in the case's units.
    """

    lake: Integers
    beds: LakeBeds
    rating: Outlets | None
    weir_coefficient: float

    @cached_property
    def polygons(self) -> Objects:
        """The outline of each lake, as far as it lies in the domain."""
        lake_of_piece = np.full(len(self.placement.pieces), -1)
        lake_of_piece[self.placement.piece] = self.lake
        parts, piece = simple_parts(self.placement.pieces, POLYGON)
        order = np.argsort(lake_of_piece[piece])[np.sum(lake_of_piece[piece] < 0) :]
        return regroup(parts[order], lake_of_piece[piece[order]], len(self.beds.names), POLYGON)

    def terms(self, start: float, end: float) -> list[CellTerm]:
        """Return the balance of all the lakes."""
        (part,) = self.parts
        mean = {key: field.mean(start, end) for key, field in part.fields.items()}
        by_lake = {key: self.by_lake(values) for key, values in mean.items()}
        leakance = np.broadcast_to(mean["leakance"], len(self.lake))[self.beds.site]
        is_dry = getattr(self.entry, "initial_stage", None) == DRY
        initial_stage = self.beds.lowest if is_dry else by_lake.get("initial_stage")
        balance = LakeBalance(
            part.cells,
            self.beds,
            leakance * self.beds.area,
            by_lake,
            self.rating or self._weirs(by_lake),
            None if (start, end) == STEADY_SPAN else initial_stage,
            component=self.name,
            footprint=self.placement,
        )
        return [balance]

    def by_lake(self, at_sites: Floats) -> Floats:
        """Return the mean of some values over each lake."""
        area = self.placement.measure
        return sum_by(self.lake, area * at_sites, 0) / sum_by(self.lake, area, 0)

    def _weirs(self, by_lake: Means) -> Outlets:
        """A blank crest is no outlet, and one below the bed lets water out from the bed up."""
        lowest = self.beds.lowest
        level = by_lake.get("outlet_level", np.nan * lowest)
        crest = np.fmax(level, lowest)
        width = np.where(np.isnan(level), 0, by_lake.get("outlet_width", 0))
        return Outlets(np.arange(len(lowest)), crest, self.weir_coefficient * width, 1.5)


class Lake(LeakyBoundary):
    """Polygons of open water with its own stage. Those of one name are one lake."""

    type: Literal["lake"]
    bed: AnyValue = "top"
    stage_area: AnyFile = None
    initial_stage: AnyValue = None
    inflow: AnyValue = 0
    withdrawal: AnyValue = 0
    precipitation: AnyValue = 0
    evaporation: AnyValue = 0
    outlet_level: AnyValue = None
    outlet_width: AnyValue = None
    outlet_rating: AnyFile = None
    to: Label | None = None

    def rules(self, dimension: int) -> Rules:
        """Read the bed, the rates, and any weir and initial stage."""
        if dimension != POLYGON or self.geometry is None:
            raise InputError("needs a geometry of polygons, round the lakes when they are full.")
        if self.exclude:
            raise InputError("cannot exclude other boundaries. Let those exclude the lake.")
        has_weir = any(map(self.gives, _WEIR))
        if has_weir and self.gives("outlet_rating"):
            raise InputError("has both a weir and an outlet_rating. Keep one.")
        if self.gives("to") and not (has_weir or self.gives("outlet_rating")):
            raise InputError(
                "has a `to`, but no outlet. Give outlet_level and outlet_width, or outlet_rating."
            )
        rules = super().rules(dimension) | _RATES | {"bed": ELEVATION}
        if self.initial_stage not in (None, DRY):
            rules["initial_stage"] = ELEVATION
        return rules | (_WEIR if has_weir else {})

    def adjust(self, placement: Placement, basin: Basin) -> Placement:
        """Take values within the lake, since a node outside it may be high on the bank."""
        return placement.on_features()

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Work out the conductance of each unit of area."""
        return values | {"leakance": conductance_of(values)}

    def completed(self, boundary: Boundary, layers: Layers) -> Boundary:
        """Work out the lakes' beds, and read their tables."""
        files = layers.files
        units = files.units()
        key = f"boundary.{self.name}"
        self._require_one_layer_and_a_start(boundary, layers)
        refuse_overlaps(boundary)
        placement = boundary.placement
        lake, names = pd.factorize(placement.features.names[placement.feature])
        if len(placement.features) == 1 and not placement.features.table.has("name"):
            names = np.array([self.name], object)
        self._require_one_value(boundary.parts[0].fields, lake, names, layers.values.span)
        bed = fixed_values(boundary, boundary.parts[0], ["bed", "initial_stage"])["bed"]
        lowest = pd.Series(bed).groupby(lake).min().to_numpy()
        site = np.arange(len(lake))
        beds = LakeBeds(names, lake, site, placement.measure, bed, _WETTING / units.metres, lowest)
        if self.gives("stage_area"):
            shores = shapely.boundary(placement.features.geometry)[placement.feature]
            inland = shapely.distance(shores, shapely.points(placement.sites.points))
            with under_key(f"{key}.stage_area"):
                beds = beds_from_table(
                    files, self._table("stage_area", files, placement, names), beds, inland, key
                )
        rating = None
        if self.gives("outlet_rating"):
            with under_key(f"{key}.outlet_rating"):
                rating = outlets_from_table(
                    files, self._table("outlet_rating", files, placement, names), names
                )
                if (rating.level < beds.lowest[rating.lake] - beds.wetting).any():
                    raise InputError("starts below the lake's bed. Give elevations, not depths.")
        lakes = PlacedLakes(
            self, placement, boundary.parts, lake, beds, rating, weir_coefficient(units)
        )
        self._check_levels(lakes, layers)
        return lakes

    def _check_levels(self, lakes: PlacedLakes, layers: Layers) -> None:
        fields = lakes.parts[0].fields
        names = lakes.beds.names
        mean = {key: lakes.by_lake(each.mean(*layers.values.span)) for key, each in fields.items()}
        for key in sorted({"initial_stage", "outlet_level"} & mean.keys()):
            if (is_low := mean[key] < lakes.beds.lowest - 10 * lakes.beds.wetting).any():
                layers.files.warn(
                    f"boundary.{self.name}.{key} is below the bed of {quoted_list(names[is_low])}, "
                    "and was raised to it. Check it, and the key bed, which defaults to the ground."
                )
        if self.gives("outlet_width"):
            lacks_width = np.isnan(mean["outlet_width"]) & ~np.isnan(mean["outlet_level"])
            if lacks_width.any():
                raise InputError(
                    f"{quoted_list(names[lacks_width])} has no outlet_width. Give one."
                )

    def _table(self, key: str, files: CaseFiles, placement: Placement, names: Objects) -> Table:
        """Read a table, and warn of rows that belong to no lake."""
        table = files.table(getattr(self, key))
        labels = table.labels("name") if table.has("name") else names
        if (is_unknown := indices_of(labels, [*names, *placement.features.names]) < 0).any():
            files.warn(
                f"boundary.{self.name}.{key}: the rows of {quoted_list(labels[is_unknown])} in "
                f"{table.name} belong to none of its lakes, and are not used."
            )
        return table

    def _require_one_value(
        self, fields: Fields, lake: Integers, names: Objects, span: Span
    ) -> None:
        """A total that differs between a lake's polygons could be meant for each, or for all."""
        _, first = np.unique(lake, return_index=True)
        for key in sorted(_TOTALS & fields.keys()):
            values = np.broadcast_to(fields[key].mean(*span), lake.shape)
            differs = ~np.isclose(values, values[first[lake]], atol=0, equal_nan=True)
            with under_key(f"boundary.{self.name}.{key}"):
                if differs.any():
                    raise InputError(
                        f"differs within the lake '{names[lake[differs.argmax()]]}'. Give each of "
                        "its polygons the value for the whole lake."
                    )

    def _require_one_layer_and_a_start(self, boundary: Boundary, layers: Layers) -> None:
        with under_key(f"boundary.{self.name}.layers"):
            if len(boundary.parts) > 1:
                raise InputError("a lake lies on one layer. List one.")
        time = layers.files.settings.time
        has_start = time is None or time.start_from or starts_steady(layers.files)
        with under_key(f"boundary.{self.name}.initial_stage"):
            if not (has_start or self.gives("initial_stage")):
                raise InputError(f'missing. Give the stage at the start, or "{DRY}".')
