"""The surface water that districts are supplied: as given, from channels, and from diversions."""

import contextlib

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from valleyflow.boundaries.streams.diversions import Diversion, districts_of, districts_on_demand
from valleyflow.case.files import CaseFiles
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import CheckedValue, Field, Rule, Sites, apply_matrix
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, Problem, Stage, quoted_list, under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.text import canonical
from valleyflow.rootzone.channels import ChannelInput
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.land import GROUNDWATER, MIXED, SURFACE, Land
from valleyflow.rootzone.parcels import Parcels

_KEY = "rootzone.supply"


def read_supplies(
    values: CaseValues,
    given: object,
    land_stage: Stage[Land],
    channels: Stage[dict[str, ChannelInput]],
    diversions: Stage[list[Diversion]],
) -> Supplies:
    """Read what rootzone.supply gives. A district that has a channel or a diversion needs none."""
    land = land_stage()
    channel_ends = [each.district for each in channels().values() if each.district is not None]
    has_other = np.isin(land.district, np.r_[channel_ends, districts_of(diversions())])
    if given is None:
        lacking = land.irrigated & np.isin(land.source, (SURFACE, MIXED)) & ~has_other
        if names := [land.districts[index] for index in np.unique(land.district[lacking])]:
            message = (
                f"missing, but land in {quoted_list(names)} takes surface water. "
                "Give the deliveries, or 0, or a channel or a diversion to each."
            )
            raise InputError(Problem(message, _KEY))
        return []
    supply = values.read(given, _KEY, Rule(FLOW, at_least=0))
    sites = Sites.from_features(land.features)
    listed = _districts_with_a_column(values.files, given, land)
    wanting = land.irrigated & (land.source != GROUNDWATER)
    excused = has_other & (listed is not None) & ~np.isin(land.district, listed or [])
    needing = np.unique(land.district[wanting & ~excused])
    supplies = [(needing, _by_district(supply, land, sites, needing))] if len(needing) else []
    # What comes to a district that needs none is only reported, so it may well be blank.
    for district in np.setdiff1d(listed or [], needing).astype(int)[:, None]:
        with contextlib.suppress(InputError):
            supplies.append((district, _by_district(supply, land, sites, district)))
    return supplies


def diverted_supplies(diversions: list[Diversion]) -> Supplies:
    """Return what the diversions that have a rate ask for, summed by district."""
    supplies = []
    for entry in diversions:
        points = np.flatnonzero(entry.district >= 0)
        if entry.rate is not None and len(points):
            districts, row = np.unique(entry.district[points], return_inverse=True)
            shape = len(districts), len(entry.points)
            summing = sparse.csr_array((np.ones(len(row)), (row, points)), shape)
            supplies.append((districts, apply_matrix(summing, entry.rate)))
    return supplies


def require_sole_supply(
    land: Land, supplies: Supplies, diversions: list[Diversion], span: Span
) -> None:
    """Raise an InputError if a district whose diversion follows its demand has another supply."""
    for districts, field in supplies:
        flowing = districts[np.broadcast_to(field.mean(*span), len(districts)) > 0]
        twice = np.intersect1d(flowing, districts_on_demand(diversions))
        if len(twice):
            message = (
                f"'{land.districts[twice[0]]}' has another supply, so its diversion "
                "cannot follow its demand. Give the diversion a rate."
            )
            raise InputError(Problem(message, "diversion"))


def warn_of_land_outside(files: CaseFiles, land: Land, parcels: Parcels, given: Supplies) -> None:
    """Warn of supplied districts that lie partly outside the domain."""
    count = len(land.districts)
    whole = sum_by(land.district, shapely.area(land.features.geometry), count) * files.scale() ** 2
    inside = sum_by(land.district[parcels.polygon], parcels.area, count)
    supplied = np.isin(np.arange(count), [each for districts, _ in given for each in districts])
    cut = supplied & (inside < 0.9 * whole)
    if cut.any():
        files.warn(
            f"{_KEY}: over a tenth of {quoted_list(np.array(land.districts)[cut])} is "
            "outside the domain, but all of its supply goes to the rest. Give only that share."
        )


def warn_of_unused(
    files: CaseFiles, districts: list[str], unused: Floats, unit: str, requests: Supplies
) -> None:
    """Warn of the volume of each district's supply that was not applied."""
    amounts = zip(districts, unused, strict=True)
    if listed := ", ".join(f"'{name}' {volume:,.0f} {unit}" for name, volume in amounts if volume):
        files.warn(f"{_KEY}: more than the land needed, and not applied: {listed}.")
    keys = files.settings.rootzone
    is_limited = keys and keys.method == "monthly" and keys.diverted_supply == "delivered"
    if is_limited and any(unused[diverting].any() for diverting, _ in requests):
        files.warn(
            "rootzone.diverted_supply: a request beyond the land's need is applied only up to the "
            'streams\' inflow. To apply it all, and pump what the stream lacks, give "requested".'
        )


def _by_district(supply: CheckedValue, land: Land, sites: Sites, districts: Integers) -> Field:
    """Return the supply of some districts, on which all their polygons that give one must agree."""
    polygons = np.flatnonzero(np.isin(land.district, districts))
    with under_key(_KEY):
        signature = sites.take(polygons).sample(supply.value).signature()
    traits = np.column_stack(np.broadcast_arrays(np.zeros(len(polygons)), *signature))
    is_blank = np.isnan(traits).any(axis=1)
    district = land.district[polygons]
    order = np.lexsort((is_blank, district))
    chosen = order[np.searchsorted(district[order], districts)]
    like = chosen[np.searchsorted(districts, district)]
    if len(odd := np.flatnonzero(~is_blank & (traits != traits[like]).any(axis=1))):
        one, other = land.features.names[polygons[[like[odd[0]], odd[0]]]]
        message = (
            f"is one total for each district, but differs between '{one}' and '{other}', which are "
            f"both in '{land.districts[district[odd[0]]]}'. Give all its polygons the district's "
            'total, as key = "district" does, or give each its own name in the column "district".'
        )
        raise InputError(Problem(message, _KEY))
    return supply.at(sites.take(polygons[chosen]))


def _districts_with_a_column(files: CaseFiles, given: object, land: Land) -> list[int] | None:
    """Return None unless the supply is a table with a column or rows for each district."""
    if not (isinstance(given, dict) and "key" in given):
        return None
    table = files.table({"file": given["series"], "sheet": given.get("sheet")})
    with under_key(_KEY):
        name, names = pd.factorize(land.features.table.labels(given["key"]))
        if given.get("column"):
            listed = table.labels("name" if table.has("name") else given["key"])
            has_column = np.isin(list(map(canonical, names)), list(map(canonical, set(listed))))
        else:
            has_column = np.array([table.has(each) for each in names], bool)
    return np.unique(land.district[has_column[name]]).tolist()
