"""The tables of a lake: its area against its stage, and the flow of its outlet."""

from functools import partial

import numpy as np

from valleyflow.boundaries.lakes.balance import LakeBeds, Outlets
from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Rule
from valleyflow.case.values.columns import Number, indices_of, require
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError, gather_each, suggest
from valleyflow.common.units import AREA, FLOW, LENGTH, Dimension
from valleyflow.readers.tables import Table

# A bed that follows a table has at least so many patches.
_BANDS = 64


def beds_from_table(
    files: CaseFiles, table: Table, beds: LakeBeds, inland: Floats, key: str
) -> LakeBeds:
    """Return `beds` of one patch for each site, reshaped to have the areas of a table.

    The lowest sites are flooded first, and of equally low ones those that lie furthest `inland`.
    """
    curves = gather_each(partial(_read_curve, files, table, "area", AREA), beds.names)
    patches = []
    for lake, (stage, area) in enumerate(curves):
        sites = np.flatnonzero(beds.lake == lake)
        sites = sites[np.lexsort((-inland[sites], beds.bed[sites].round(6)))]
        drawn = beds.area[sites].sum()
        if not 0.5 < area[-1] / drawn < 2:
            files.warn(
                f"{key}: '{beds.names[lake]}' covers {drawn:,.0f} of the domain, but its table "
                f"reaches {area[-1]:,.0f} {files.units().unit_name(AREA)}, all of which leaks into "
                "it. Check the unit, and that the whole lake is in the domain."
            )
        rank, patch_area, bed = _patches(np.cumsum(beds.area[sites]) / drawn, stage, area)
        patches.append((np.full(len(rank), lake), sites[rank], patch_area, bed))
    lakes, site, area, bed = map(np.concatenate, zip(*patches, strict=True))
    lowest = np.array([own[-1].min() for own in patches])
    return beds._replace(lake=lakes, site=site, area=area, bed=bed, lowest=lowest)


def outlets_from_table(files: CaseFiles, table: Table, names: Objects) -> Outlets:
    """Return outlets whose flows follow a table, extended by its last slope. Others have none."""
    entries = []
    listed = np.arange(len(names))
    if table.has("name") and (has_rows := indices_of(names, list(table.labels("name"))) >= 0).any():
        listed = listed[has_rows]
    curves = gather_each(partial(_read_curve, files, table, "flow", FLOW), names[listed])
    for lake, (stage, flow) in zip(listed, curves, strict=True):
        if flow[0] > 0:
            raise InputError(f"{table.name}: add a first row with the stage at which flow is 0.")
        steepening = np.diff(np.diff(flow) / np.diff(stage), prepend=0)
        entries.append((np.full(len(steepening), lake), stage[:-1], steepening))
    lakes, level, factor = map(np.concatenate, zip(*entries, strict=True))
    return Outlets(lakes, level, factor, 1.0)


def _patches(flooded: Floats, stage: Floats, area: Floats) -> tuple[Integers, Floats, Floats]:
    """Return each patch's site, area and bed, given the share that is `flooded` with each site."""
    share = area / area[-1]
    by_stage = np.interp(np.linspace(stage[0], stage[-1], _BANDS + 1), stage, share)
    edges = np.unique(np.r_[0, flooded, share, by_stage].round(9))
    middle = (edges[1:] + edges[:-1]) / 2
    rank = np.minimum(np.searchsorted(flooded, middle), len(flooded) - 1)
    return rank, np.diff(edges) * area[-1], np.interp(middle, share, stage)


def _read_curve(
    files: CaseFiles, table: Table, column: str, dimension: Dimension, name: str
) -> tuple[Floats, Floats]:
    """Return one lake's rising stages, and a column that does not fall."""
    if table.has("name"):
        names = table.labels("name")
        table = table.take(np.flatnonzero(indices_of(names, [name]) == 0))
        if not len(table):
            raise InputError(f"{table.name} has no rows for '{name}'. {suggest(name, names)}")
    stage = Number(Rule(LENGTH)).read(table, "stage", files.units())
    values = Number(Rule(dimension, at_least=0)).read(table, column, files.units())
    order = np.argsort(stage)
    stage = stage[order]
    values = values[order]
    if len(stage) < 2 or not values[-1] > 0:
        raise InputError(f"{table.name} needs two or more rows for '{name}', with some {column}.")
    rises = np.r_[True, (np.diff(stage) > 0) & (np.diff(values) >= 0)]
    complaint = f"repeats a stage, or has less {column} than a lower one. Correct it."
    require(table.take(order), rises, complaint)
    return stage, values
