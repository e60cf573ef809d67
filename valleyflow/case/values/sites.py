"""Sites, which are the places at which values are wanted, and the protocol of a value."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case.values.fields import Field
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError
from valleyflow.readers.features import Features


class Value(Protocol):
    """A physical value that has been read, and can be evaluated anywhere."""

    def at(self, sites: "Sites") -> Field:
        """Return the field of this value at some sites, in the case's units."""

    def zones(self) -> list[Features]:
        """Return the polygons at whose outlines the value jumps."""


class Grid(Protocol):
    """Rows and columns of cells."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""

    def cell_coordinates(self, points: Floats) -> Floats:
        """Return each point's row and column, shaped (n, 2). Cells' edges are whole numbers."""


class Fragments(NamedTuple):
    """Bits of ground that each lie in one cell of a grid.

    Each has its centre among the `points`, and belongs to the same piece of a feature as its
    `site`. `weights` is the length or area that it gives each site, shaped (sites, fragments).
    """

    points: Floats
    site: Integers
    weights: sparse.sparray


class Ground(Protocol):
    """The lengths or areas for which some sites stand."""

    def widest(self) -> tuple[Floats, float]:
        """Return a point in the widest element or parcel, and its width."""

    def fragments(self, grid: Grid) -> Iterator[Fragments]:
        """Yield the ground in batches, cut at the edges of the cells."""

    def take(self, rows: Integers) -> "Ground":
        """Return the ground of the sites with these indices."""


@dataclass(eq=False)
class Sites:
    """Points in the case's frame. Each may stand for a piece of a feature.

    `points` has shape (sites, 2). If the sites belong to `features`, then `feature` is the index
    of each site's own. Smooth values are taken at `points`. Zones are looked up at `probes`, if
    given, which lie inside the pieces: the node that stands for a piece may lie across a zone's
    outline. Rates on fine rasters are averaged over the `ground`, if given.

    The maps that `classes` or `by_cell` name are not interpolated here: the first because the
    formula in hand tests them, and the second because these sites are fragments of their cells.
    """

    points: Floats
    features: Features | None = None
    feature: Integers | None = None
    probes: Floats | None = None
    ground: Ground | None = None
    classes: frozenset[str] = frozenset()
    by_cell: frozenset[str] = frozenset()
    _known: dict[object, Field] = field(default_factory=dict, init=False)

    @classmethod
    def from_features(cls, features: Features, geometry: Objects | None = None) -> "Sites":
        """Return one site inside each feature, or inside the `geometry` given for each."""
        inside = shapely.point_on_surface(features.geometry if geometry is None else geometry)
        return cls(shapely.get_coordinates(inside), features, np.arange(len(features)))

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Integers) -> "Sites":
        """Return the sites with these indices."""
        feature = None if self.feature is None else self.feature[rows]
        probes = None if self.probes is None else self.probes[rows]
        ground = None if self.ground is None else self.ground.take(rows)
        return replace(
            self, points=self.points[rows], feature=feature, probes=probes, ground=ground
        )

    def with_classes(self, maps: frozenset[str]) -> "Sites":
        """Return the same sites, at which some more maps are read as classes."""
        return self if maps <= self.classes else replace(self, classes=self.classes | maps)

    def sample(self, value: Value) -> Field:
        """Return a value's field at these sites. It is cached, since formulas may name it again."""
        return self.remembered(value, lambda: value.at(self))

    def remembered(self, key: object, work_out: Callable[[], Field]) -> Field:
        """Return the field that is cached under a key, after working it out if need be."""
        if key not in self._known:
            self._known[key] = work_out()
        return self._known[key]

    def clear_cache(self) -> None:
        """Free the fields that `sample` has cached."""
        self._known.clear()

    def owning_features(self, column: str) -> tuple[Features, Integers]:
        """Return the features to which the sites belong, and the index of each site's own.

        `column` is the attribute that is wanted, which the message names if there are no features.
        """
        if self.features is None or self.feature is None:
            raise InputError(
                f"there is no feature here that could have an attribute '{column}'. "
                'Take it from a map instead: { file = "...", column = "..." }.'
            )
        return self.features, self.feature

    def describe(self, site: int) -> str:
        """Return a site's coordinates, and its feature if it has one, for use in a message."""
        x, y = self.points[site]
        where = f"x = {x:.1f}, y = {y:.1f}"
        if self.features is None or self.feature is None or not self.features.table.name:
            return where
        return f"{where} ({self.features.names[self.feature[site]]} of {self.features.table.name})"
