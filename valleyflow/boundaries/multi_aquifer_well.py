"""type = "multi_aquifer_well": wells with a radius and a long screen, and their own water level."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.screens import Screens
from valleyflow.aquifer.withdrawals import CUTBACK
from valleyflow.boundaries.base import (
    Boundary,
    BoundaryType,
    Extent,
    Fields,
    Means,
    Rules,
    fixed_values,
)
from valleyflow.boundaries.well_balance import WellBalance, WellScreens, WellShares
from valleyflow.case.keys.section import AnyValue
from valleyflow.case.values import Rule, Sites
from valleyflow.common.arrays import Booleans, Floats, Integers, Objects, sum_by
from valleyflow.common.errors import InputError, quoted_list, under_key
from valleyflow.common.units import FLOW, LENGTH, NUMBER
from valleyflow.fem.equivalent_radius import equivalent_radii
from valleyflow.fem.terms import CellTerm
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import POINT

# In metres: the rate falls to nothing within this height above the pump.
_EASING = 0.01
# ln(r0 / r) + skin is kept above this, so that a mesh finer than the bore gives a conductance.
_LEAST_LOSS = 0.05
_OPEN_ENDS = {"screen_top": np.inf, "screen_bottom": -np.inf}
_LEVELS = (*_OPEN_ENDS, "pump_level")


@dataclass(frozen=True)
class PlacedWells(Boundary):
    """Wells on the mesh, with the `well` of each site, and the `lowest` end of each screen."""

    well: Integers
    names: Objects
    screens: WellScreens
    shares: WellShares
    lowest: Floats
    easing: float

    def terms(self, start: float, end: float) -> list[CellTerm]:
        """Return the balance of all the wells."""
        fields = self.parts[0].fields

        def by_well(key: str) -> Floats:
            return sum_by(self.well, self.placement.measure * fields[key].mean(start, end), 0)

        pump_level = by_well("pump_level") if "pump_level" in fields else self.lowest
        cells = [part.cells for part in self.parts]
        balance = WellBalance(
            np.concatenate(cells),
            cells,
            self.names,
            self.screens,
            self.shares,
            by_well("pumping"),
            np.where(np.isnan(pump_level), self.lowest, pump_level),
            self.easing,
            component=self.name,
            footprint=self.placement,
        )
        return [balance]


class MultiAquiferWell(BoundaryType):
    """Points whose `pumping` divides between the layers by their heads, also when it is zero."""

    is_well: ClassVar[bool] = True

    type: Literal["multi_aquifer_well"]
    pumping: AnyValue = 0
    radius: AnyValue = None
    skin: AnyValue = 0
    screen_top: AnyValue = None
    screen_bottom: AnyValue = None
    pump_level: AnyValue = None

    @property
    def is_in_every_layer(self) -> bool:
        """By default, the screen decides which layers are open."""
        return True

    def rules(self, dimension: int) -> Rules:
        """Read the pumping, the bore, and the levels that are given."""
        if dimension != POINT:
            raise InputError("needs a geometry of points, one for each well.")
        if self.exclude:
            raise InputError("cannot exclude other boundaries. Remove that key.")
        rules = {"pumping": Rule(FLOW), "radius": Rule(LENGTH, above=0), "skin": Rule(NUMBER)}
        return rules | {key: Rule(LENGTH, may_be_blank=True) for key in _LEVELS if self.gives(key)}

    def adjust(self, placement: Placement, basin: Basin) -> Placement:
        """Take all values at the wells themselves."""
        several = shapely.get_num_coordinates(placement.features.geometry) > 1
        if several.any():
            names = quoted_list(placement.features.names[several])
            raise InputError(f"{names} has several points. Make each well its own feature.")
        return placement.on_features()

    def prepare(self, values: Fields, extent: Extent) -> Fields:
        """Keep the values as they are."""
        return values

    def completed(self, boundary: Boundary, layers: Layers) -> Boundary:
        """Work out the screens, and how the mesh resolves each well."""
        placement = boundary.placement
        features, first, well = np.unique(placement.feature, True, return_inverse=True)
        fixed = fixed_values(boundary, boundary.parts[0], ["radius", "skin", *_OPEN_ENDS])
        values = {key: at_sites[first] for key, at_sites in fixed.items()}
        blank = np.full(len(first), np.nan)
        ends = (np.nan_to_num(values.get(key, blank), nan=end) for key, end in _OPEN_ENDS.items())
        screens = Screens(layers, placement.sites.take(first), *ends)
        weights = np.array([placement.measure * part.weight for part in boundary.parts])
        in_layer = np.array([sum_by(well, each, len(first)) for each in weights])
        layer = np.array([part.layer for part in boundary.parts])
        length = screens.open_length().T[layer] * (in_layer > 0)
        self._require_open(screens, length.any(axis=0))
        shape = len(first), len(layers.basin.nodes())
        at_nodes = sparse.csr_array((placement.measure, (well, placement.node)), shape)
        links = self._links(screens, layer, length, at_nodes, values)
        shares = _shares(layers, boundary, well, weights / np.maximum(in_layer, 1e-300)[:, well])
        low = np.maximum(screens.surfaces.T[layer + 1], screens.bottom)
        lowest = np.where(length > 0, low, np.inf).min(axis=0)
        names = placement.features.names[features]
        self._warn_of_wells_on_the_outline(layers.basin, at_nodes, names)
        self._warn_of_high_pumps(boundary, screens, first)
        easing = _EASING / layers.files.units().metres
        parts = boundary.parts
        return PlacedWells(self, placement, parts, well, names, links, shares, lowest, easing)

    def _links(
        self,
        screens: Screens,
        layer: Integers,
        length: Floats,
        at_nodes: sparse.csr_array,
        values: Means,
    ) -> WellScreens:
        """Return a link for each well in each `layer`, given the open `length` in each."""
        layers = screens.layers
        points = Sites(screens.sites.points)
        base = screens.surfaces.T[layer + 1]
        thickness = np.maximum(screens.surfaces.T[layer] - base, layers.least_thickness)
        by_layer = [_at_the_bore(layers, index, points, at_nodes) for index in layer]
        conductivity, stretch, mesh_radius, layering = np.swapaxes(by_layer, 0, 1)
        # Where the plane is stretched, the bore is an ellipse.
        radius = values["radius"] * (stretch + 1 / stretch) / 2
        full_loss = np.log(mesh_radius / radius) + values["skin"]
        converging = (1 - length / thickness) * length * layering
        partial_loss = np.log(np.maximum(converging / radius, 1)) + values["skin"]
        if (is_fine := ((full_loss < _LEAST_LOSS) & (length > 0)).any(axis=0)).any():
            layers.files.warn(
                f"boundary.{self.name}: at {screens.sites.describe(int(is_fine.argmax()))} the "
                "mesh is finer than the well, so its drawdown is too large. Make the elements "
                "there at least ten times its radius, and more if its skin is negative."
            )
        self._warn_of_neighbours(screens, mesh_radius.max(axis=0))
        never_dry = np.where(layers.confined[layer], -np.inf, 0)[:, None]
        by_layer_and_well = WellScreens(
            well=np.broadcast_to(np.arange(length.shape[1]), length.shape),
            transmission=2 * np.pi * conductivity * length,
            low=np.maximum(base, screens.bottom) + never_dry,
            length=np.where(length > 0, length, thickness),
            base=base + never_dry,
            thickness=thickness,
            full_loss=np.maximum(full_loss, _LEAST_LOSS),
            partial_loss=np.maximum(partial_loss, _LEAST_LOSS),
        )
        return WellScreens._make(each.ravel() for each in by_layer_and_well)

    def _require_open(self, screens: Screens, is_open: Booleans) -> None:
        if is_open.all():
            return
        well = int(np.argmin(is_open))
        land, *_, base = screens.surfaces[well]
        with under_key(f"boundary.{self.name}.screen_top"):
            raise InputError(
                f"the screen from {screens.top[well]:g} down to {screens.bottom[well]:g} at "
                f"{screens.sites.describe(well)} is open to none of the boundary's layers; the "
                f"aquifer there goes from {land:g} down to {base:g}. Give elevations, not depths."
            )

    def _warn_of_neighbours(self, screens: Screens, mesh_radius: Floats) -> None:
        """The mesh cannot show the cone of one well at another that is within about r0 of it."""
        files = screens.layers.files
        points = screens.sites.points * files.scale()
        is_close = KDTree(points).query(points, 2)[0][:, 1] < 1.5 * mesh_radius
        if is_close.any():
            files.warn(
                f"boundary.{self.name}: {screens.sites.describe(int(is_close.argmax()))} is so "
                "near another well that the mesh shows too little of the drawdown that each causes "
                "in the other. Refine the mesh there, to about the distance between them."
            )

    def _warn_of_high_pumps(self, boundary: Boundary, screens: Screens, first: Integers) -> None:
        layers = screens.layers
        if field := boundary.parts[0].fields.get("pump_level"):
            level = np.broadcast_to(field.mean(*layers.values.span), len(boundary.placement.node))
            if (is_high := level[first] > screens.surfaces[:, 0]).any():
                layers.files.warn(
                    f"boundary.{self.name}.pump_level is above the ground at "
                    f"{screens.sites.describe(int(is_high.argmax()))}. Give an elevation."
                )

    def _warn_of_wells_on_the_outline(
        self, basin: Basin, at_nodes: sparse.csr_array, names: Objects
    ) -> None:
        near = at_nodes[:, basin.mesh().outline_edges[:, 0]].sum(axis=1) > 0.01
        if near.any():
            basin.files.warn(
                f"boundary.{self.name}: {quoted_list(names[near])} lies in an element at the "
                "outline, so the level in it is less exact. Refine the mesh at that point."
            )


def _at_the_bore(
    layers: Layers, index: int, points: Sites, at_nodes: sparse.csr_array
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a layer's mean K, the stretch of its plane, r0, and sqrt(K / kv), at some wells."""
    layer = layers[index]
    ratio, azimuth = layer.anisotropy(points)
    conductivity = layer.at("kh", points) * np.sqrt(ratio)
    radius = equivalent_radii(layers.basin.mesh(), at_nodes, ratio, azimuth) * layers.files.scale()
    vertical = layer.at("kv", points) if layer.gives("kv") else conductivity
    return conductivity, ratio**0.25, radius, np.sqrt(conductivity / vertical)


def _shares(layers: Layers, boundary: Boundary, well: Integers, weights: Floats) -> WellShares:
    """Return the shares of the cells, given `weights` shaped (layers of the boundary, sites)."""
    link = np.arange(len(weights))[:, None] * (well.max() + 1) + well
    node, layer = np.divmod(np.concatenate([part.cells for part in boundary.parts]), len(layers))
    bottom = layers.surfaces()[node, layer + 1]
    thickness = np.maximum(layers.surfaces()[node, layer] - bottom, layers.least_thickness)
    dry_level = np.where(layers.confined[layer], -np.inf, bottom)
    return WellShares(link.ravel(), weights.ravel(), dry_level, CUTBACK * thickness)
