"""The root zone's recharge and pumping, as terms on the cells."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells, well_weights
from valleyflow.boundaries.layer_split import by_shares, where_present
from valleyflow.boundaries.streams.diversions import joined
from valleyflow.case.columns import look_up, require
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.fields import Field
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, distinct, sum_by
from valleyflow.common.calendar import ALWAYS
from valleyflow.common.errors import gather_all, under_key
from valleyflow.common.units import NUMBER
from valleyflow.fem.terms import Flux, Term
from valleyflow.postproc.budgets.aquifer import PUMPING, RECHARGE
from valleyflow.rootzone.balance.variables import BUDGET_TERMS, DISTRICT_TERMS
from valleyflow.rootzone.surface import Fields, Surface

# The depths that the aquifer and the streams need, as sums of terms of the budget.
_NEEDED = (
    ("recharge",),
    ("pumping",),
    ("runoff", "return_flow", "pond_drainage"),
    ("surface_water",),
)
_SUMS = np.array([np.isin(BUDGET_TERMS, terms) for terms in _NEEDED], float).T
_PUMPING, _SURFACE, _UNUSED = map(
    DISTRICT_TERMS.index, ("pumping", "surface_water", "unused_supply")
)


@dataclass(frozen=True)
class LandStresses:
    """Mean rates in a step: the terms by component, the districts' budgets, each parcel's runoff.

    `needed` has, for each district and diversion, the share of the water that the land would use,
    and `pumped` the share of a shortfall that is pumped. `demand` is each district's use of surface
    water if its diversions get all that they ask for.
    """

    terms: dict[str, list[Term]]
    districts: Floats
    runoff: Floats
    supplied: Floats
    needed: Floats
    pumped: Floats
    demand: Floats

    def budget(self, shortfall: Floats) -> Floats:
        """The districts' budgets, with what their diversions lacked pumped instead."""
        budget, pumped = self.districts.copy(), self.pumped @ shortfall
        budget[:, _PUMPING] += pumped
        budget[:, _SURFACE] -= pumped
        budget[:, _UNUSED] -= (self.supplied - self.needed) @ shortfall
        return budget


@dataclass(frozen=True)
class RootZoneModel:
    """The matrices take a millimetre on each parcel to volumes: at its nodes, or in its well.

    `recharged` and `wells` are terms without their flows, and so are those in `pumped`, one for
    each pumping layer with its shares. `supplied` is 1 where a district has a diversion.
    """

    fields: Fields
    seconds: float
    on_nodes: sparse.csr_array
    recharged: Term
    pumped: list[tuple[Term, Floats]]
    in_wells: sparse.csr_array
    wells: Term
    supplied: Floats
    factor: Field

    def stresses(self, start: float, end: float) -> LandStresses:
        if (start, end) == ALWAYS:
            start, end = self.fields.span
        duration, (parcels, districts, supply) = (end - start) / self.seconds, np.zeros((3, 1))
        for year in self.fields.root_zone.years_over(start, end):
            depths, volumes = year.budget(start, end)
            needed = np.einsum("ut,tn->un", depths, _SUMS)
            if self.supplied.any():  # Out of season, a shortfall is pumped where the year's use is.
                needed[:, 3] += 1e-9 * year.whole[:, _SURFACE]
            parcels = parcels + year.forcing.land.cover @ needed / duration
            districts = districts + volumes / duration
            supply = supply + year.forcing.seconds(start, end) @ year.forcing.supply / duration
        unused = np.divide(
            districts[:, _UNUSED], supply, out=np.zeros_like(supply), where=supply > 0
        )
        needed = self.supplied * (1 - unused[:, None]).clip(0, 1)
        recharge = Flux(
            self.recharged.cells, self.on_nodes @ parcels[:, 0], region=self.recharged.region
        )
        factor, (_, pumping, runoff, use) = self.factor.mean(start, end), parcels.T
        demand, saved = districts[:, _SURFACE].copy(), self._by_district(pumping * (1 - factor))
        districts[:, _PUMPING] -= saved
        districts[:, _SURFACE] += saved
        makeup, pumped = None, needed
        if self.supplied.any():
            volume = self._by_district(use)[self._district]
            depth = factor * np.divide(use, volume, out=np.zeros_like(use), where=volume > 0)
            makeup = (sparse.csr_array(needed)[self._district] * depth[:, None]).tocsr()
            pumped = needed * self._by_district(depth)[:, None]
        terms: dict[str, list[Term]] = {
            RECHARGE: [recharge],
            PUMPING: self._pumps(pumping * factor, makeup),
        }
        return LandStresses(terms, districts, runoff, self.supplied, needed, pumped, demand)

    @cached_property
    def _district(self) -> Integers:
        return self.fields.land.district[self.fields.parcels.polygon]

    @cached_property
    def _volume(self) -> Floats:
        return self.on_nodes.sum(axis=0)

    def _by_district(self, depth: Floats) -> Floats:
        return sum_by(self._district, depth * self._volume, len(self.supplied))

    @cached_property
    def _without_well(self) -> Floats:
        return np.bincount(self.in_wells.indices, minlength=self.in_wells.shape[1]) == 0

    def _pumps(self, depth: Floats, makeup: sparse.csr_array | None) -> list[Term]:
        """`makeup` is the depth on each parcel for each unit of each diversion's shortfall."""
        at_nodes = self.on_nodes @ (depth * self._without_well)
        places = [*(at for at, _ in self.pumped), self.wells]
        flows = [*(share * at_nodes for _, share in self.pumped), self.in_wells @ depth]
        makeups = [None] * len(places)
        if makeup is not None:
            spread = self.on_nodes @ (makeup * self._without_well[:, None]).tocsr()
            makeups = [
                *((spread * s[:, None]).tocsr() for _, s in self.pumped),
                self.in_wells @ makeup,
            ]
        return [
            Flux(at.cells, -flow, more, region=at.region)
            for at, flow, more in zip(places, flows, makeups, strict=True)
        ]


def build_root_zone(layers: Layers, surface: Surface) -> RootZoneModel:
    fields, areas, shares, (wells, in_wells), factor = gather_all(
        surface.fields,
        lambda: surface.parcels().on_nodes().tocoo(),
        partial(_layer_shares, layers, surface),
        partial(_named_wells, layers, surface),
        partial(pumping_factor, surface),
    )
    units, (parcel, node) = layers.context.files.units(), areas.coords
    region = layers.context.zonings().region_at(fields.parcels.sites.points)
    (node, region), _, row = distinct(node.astype(np.intp), region[parcel])
    millimetre = 0.001 / units.metres
    on_nodes = sparse.csr_array(
        (areas.data * millimetre, (row, parcel)), (len(node), areas.shape[0])
    )
    weights = np.column_stack([s[node] if len(s) > 1 else s for s in shares.values()])
    pumped = [
        (Term(cells, region=region), share)
        for cells, share in where_present(layers, list(shares), node, weights, split=True)
    ]
    recharged = Term(node * len(layers) + layers.nearest_present(node, 0), region=region)
    supplied = np.arange(len(fields.land.districts))[:, None] == joined(
        surface.diversions(), "district"
    )
    return RootZoneModel(
        fields,
        units.seconds,
        on_nodes,
        recharged,
        pumped,
        in_wells * millimetre,
        wells,
        1.0 * supplied,
        factor,
    )


def pumping_factor(surface: Surface) -> Field:
    """On each parcel."""
    given, rule = surface.settings.pumping_factor, Rule(NUMBER, least=0)
    factor = surface.context.parameter(given, "rootzone.pumping_factor", rule)
    return factor.at(replace(surface.parcels().sites, _known={}))


def warn_of_unused(files: CaseFiles, districts: list[str], unused: Floats, unit: str) -> None:
    amounts = zip(districts, unused, strict=True)
    if listed := ", ".join(f"'{name}' {volume:,.0f} {unit}" for name, volume in amounts if volume):
        files.warn(f"rootzone.supply: more than the land needed, and not applied: {listed}.")


def _layer_shares(layers: Layers, surface: Surface) -> dict[int, Floats]:
    with under_key("rootzone.pumping_layers"):
        indices = layers.indices(surface.settings.pumping_layers)
    nodes, given = layers.context.nodes(), surface.settings.pumping_shares
    shares = by_shares(layers, given, "rootzone.pumping_shares", len(indices), nodes)
    return dict(zip(indices, shares.T, strict=True))


def _named_wells(layers: Layers, surface: Surface) -> tuple[Term, sparse.csr_array]:
    """The cells of the wells that land names, and the area of each parcel that each supplies."""
    parcels, key = surface.parcels(), "rootzone.wells"
    if surface.settings.wells is None:
        if surface.land().features.table.has("well"):
            surface.files.warn(f"{key} is not given, so the land's column 'well' is not used.")
        none = np.empty(0, int)
        return Term(none, region=none), sparse.csr_array((0, len(parcels.area)))
    wells, names = read_wells(layers.context, surface.settings.wells, key)
    with under_key(key):
        table = surface.land().features.table
        where, what = partial(table.place, column="well"), f"in {wells.table.name}"
        well = look_up(table.labels("well"), [*names, ""], where, what)[parcels.polygon]
        weights, parcel = well_weights(layers, wells, key), np.flatnonzero(well < len(names))
        stranded = np.isin(np.arange(len(names)), well) & (np.diff(weights.indptr) == 0)
        require(wells.table, ~stranded, "supplies land, but lies outside the domain. Move it.")
    supplied = sparse.csr_array(
        (parcels.area[parcel], (well[parcel], parcel)), (len(names), len(well))
    )
    openings = weights.tocoo()
    of_well, cells = openings.coords
    region = layers.context.zonings().region_at(Sites.of(wells).points)[of_well]
    return Term(cells, region=region), (supplied[of_well] * openings.data[:, None]).tocsr()
