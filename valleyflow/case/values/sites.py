"""Sites: the places at which values are wanted."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import shapely

from valleyflow.case.values.fields import Field
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError
from valleyflow.readers.features import Features


class Value(Protocol):
    """A physical value that has been read, and can be worked out anywhere."""

    def at(self, sites: "Sites") -> Field: ...

    def zones(self) -> list[Features]:
        """The polygons at whose outlines the value jumps."""


@dataclass(eq=False)
class Sites:
    """Points in the case's frame. Each may stand for a piece of a feature.

    Smooth values are taken at `points`. Zones are looked up at `probes`, which lie inside the
    piece, because the node that stands for it may lie across a zone's outline.
    """

    points: Floats
    features: Features | None = None
    feature: Integers | None = None
    probes: Floats | None = None
    _known: dict[Value, Field] = field(default_factory=dict)

    @classmethod
    def of(cls, features: Features, geometry: Objects | None = None) -> "Sites":
        """One site inside each feature."""
        inside = shapely.point_on_surface(features.geometry if geometry is None else geometry)
        return cls(shapely.get_coordinates(inside), features, np.arange(len(features)))

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Integers) -> "Sites":
        feature = None if self.feature is None else self.feature[rows]
        probes = None if self.probes is None else self.probes[rows]
        return Sites(self.points[rows], self.features, feature, probes)

    def sample(self, value: Value) -> Field:
        if value not in self._known:
            self._known[value] = value.at(self)
        return self._known[value]

    def forget(self) -> None:
        """Free the values that were kept in case another formula named them."""
        self._known.clear()

    def owners(self, column: str) -> tuple[Features, Integers]:
        """The features in hand and the one to which each site belongs, for reading a column."""
        if self.features is None or self.feature is None:
            raise InputError(
                f"there is no feature here that could have an attribute '{column}'. "
                'Take it from a map instead: { file = "...", column = "..." }.'
            )
        return self.features, self.feature

    def describe(self, site: int) -> str:
        x, y = self.points[site]
        where = f"x = {x:.1f}, y = {y:.1f}"
        if self.features is None or self.feature is None or not self.features.table.name:
            return where
        return f"{where} ({self.features.names[self.feature[site]]} of {self.features.table.name})"
