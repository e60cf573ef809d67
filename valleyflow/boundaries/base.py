"""What every type of boundary provides, and what any becomes once it is laid on the mesh."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import shapely

from valleyflow.aquifer.layers import Layers
from valleyflow.case.schema import BoundaryKeys
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Field, Rule, Static
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, under_key
from valleyflow.common.units import LENGTH
from valleyflow.fem.terms import CellTerm
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import KINDS, LINE

ELEVATION = Rule(LENGTH)
Rules = dict[str, Rule]
Fields = dict[str, Field]
Means = Mapping[str, Floats]


class Extent(NamedTuple):
    """How much of a boundary acts at each site of one layer, during the `span` of the run.

    `measure` is the site's count, length or area, less what other boundaries cover and times the
    layer's share. `feature_measure` is that of the site's whole feature.
    """

    measure: Field
    feature_measure: Floats
    span: Span


class BoundaryType(BoundaryKeys):
    """One [[boundary]] entry. A subclass declares its keys as pydantic fields, with a `type`.

    The values named by `rules` are read at each site of the boundary. `prepare` combines them, and
    the means of its results over a time step go to `terms`.
    """

    # The flow is given, so it is divided between the layers rather than repeated in each.
    is_given: ClassVar[bool] = False
    # The flow is pumped from within the layers, and does not pass through the land surface.
    is_well: ClassVar[bool] = False
    # It has a stage, and gets a budget for each reach.
    is_surface_water: ClassVar[bool] = False
    # It acts on whole nodes, so a node is either left to it or excluded.
    holds_nodes: ClassVar[bool] = False

    values_at: Literal["features", "nodes"] = "features"

    @abstractmethod
    def rules(self, dimension: int) -> Rules:
        """Return the unit and range of each value to read, for features of a dimension."""

    @abstractmethod
    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Return the fields whose means make the terms. Form products here, before the means."""

    def terms(self, cells: Integers, mean: Means) -> list[CellTerm]:
        """Return one layer's terms for one step, from the means of the prepared fields.

        A type needs either this, or a `completed` boundary that makes the terms by itself.
        """
        raise NotImplementedError

    @property
    def acts_within_layers(self) -> bool:
        """Whether its flow enters the layers themselves, and does not pass the land surface."""
        return self.is_well

    @property
    def is_in_every_layer(self) -> bool:
        """Whether the key `layers` defaults to all of them, and not to the first."""
        return False

    def completed(self, boundary: "Boundary", layers: Layers) -> "Boundary":
        """Return the boundary on the mesh, for a type whose terms need more than its fields."""
        return boundary

    def wet(self, values: Fields) -> Field:
        """Return 1 where and while the boundary has water, for the boundaries that exclude it."""
        return Static(1)

    def resolved(self, values: CaseValues, basin: Basin) -> "BoundaryType":
        """Return the boundary to lay on the mesh, for a type that is worked out into another."""
        return self

    def adjust(self, placement: Placement, basin: Basin) -> Placement:
        """Return the sites at which the boundary acts."""
        return placement

    def on_features(self, placement: Placement) -> Placement:
        """Return the sites of points or lines, moved from their nodes to where values are taken."""
        return placement.on_courses()

    def gives(self, key: str) -> bool:
        """Return whether the entry has a value for a key."""
        return getattr(self, key) is not None

    def width_rules(self, dimension: int, needed: bool) -> Rules:
        """Return the rule for the key `width`, which only lines may have."""
        if self.gives("width") and dimension != LINE:
            raise InputError(f"has a width, but {KINDS[dimension]} take none. Remove it.")
        if dimension == LINE and (needed or self.gives("width")):
            return {"width": Rule(LENGTH, at_least=0)}
        return {}


@dataclass(frozen=True)
class LayerPart:
    """A boundary's part in one `layer`: the cell and the weight of each site, and its fields.

    Where that layer is absent, the cell is in the nearest one that is not.
    """

    layer: int
    cells: Integers
    weight: Floats
    fields: Fields


@dataclass(frozen=True)
class Boundary:
    """One [[boundary]] `entry` on the mesh, with a part in each layer where it acts."""

    entry: BoundaryType
    placement: Placement
    parts: list[LayerPart]

    @property
    def name(self) -> str:
        """Its name in every budget."""
        return self.entry.name

    def terms(self, start: float, end: float) -> list[CellTerm]:
        """Return the terms for the mean stresses between two instants. Each site is one entry."""
        terms = []
        for part in self.parts:
            mean = {key: field.mean(start, end) for key, field in part.fields.items()}
            terms += self.entry.terms(part.cells, mean)
        for term in terms:
            term.component = self.name
            term.footprint = self.placement
        return terms


def refuse_overlaps(boundary: Boundary) -> None:
    """Raise an InputError if the polygons overlap, for a type that would then count them twice."""
    pieces = boundary.placement.pieces
    if len(pieces) < 2:
        return
    twice = 1 - shapely.union_all(pieces).area / shapely.area(pieces).sum()
    if twice > 0.005:
        raise InputError(
            f"its polygons overlap, so that {twice:.0%} of their area would count twice. Remove "
            "the overlaps."
        )


def fixed_values(boundary: Boundary, part: LayerPart, keys: Iterable[str]) -> dict[str, Floats]:
    """Return those of some fields that a part has, at each site. They must not change in time."""
    fields = {key: part.fields[key] for key in keys if key in part.fields}
    for key, field in fields.items():
        with under_key(f"boundary.{boundary.name}.{key}"):
            if not isinstance(field, Static):
                raise InputError("cannot change in time. Give it no series or monthly values.")
    return {key: np.broadcast_to(each.mean(0, 1), len(part.cells)) for key, each in fields.items()}
