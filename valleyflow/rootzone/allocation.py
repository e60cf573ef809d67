"""Building the plots of a root zone that has allocation = "monthly", from its keys and tables."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.withdrawals import CUTBACK
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.values import Field, Rule, Sites
from valleyflow.common.arrays import Floats, Integers, unique_rows
from valleyflow.common.errors import InputError, Problem, gather_all, under_key
from valleyflow.common.units import LENGTH, NUMBER, VELOCITY
from valleyflow.mesh.footprint import Footprint
from valleyflow.rootzone.balance.regimes import Soils
from valleyflow.rootzone.balance.variables import CROP, NATIVE
from valleyflow.rootzone.land import SURFACE
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.plots import Plots, PlotWells

_NEED_MONTHLY = ("carry_over", "pumping_capacity", "capillary_rise")


class NamedWells(NamedTuple):
    """The wells that land names: their `weights` in the cells, and each one's `capacity`.

    `of_parcel` is the well of each parcel, or the number of wells if it has none.
    """

    weights: sparse.csr_array
    capacity: Floats
    of_parcel: Integers
    footprint: Footprint


class LandOnMesh(NamedTuple):
    """The land's `footprint`, whose entries are the nodes of the `top_cells`, and its links.

    `pumped` has the cells and the shares of each pumping layer at those nodes. `runoff` has each
    site's area that drains to each station, and `supplied` is 1 where a point supplies a district.
    """

    footprint: Footprint
    top_cells: Integers
    pumped: list[tuple[Integers, Floats]]
    wells: NamedWells | None
    runoff: sparse.csr_array | None
    supplied: Floats
    pumping_factor: Field


def check_allocation(keys: RootZoneKeys) -> None:
    """Refuse the keys that belong to the other kind of allocation."""
    if keys.allocation == "monthly":
        message = 'is for allocation = "planned". The land counts only on what arrives. Remove it.'
        unused = ["diverted_supply"] * (keys.diverted_supply != "delivered")
    else:
        message = 'needs allocation = "monthly". Add that, or remove this.'
        unused = [key for key in _NEED_MONTHLY if getattr(keys, key) is not None]
    if unused:
        raise InputError(*(Problem(message, f"rootzone.{key}") for key in unused))


def build_plots(layers: Layers, balance: LandBalance, land: LandOnMesh) -> Plots:
    """Divide the land into plots, and give them their wells and their reach to the water table."""
    files = layers.files
    keys = files.settings.rootzone or RootZoneKeys()
    sites = land.footprint
    capacity, rise, carry_over = gather_all(
        partial(_land_capacity, layers, balance, keys, land.wells),
        partial(_capillary_rise, layers, balance, keys),
        partial(_carry_over, layers, balance, keys),
    )
    named = len(land.wells.capacity) if land.wells else 0
    of_parcel = land.wells.of_parcel[sites.piece] if land.wells else np.zeros(len(sites.piece), int)
    well = np.where(of_parcel < named, len(land.top_cells) + of_parcel, sites.entry)
    traits, _, site_group = unique_rows(sites.entry, well, capacity[sites.piece], rise[sites.piece])
    key = np.empty(0, np.int64)
    for year in balance.land.covers:
        units = balance.units_in(year)
        site, unit = units.cover[sites.piece].tocoo().coords
        key = np.union1d(key, site_group[site] * len(units.column) + unit)
    group, unit = np.divmod(key, len(units.column))
    node, well, capacity, rise = (trait[group] for trait in traits)
    root_zone = balance.root_zone
    taps = np.isin(root_zone.columns["kind"][units.column[unit]], (CROP, NATIVE)) & (rise > 0)
    ground = layers.surfaces()[land.top_cells[node] // len(layers), 0]
    return Plots(
        balance=balance,
        footprint=sites,
        site_group=site_group,
        key=key,
        soils=Soils(root_zone.columns, unit, root_zone.by_day, root_zone.vadose),
        node=node,
        top_cells=land.top_cells,
        ground=np.where(taps, ground, np.inf),
        capillary_rise=np.where(taps, rise, 1),
        wells=_wells(layers, land, well, capacity),
        runoff=land.runoff,
        supplied=land.supplied,
        carry_over=carry_over,
        pumping_factor=land.pumping_factor,
        millimetre=0.001 / files.units().metres,
        seconds=files.units().seconds,
    )


def _on_parcels(
    layers: Layers, balance: LandBalance, given: object, key: str, rule: Rule
) -> Floats:
    sites = balance.parcels.sites
    # The parcels may serve many runs, so this value is not left in their own sites.
    own = sites.take(np.arange(len(sites)))
    return layers.values.read(given, f"rootzone.{key}", rule).fixed_at(own)


def _land_capacity(
    layers: Layers, balance: LandBalance, keys: RootZoneKeys, wells: NamedWells | None
) -> Floats:
    """Return the most that each parcel can pump for each unit of its area."""
    capacity = np.full(len(balance.parcels.area), np.inf)
    if keys.pumping_capacity is not None:
        rule = Rule(VELOCITY, at_least=0, may_be_blank=True)
        given = _on_parcels(layers, balance, keys.pumping_capacity, "pumping_capacity", rule)
        capacity = np.where(np.isnan(given), np.inf, given)
    has_no_well = balance.land.source[balance.parcels.polygon] == SURFACE
    if wells:
        has_no_well &= wells.of_parcel == len(wells.capacity)
    return np.where(has_no_well, 0, capacity)


def _capillary_rise(layers: Layers, balance: LandBalance, keys: RootZoneKeys) -> Floats:
    rule = Rule(LENGTH, at_least=0)
    return _on_parcels(layers, balance, keys.capillary_rise or 0, "capillary_rise", rule)


def _carry_over(layers: Layers, balance: LandBalance, keys: RootZoneKeys) -> Field:
    """Return the share of its unused supply that each district keeps at the end of a month."""
    key = "rootzone.carry_over"
    value = layers.values.read(keys.carry_over or 0, key, Rule(NUMBER, at_least=0, at_most=1))
    land = balance.land
    sites = Sites.from_features(land.features)
    _, first = np.unique(land.district, return_index=True)
    for array in value.at(sites).signature():
        by_polygon = np.broadcast_to(array, len(sites))
        with under_key(key):
            if (differs := by_polygon != by_polygon[first[land.district]]).any():
                name = land.districts[land.district[differs.argmax()]]
                raise InputError(f"differs within the district '{name}'. Give each one share.")
    return value.at(sites.take(first))


def _wells(layers: Layers, land: LandOnMesh, well: Integers, land_capacity: Floats) -> PlotWells:
    """The first places are the land's nodes. Then come the named wells, each at its nodes."""
    count = len(layers)
    node = land.top_cells // count
    on_land = np.arange(len(node))
    capacity = np.full(len(node), np.inf)
    spread = sparse.eye_array(len(node), format="csr")
    share = np.zeros((count, len(node)))
    for cells, weight in land.pumped:
        share[cells % count, on_land] += weight
    # For each flow to report: the layer and the place of its entries, and its footprint.
    flows: list[tuple[Any, Any, Footprint]] = [
        (layer, on_land, land.footprint) for layer in np.flatnonzero(share.any(axis=1))
    ]
    if land.wells:
        openings = land.wells.weights.tocoo()
        (owner, at_node), _, place = unique_rows(openings.row, openings.col // count)
        total = np.bincount(place, openings.data)
        shape = len(total), len(land.wells.capacity)
        own = sparse.csr_array((total, (np.arange(len(total)), owner)), shape)
        spread = sparse.block_diag([spread, own], "csr")
        share = np.pad(share, ((0, 0), (0, len(total))))
        flows.append((openings.col % count, len(node) + place, land.wells.footprint))
        share[flows[-1][:2]] = openings.data / total[place]
        node = np.r_[node, at_node]
        capacity = np.r_[capacity, land.wells.capacity]
    used = np.flatnonzero(share.any(axis=1))
    cells = node * count + used[:, None]
    entries = [(np.searchsorted(used, layer) * len(node) + at, of) for layer, at, of in flows]
    groups = [(own, cells.ravel()[own], footprint) for own, footprint in entries]
    surfaces = layers.surfaces()[node].T
    thickness = np.maximum(surfaces[used] - surfaces[used + 1], layers.least_thickness)
    dry_level = np.where(layers.confined[used, None], -np.inf, surfaces[used + 1])
    dry_level[share[used] == 0] = np.inf
    arrays = cells, share[used], dry_level, CUTBACK * thickness
    return PlotWells(well, land_capacity, capacity, spread, *arrays, groups)
