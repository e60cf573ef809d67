"""The root zone's recharge and pumping, as terms on the cells."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from valleyflow.arrays import Floats, distinct
from valleyflow.boundaries.laws import Flux, Term
from valleyflow.case.calendar import ALWAYS
from valleyflow.case.catalogue import look_up, require
from valleyflow.case.sites import Sites
from valleyflow.errors import gather_all, under_key
from valleyflow.model.aquifer import Layers
from valleyflow.model.layer_split import by_shares
from valleyflow.model.surface import Fields, Surface
from valleyflow.model.wells import read_wells, well_weights
from valleyflow.postproc.ledger import PUMPING, RECHARGE
from valleyflow.rootzone.records import BUDGET_TERMS

_EXCHANGED = [BUDGET_TERMS.index("recharge"), BUDGET_TERMS.index("pumping")]


@dataclass(frozen=True)
class RootZoneModel:
    """The matrices take a millimetre on each parcel to volumes: at its nodes, or in its well.

    `recharged` and `wells` are terms without their flows, and so are those in `pumped`, one for
    each pumping layer with its shares.
    """

    fields: Fields
    seconds: float
    on_nodes: sparse.csr_array
    recharged: Term
    pumped: list[tuple[Term, Floats]]
    in_wells: sparse.csr_array
    wells: Term

    def stresses(self, start: float, end: float) -> tuple[dict[str, list[Term]], Floats]:
        """The terms for a step, by component, and the districts' budgets as mean rates."""
        if (start, end) == ALWAYS:
            start, end = self.fields.span
        duration, parcels, districts = (end - start) / self.seconds, np.zeros(1), np.zeros(1)
        for year in self.fields.root_zone.years_over(start, end):
            depths, volumes = year.budget(start, end)
            parcels = parcels + year.forcing.land.cover @ depths[:, _EXCHANGED] / duration
            districts = districts + volumes / duration
        from_wells = self.in_wells @ parcels[:, 1]
        parcels[self.in_wells.indices, 1] = 0
        recharge, pumping = (self.on_nodes @ parcels).T
        pumps = [*((at, -share * pumping) for at, share in self.pumped), (self.wells, -from_wells)]
        terms: dict[str, list[Term]] = {
            name: [Flux(at.cells, flow, region=at.region) for at, flow in flows]
            for name, flows in ((RECHARGE, [(self.recharged, recharge)]), (PUMPING, pumps))
        }
        return terms, districts


def build_root_zone(layers: Layers, surface: Surface) -> RootZoneModel:
    fields, areas, shares, (wells, in_wells) = gather_all(
        surface.fields,
        lambda: surface.parcels().on_nodes().tocoo(),
        partial(_layer_shares, layers, surface),
        partial(_named_wells, layers, surface),
    )
    units, (parcel, node) = layers.context.files.units(), areas.coords
    region = layers.context.zonings().region_at(fields.parcels.sites.points)
    (node, region), _, row = distinct(node.astype(np.intp), region[parcel])
    millimetre = 0.001 / units.metres
    on_nodes = sparse.csr_array(
        (areas.data * millimetre, (row, parcel)), (len(node), areas.shape[0])
    )
    pumped = [
        (Term(node * len(layers) + index, region=region), share[node] if len(share) > 1 else share)
        for index, share in shares.items()
    ]
    recharged = Term(node * len(layers), region=region)
    return RootZoneModel(
        fields, units.seconds, on_nodes, recharged, pumped, in_wells * millimetre, wells
    )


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
        return Term(np.empty(0, int), region=np.empty(0, int)), sparse.csr_array(
            (0, len(parcels.area))
        )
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
