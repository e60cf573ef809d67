"""The land of the root zone: what grows on each polygon, and each node's share of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from valleyflow.arrays import Floats, Integers, Objects
from valleyflow.case import schema
from valleyflow.case.catalogue import Choice, Number, distinct_names, look_up, places_of, require
from valleyflow.case.features import POLYGON, Features
from valleyflow.case.parameters import Rule
from valleyflow.case.sites import Sites
from valleyflow.case.text import canonical
from valleyflow.case.units import NUMBER
from valleyflow.errors import InputError, gather, gather_all, suggest, under_key
from valleyflow.model.context import Context
from valleyflow.model.crops import CropTables
from valleyflow.model.placement import pieces_within, points_within

SOURCES = ("groundwater", "surface", "mixed", "unknown")
GROUNDWATER, SURFACE, MIXED, UNKNOWN = range(len(SOURCES))
NO_DISTRICT = "unassigned"
_NOTICEABLE = 1e-4


@dataclass(frozen=True)
class Land:
    """Arrays have an entry for each polygon. `cover` has its share under each crop."""

    features: Features
    cover: sparse.csr_array
    soil: Integers
    source: Integers
    district: Integers
    districts: list[str]


def read_land(context: Context, settings: schema.RootZone, tables: CropTables) -> Land:
    with under_key("rootzone.land"):
        features = context.files.features(settings.land).require(POLYGON)
        table = features.table
        cover, soil, source = gather_all(
            partial(_cover, context, settings, tables, features),
            lambda: tables.soils().find(table, "soil"),
            partial(Choice(SOURCES, "unknown").read, table, "source", context.files.units()),
        )
    names = table.labels("district") if table.has("district") else np.full(len(table), "", object)
    names[names == ""] = NO_DISTRICT
    districts = list({canonical(name): name for name in pd.unique(names)}.values())
    return Land(features, cover, soil, source, places_of(names, districts), districts)


def _cover(
    context: Context, settings: schema.RootZone, tables: CropTables, features: Features
) -> sparse.csr_array:
    crops, count = tables.crops(), len(features)
    if settings.crop_shares is None:
        places = (np.arange(count), crops.find(features.table, "crop"))
        return sparse.csr_array((np.ones(count), places), (count, len(crops.names)))
    with under_key("rootzone.crop_shares"):
        key, shares = (
            settings.crop_shares.key,
            _crop_shares(context, settings.crop_shares, crops.names),
        )
        where = partial(features.table.place, column=key)
        row = look_up(
            features.table.labels(key), list(shares.index), where, f"in {settings.crop_shares.file}"
        )
    return sparse.csr_array(shares.to_numpy())[row]


def _crop_shares(context: Context, form: schema.CropShares, crops: list[str]) -> pd.DataFrame:
    """A table with a row for each polygon's key and a column for each crop."""
    table = context.files.table(form.model_dump(exclude={"key"}))
    share, units = Number(Rule(NUMBER, least=0, most=1), 0.0), context.files.units()
    names = {canonical(name) for name in (form.key, *crops)}
    if unknown := [column for column in table.columns if canonical(column) not in names]:
        raise InputError(
            *(f"{table.name}: the column '{c}' names no crop. {suggest(c, crops)}" for c in unknown)
        )
    columns = gather({crop: partial(share.read, table, crop, units) for crop in crops})
    shares = pd.DataFrame(columns, distinct_names(table, form.key))
    total = shares.sum(axis=1).to_numpy()
    require(table, total < 1.01, "has shares that add up to more than 1. Correct them.")
    return shares.div(np.maximum(total, 1), axis=0)


def lay_land(
    context: Context, settings: schema.RootZone, land: Land, zones: Sequence[Features]
) -> tuple[Sites, sparse.csr_array]:
    """One site in each piece of land, and the matrix of each piece's area at each node."""
    overlay = context.meshed().overlay
    with under_key("rootzone.land"):
        pieces, feature = pieces_within(context, land.features, zones, "rootzone.land")
    shares = overlay.shares(pieces, POLYGON)
    whole = overlay.shares(np.array([overlay.domain]), POLYGON).toarray()[0]
    if settings.uncovered == "nearest":
        shares = shares + _from_nearest(pieces, overlay.mesh.nodes, whole - shares.sum(axis=0))
    _report_cover(context, whole - shares.T @ land.cover.sum(axis=1)[feature], whole.sum())
    return Sites(
        points_within(pieces, POLYGON), land.features, feature
    ), shares * context.files.scale() ** 2


def _from_nearest(pieces: Objects, nodes: Floats, bare: Floats) -> sparse.csr_array:
    node = np.flatnonzero(bare > 1e-9 * np.abs(bare).max())
    piece = shapely.STRtree(pieces).nearest(shapely.points(nodes[node]))
    return sparse.csr_array((bare[node], (piece, node)), (len(pieces), len(nodes)))


def _report_cover(context: Context, bare: Floats, total: float) -> None:
    unit, scale = context.files.units().length, context.files.scale()
    findings = (
        (
            np.maximum(bare, 0),
            "has no land use, and gets no recharge or pumping from the root zone",
        ),
        (np.maximum(-bare, 0), "is under polygons that overlap, and is counted twice"),
    )
    for area, finding in findings:
        if area.sum() > _NOTICEABLE * total:
            x, y = context.meshed().mesh.nodes[area.argmax()]
            context.files.warn(
                f"rootzone.land: {area.sum() * scale**2:,.0f} {unit}2 ({area.sum() / total:.1%} of "
                f"the domain) {finding}; for one, near x = {x:.0f}, y = {y:.0f}."
            )
