"""Laying the root zone on the mesh, and connecting it to its wells and to the streams."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.wells import read_wells, well_weights
from valleyflow.boundaries.base import Boundary
from valleyflow.boundaries.evapotranspiration import Evapotranspiration
from valleyflow.boundaries.layer_split import by_shares, cells_where_present
from valleyflow.boundaries.streams.diversions import Diversion, districts_of
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.schedule import make_schedule
from valleyflow.case.values import Rule, Static, product
from valleyflow.case.values.columns import Number, look_up, require
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import month_count
from valleyflow.common.errors import Stage, gather_all, under_key
from valleyflow.common.units import DAY, FLOW
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.footprint import Footprint
from valleyflow.mesh.placement import overlap
from valleyflow.readers.features import POINT, POLYGON
from valleyflow.rootzone.allocation import LandOnMesh, NamedWells, build_plots, check_allocation
from valleyflow.rootzone.channels import Conveyance
from valleyflow.rootzone.coupling import CoupledRootZone, ParcelCells, PlannedRootZone
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.responding import RespondingRootZone
from valleyflow.rootzone.runoff import runoff_areas
from valleyflow.rootzone.surface import RootZoneStages, read_pumping_factor

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork

_LONGEST_MONTH = 31.5 * DAY
_CAPACITY = Number(Rule(FLOW, at_least=0), np.inf)


def couple_root_zone(
    layers: Layers,
    stages: RootZoneStages,
    diversions: Stage[list[Diversion]],
    streams: "Stage[StreamNetwork | None]",
    conveyance: Stage[Conveyance],
) -> CoupledRootZone:
    """Return the root zone on the mesh, of the kind that rootzone.allocation asks for."""
    keys = layers.files.settings.rootzone or RootZoneKeys()
    balance, areas, shares, wells, factor, runoff, _ = gather_all(
        stages.balance,
        lambda: stages.parcels().on_nodes().tocoo(),
        partial(_layer_shares, layers, keys),
        partial(_named_wells, layers, keys, stages),
        partial(read_pumping_factor, layers.values, stages.parcels),
        lambda: runoff_areas(layers.basin, stages.land(), stages.parcels(), streams()),
        partial(check_allocation, keys),
    )
    parcel, node = areas.coords
    nodes, entry = np.unique(node.astype(np.intp), return_inverse=True)
    weights = np.column_stack([each[nodes] if len(each) > 1 else each for each in shares.values()])
    land = LandOnMesh(
        footprint=Footprint(POLYGON, balance.parcels.pieces, parcel, node, areas.data, entry),
        top_cells=nodes * len(layers) + layers.nearest_present(nodes, 0),
        pumped=cells_where_present(layers, list(shares), nodes, weights, is_given=True),
        wells=wells,
        runoff=runoff,
        supplied=1.0
        * (np.arange(len(balance.land.districts))[:, None] == districts_of(diversions())),
        pumping_factor=factor,
    )
    if keys.allocation == "monthly":
        plots = build_plots(layers, balance, land)
        return RespondingRootZone(
            balance, land.footprint, land.supplied, plots, _month_edges(layers.files)
        )
    return _planned(layers, balance, land, bool(land.supplied.any() or conveyance().requests))


def with_evapotranspiration_once(
    basin: Basin, boundaries: list[Boundary], root_zone: CoupledRootZone | None
) -> list[Boundary]:
    """Return the boundaries, with none of type evapotranspiration under roots that can take water.

    The root zone then accounts for all the ET of its land.
    """
    if root_zone is None or not root_zone.has_uptake:
        return boundaries
    land = replace(root_zone.footprint, entry=np.arange(len(root_zone.footprint.node)))

    def beside_the_land(boundary: Boundary) -> Boundary:
        measure = boundary.placement.measure
        covered = np.minimum(overlap(basin, boundary.placement, land).sum(axis=1), measure)
        if covered.any():
            basin.files.warn(
                f"boundary.{boundary.name}: {covered.sum() / measure.sum():.0%} of it lies under "
                "the root zone, and is left out, since the roots' uptake is counted there."
            )
        left = Static(np.round(1 - covered / measure, 9))
        fields = (
            each.fields | {"greatest": product(each.fields["greatest"], left)}
            for each in boundary.parts
        )
        parts = [
            replace(part, fields=own) for part, own in zip(boundary.parts, fields, strict=True)
        ]
        return replace(boundary, parts=parts)

    return [
        beside_the_land(each) if isinstance(each.entry, Evapotranspiration) else each
        for each in boundaries
    ]


def _month_edges(files: CaseFiles) -> Floats:
    """Return the ends of the run, and those of the first steps that reach each new month."""
    if files.settings.time is None:
        return np.empty(0)
    steps = make_schedule(files.settings.time, files.units()).all_step_edges()
    if np.diff(steps).max() > _LONGEST_MONTH:
        files.warn(
            'rootzone.allocation: "monthly" is meant for steps of a month or less. Within a longer '
            "step, the land can pump in one month what its wells could only give in another."
        )
    # Rounding may leave the end of a step just before that of its month.
    is_new_month = np.diff(month_count(steps + 1e-3), prepend=-np.inf) > 0
    return np.union1d(steps[is_new_month], steps[-1:])


def _planned(
    layers: Layers, balance: LandBalance, land: LandOnMesh, depends_on_streams: bool
) -> PlannedRootZone:
    units = layers.files.units()
    millimetre = 0.001 / units.metres
    sites = land.footprint
    parcels = len(balance.parcels.area)
    shape = len(land.top_cells), parcels
    volume = sparse.csr_array((sites.measure * millimetre, (sites.entry, sites.piece)), shape)
    recharged = ParcelCells(land.top_cells, volume, np.ones(parcels), sites)
    wells = land.wells and _cells_of_wells(land.wells, balance.parcels.area * millimetre)
    without_well = recharged.serves - (wells.serves if wells else 0)
    pumped = [
        ParcelCells(cells, (volume * share[:, None]).tocsr(), without_well, sites)
        for cells, share in land.pumped
    ]
    runoff = None
    if land.runoff is not None:
        runoff = land.runoff @ sparse.eye_array(parcels, format="csr")[sites.piece] * millimetre
    return PlannedRootZone(
        balance=balance,
        footprint=sites,
        supplied=land.supplied,
        recharged=recharged,
        pumped=pumped + ([wells] if wells else []),
        runoff=runoff,
        depends_on_streams=depends_on_streams,
        pumping_factor=land.pumping_factor,
        units=units,
    )


def _cells_of_wells(wells: NamedWells, volume: Floats) -> ParcelCells:
    """Return the cells of the named wells, given the `volume` of a millimetre on each parcel."""
    has_well = wells.of_parcel < len(wells.capacity)
    places = wells.of_parcel[has_well], np.flatnonzero(has_well)
    supplied = sparse.csr_array((volume[has_well], places), (len(wells.capacity), len(volume)))
    openings = wells.weights.tocoo()
    volumes = (supplied[openings.row] * openings.data[:, None]).tocsr()
    return ParcelCells(openings.col, volumes, has_well.astype(float), wells.footprint)


def _layer_shares(layers: Layers, keys: RootZoneKeys) -> dict[int, Floats]:
    with under_key("rootzone.pumping_layers"):
        indices = layers.indices(keys.pumping_layers)
    key = "rootzone.pumping_shares"
    shares = by_shares(layers.values, keys.pumping_shares, key, len(indices), layers.basin.nodes())
    return dict(zip(indices, shares.T, strict=True))


def _named_wells(layers: Layers, keys: RootZoneKeys, stages: RootZoneStages) -> NamedWells | None:
    key = "rootzone.wells"
    parcels = stages.parcels()
    table = stages.land().features.table
    if keys.wells is None:
        if table.has("well"):
            layers.files.warn(f"{key} is not given, so the land's column 'well' is not used.")
        return None
    wells, names = read_wells(layers.files, keys.wells, key)
    with under_key(key):
        where = partial(table.place, column="well")
        well = look_up(table.labels("well"), [*names, ""], where, f"in {wells.table.name}")
        well = well[parcels.polygon]
        weights = well_weights(layers, wells, key)
        stranded = np.isin(np.arange(len(names)), well) & (np.diff(weights.indptr) == 0)
        require(wells.table, ~stranded, "supplies land, but lies outside the domain. Move it.")
        capacity = np.full(len(names), np.inf)
        if keys.allocation == "monthly":
            capacity = _CAPACITY.read(wells.table, "capacity", layers.files.units())
        elif wells.table.has("capacity"):
            layers.files.warn(f'{key}: the column "capacity" needs allocation = "monthly".')
    openings = weights.tocoo()
    owner, cells = openings.coords
    entries = np.arange(len(cells))
    footprint = Footprint(
        POINT, wells.geometry, owner, cells // len(layers), openings.data, entries
    )
    return NamedWells(weights, capacity, well, footprint)
