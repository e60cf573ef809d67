"""type = "interbeds": beds of clay within the layers, which compact as the heads fall."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.spatial import KDTree

from valleyflow.aquifer.layers import Layers
from valleyflow.boundaries.base import (
    ELEVATION,
    Boundary,
    BoundaryType,
    Extent,
    Fields,
    LayerPart,
    Means,
    Rules,
    fixed_values,
    refuse_overlaps,
)
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Rule
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.errors import InputError
from valleyflow.common.units import LENGTH, PER_LENGTH, VELOCITY
from valleyflow.fem.solution import (
    HEAD,
    LEVEL_SUFFIX,
    PLACE_SUFFIX,
    SUBSIDENCE,
    Role,
    Solution,
    State,
)
from valleyflow.fem.terms import CellTerm, Law
from valleyflow.readers.features import POLYGON

if TYPE_CHECKING:
    from valleyflow.aquifer.compaction import Clay

# Per metre: soft clays have a tenth of this.
_SOFTEST = 0.05
_RULES = {
    "thickness": Rule(LENGTH, at_least=0),
    "elastic_ss": Rule(PER_LENGTH, at_least=0),
    "inelastic_ss": Rule(PER_LENGTH, at_least=0),
}
_OPTIONAL = {
    "preconsolidation_head": ELEVATION,
    "preconsolidation_margin": Rule(LENGTH, at_least=0),
    "bed_thickness": Rule(LENGTH, above=0),
    "kv": Rule(VELOCITY, above=0),
    "initial_head": ELEVATION,
}


@dataclass(frozen=True)
class LayerClay:
    """The interbeds in one layer, with the `values` at their sites, and their `label` in the state.

    `extent` has the bottom and the top of a convertible layer at the sites. Each site has a
    `node`, and its x and y in `places`. `area` is that of every node of the mesh.
    """

    label: str
    values: Means
    clay: "Clay"
    slices: Floats
    extent: tuple[Floats, Floats] | None
    node: Integers
    places: Floats
    area: Floats
    warn: Callable[[str], None]

    def face_head(self, head: Floats) -> tuple[Floats, Floats | float]:
        """Return the mean head at the faces of the beds, and its slope by the aquifer's head.

        The beds are spread evenly through the layer. One that lies above the water table drains
        only to its own elevation, so that a further fall does not compact it.
        """
        if self.extent is None:
            return head, 1.0
        bottom, top = self.extent
        wet = np.clip((head - bottom) / (top - bottom), 0, 1)
        return np.maximum(head, top) - (top - bottom) * (1 - wet**2) / 2, wet

    def aquifer_head(self, at_faces: Floats) -> Floats:
        """Return the aquifer's head that gives a mean head at the faces of the beds."""
        if self.extent is None:
            return at_faces
        bottom, top = self.extent
        wet = np.sqrt(np.clip(1 - 2 * (top - at_faces) / (top - bottom), 0, 1))
        return np.where(at_faces < top, bottom + wet * (top - bottom), at_faces)

    def state_at(self, start: State, head: Floats) -> Floats:
        """Return the heads and preconsolidation heads in the clay, shaped (sites, 2, slices).

        Unless the `start` of the step has them, they follow from the aquifer's `head`. If it has
        them for other places, each site takes the nearest, relative to the head at the beds' faces.
        Clay that lies beyond those places starts afresh.
        """
        if self._entries[0] not in start:
            return self._initial_state(head)
        within, at_faces, places = (start[name] for name in self._entries)
        if within.shape[2] != len(self.slices):
            self.warn("their delay differs from that in time.start_from, so they start afresh.")
            return self._initial_state(head)
        if places is self.places or np.array_equal(places, self.places):
            return within
        distinct, first = np.unique(places, axis=0, return_index=True)
        tree = KDTree(distinct)
        distance, nearest = tree.query(self.places)
        is_new = distance > 1.5 * tree.query(distinct, 2)[0][nearest, 1]
        nearest = first[nearest]
        moved = within[nearest] + (self.face_head(head)[0] - at_faces[nearest])[:, None, None]
        if is_new.any():
            moved[is_new] = self._initial_state(head)[is_new]
        return moved

    def carried(self, within: Floats, head: Floats) -> State:
        """Return the entries of the state, for the heads `within` the clay and the aquifer's."""
        return dict(zip(self._entries, (within, self.face_head(head)[0], self.places), strict=True))

    @property
    def _entries(self) -> tuple[str, str, str]:
        label = self.label
        return label + LEVEL_SUFFIX, f"{label}|face{LEVEL_SUFFIX}", label + PLACE_SUFFIX

    def _initial_state(self, head: Floats) -> Floats:
        own = self.values.get("initial_head", head)
        lowest = own - self.values.get("preconsolidation_margin", 0)
        lowest = self.values.get("preconsolidation_head", lowest)
        if (lowest > own + 1e-6 * np.abs(own)).any():
            self.warn(
                "their preconsolidation_head is above their head at the start in places, where "
                "it was lowered to that head."
            )
        pairs = np.column_stack(
            [self.face_head(own)[0], self.face_head(np.minimum(lowest, own))[0]]
        )
        return np.repeat(pairs[:, :, None], len(self.slices), axis=2)


@dataclass(eq=False)
class CompactionLaw(Law):
    """Q is what the clay releases, as in `aquifer.compaction`. A steady state has none."""

    beds: LayerClay

    def begin(self, start: State, storage_rate: float) -> None:
        """Take note of the heads in the clay, and of the subsidence so far."""
        self._rate = storage_rate
        self._start = start
        if storage_rate:
            self._state = self.beds.state_at(start, start[HEAD][self.cells])

    def exchange(self, head: Floats) -> tuple[Floats, Floats]:
        """Return Q and -dQ/dh."""
        if not self._rate:
            return np.zeros(len(head)), np.zeros(len(head))
        return self._release(head, self._state[:0])

    def record(self, solution: Solution, rate: Floats) -> None:
        """Add the release as a flow from storage, and what it lowers the ground to the state."""
        solution.flows.append(self.flow(Role.STORAGE, rate))
        if not self._rate:
            return
        beds = self.beds
        head = solution.head[self.cells]
        within = np.empty_like(self._state)
        self._release(head, within)
        solution.state.update(beds.carried(within, head))
        so_far = solution.state.get(SUBSIDENCE, self._start.get(SUBSIDENCE, 0))
        volume = sum_by(beds.node, rate, len(beds.area)) / self._rate
        solution.state[SUBSIDENCE] = so_far + volume / beds.area

    def _release(self, head: Floats, new_state: Floats) -> tuple[Floats, Floats]:
        from valleyflow.aquifer.compaction import release_from_clay  # It loads Numba.

        beds = self.beds
        at_faces, wet = beds.face_head(head)
        release, slope = release_from_clay(
            beds.clay, beds.slices, self._state, at_faces, self._rate, new_state
        )
        return release, slope * wet


@dataclass(frozen=True)
class PlacedInterbeds(Boundary):
    """Interbeds on the mesh, with the clay of each part."""

    clays: list[LayerClay]

    def terms(self, start: float, end: float) -> list[CellTerm]:
        """Return a law for each layer."""
        return [
            CompactionLaw(
                part.cells, np.zeros(1), beds, component=self.name, footprint=self.placement
            )
            for part, beds in zip(self.parts, self.clays, strict=True)
        ]


class Interbeds(BoundaryType):
    """Clay of a total `thickness` in each layer. With a `kv`, its beds drain with delay."""

    type: Literal["interbeds"]
    thickness: AnyValue = None
    elastic_ss: AnyValue = None
    inelastic_ss: AnyValue = None
    preconsolidation_head: AnyValue = None
    preconsolidation_margin: AnyValue = None
    bed_thickness: AnyValue = None
    kv: AnyValue = None
    initial_head: AnyValue = None

    @property
    def acts_within_layers(self) -> bool:
        """The clay lies throughout its layers."""
        return True

    def rules(self, dimension: int) -> Rules:
        """Read the clay's properties, and those of its beds if they drain with delay."""
        if dimension != POLYGON:
            raise InputError(
                "needs an area. Give it polygons, or no geometry for the whole domain."
            )
        if self.exclude:
            raise InputError("cannot exclude other boundaries. Give it a geometry instead.")
        if self.gives("preconsolidation_head") and self.gives("preconsolidation_margin"):
            raise InputError(
                "has both preconsolidation_head and preconsolidation_margin. Keep one."
            )
        if self.gives("kv") != self.gives("bed_thickness"):
            raise InputError("needs both kv and bed_thickness to drain with delay, or neither.")
        if self.gives("initial_head") and not self.gives("kv"):
            raise InputError(
                "has an initial_head, but clay without delay has its layer's. Remove it, or give "
                "kv and bed_thickness."
            )
        return _RULES | {key: rule for key, rule in _OPTIONAL.items() if self.gives(key)}

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Keep the values as they are, with the area of each site."""
        return values | {"area": extent.measure}

    def completed(self, boundary: Boundary, layers: Layers) -> Boundary:
        """Work out the clay of each layer."""
        if layers.files.settings.time is None:
            layers.files.warn(f"boundary.{self.name}: nothing compacts in a steady state.")
        refuse_overlaps(boundary)
        area = layers.basin.node_areas()
        area = np.where(area > 0, area, np.inf)
        clays = [self._clay(layers, boundary, part, area) for part in boundary.parts]
        return PlacedInterbeds(self, boundary.placement, boundary.parts, clays)

    def _clay(self, layers: Layers, boundary: Boundary, part: LayerPart, area: Floats) -> LayerClay:
        from valleyflow.aquifer.compaction import DELAY_SLICES, ONE_SLICE, Clay  # It loads Numba.

        node = boundary.placement.node
        values = fixed_values(boundary, part, part.fields)
        top, bottom = layers.surfaces()[node, part.layer : part.layer + 2].T
        # An absent layer holds no clay.
        volume = values["area"] * values["thickness"] * layers.present()[node, part.layer]
        self._check(layers, boundary, values, np.where(volume > 0, top - bottom, np.inf))
        ceiling = np.maximum(top, bottom + layers.least_thickness)
        resistance = np.zeros(len(node))
        if self.gives("kv"):
            half = values["bed_thickness"] / 2
            np.divide(half**2 / values["kv"], volume, out=resistance, where=volume > 0)
        return LayerClay(
            label=f"the heads in '{self.name}'|{part.layer + 1}",
            values=values,
            clay=Clay(volume * values["elastic_ss"], volume * values["inelastic_ss"], resistance),
            slices=DELAY_SLICES if self.gives("kv") else ONE_SLICE,
            extent=None if layers.confined[part.layer] else (bottom, ceiling),
            node=node,
            places=boundary.placement.sites.points,
            area=area,
            warn=lambda message: layers.files.warn(f"boundary.{self.name}: {message}"),
        )

    def _check(self, layers: Layers, boundary: Boundary, values: Means, room: Floats) -> None:
        describe = boundary.placement.sites.describe
        if (is_less := values["inelastic_ss"] < values["elastic_ss"] * (1 - 1e-9)).any():
            raise InputError(
                f"has an inelastic_ss below its elastic_ss at {describe(int(is_less.argmax()))}. "
                "It is usually 10 to 100 times larger. Check that they are not swapped."
            )
        if (is_soft := values["inelastic_ss"] > _SOFTEST * layers.files.units().metres).any():
            layers.files.warn(
                f"boundary.{self.name}.inelastic_ss at {describe(int(is_soft.argmax()))} is more "
                "than that of any clay. It is a storage for each unit of thickness. Check its unit."
            )
        is_thicker = values.get("bed_thickness", 0) > 1.001 * values["thickness"]
        if is_thicker.all() and room.min() < np.inf:
            layers.files.warn(
                f"boundary.{self.name}.bed_thickness is more than the thickness of all its beds "
                "together. Check that they are not swapped."
            )
        if (is_more := values["thickness"] > 1.001 * room).any():
            layers.files.warn(
                f"boundary.{self.name}.thickness is more than that of its layer at "
                f"{describe(int(is_more.argmax()))}. It is that of the clay in each listed layer."
            )
