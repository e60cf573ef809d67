"""The land of the root zone: what grows on each polygon in each year, and on what."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.case import schema
from valleyflow.case.columns import Choice, Number, indices_of, look_up, require
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.rules import Rule
from valleyflow.common.arrays import Booleans, Integers
from valleyflow.common.errors import InputError, Problem, gather, gather_all, suggest, under_key
from valleyflow.common.units import NUMBER
from valleyflow.readers.features import POLYGON, Features
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical
from valleyflow.rootzone.balance.variables import NATIVE
from valleyflow.rootzone.crops import CropTables

SOURCES = ("groundwater", "surface", "mixed", "unknown")
GROUNDWATER, SURFACE, MIXED, UNKNOWN = range(len(SOURCES))
NO_DISTRICT, USUAL_SOIL = "unassigned", "loam"
YEAR = Number(Rule(NUMBER, least=1000, most=9999))
Covers = dict[int, sparse.csr_array]


@dataclass(frozen=True)
class Land:
    """Arrays have an entry for each polygon.

    `covers` has its share under each crop, by the water year from which that holds.
    """

    features: Features
    covers: Covers
    irrigated: Booleans
    soil: Integers
    source: Integers
    district: Integers
    districts: list[str]

    @property
    def crops(self) -> Integers:
        return np.unique(np.concatenate([cover.indices for cover in self.covers.values()]))


def read_land(files: CaseFiles, settings: schema.RootZoneKeys, tables: CropTables) -> Land:
    with under_key("rootzone.land"):
        features = files.features(settings.land).require(POLYGON)
        table = features.table
        covers, soil, source = gather_all(
            partial(_covers, files, settings, tables, table),
            partial(_soils, files, tables, table),
            partial(Choice(SOURCES, "unknown").read, table, "source", files.units()),
        )
    if not any(cover.nnz for cover in covers.values()):
        raise InputError(
            Problem("gives no land any crop. Add crops or shares.", "rootzone.land_use")
        )
    names = table.labels("district") if table.has("district") else np.full(len(table), "", object)
    names[names == ""] = NO_DISTRICT
    districts = list({canonical(name): name for name in pd.unique(names)}.values())
    irrigated = sum(covers.values()) @ (tables.crops().columns["kind"] != NATIVE) > 0
    return Land(features, covers, irrigated, soil, source, indices_of(names, districts), districts)


def _soils(files: CaseFiles, tables: CropTables, land: Table) -> Integers:
    if land.has("soil") or tables.settings.soils is not None:
        return tables.soils().find(land, "soil")
    files.warn(
        f"rootzone.land: {land.name} names no soil, so all of it is taken to be {USUAL_SOIL}."
    )
    return np.full(len(land), tables.soils().names.index(USUAL_SOIL))


def _covers(
    files: CaseFiles, settings: schema.RootZoneKeys, tables: CropTables, land: Table
) -> Covers:
    crops, form = tables.crops(), settings.land_use
    if form is None:
        places = np.arange(len(land)), crops.find(land, "crop")
        return {0: sparse.csr_array((np.ones(len(land)), places), (len(land), len(crops.names)))}
    with under_key("rootzone.land_use"):
        table = files.table(form.model_dump(exclude={"key"}))
        rows, years, shares = _land_use(files, table, form.key, tables)
        keys = list(pd.unique(table.labels(form.key)))
        key = indices_of(table.labels(form.key), keys)[rows]
        repeats = rows[pd.MultiIndex.from_arrays([key, years]).duplicated()]
        require(
            table, ~np.isin(np.arange(len(table)), repeats), "repeats an earlier row. Keep one."
        )
        where = partial(land.place, column=form.key)
        of_polygon = look_up(land.labels(form.key), keys, where, f"in {table.name}")
    # An entry holds until the next for its key, and the first also for the years before it.
    entry = pd.Series(np.arange(len(key)), [years, key]).unstack().ffill().bfill().astype(int)
    return {int(year): shares[row[of_polygon].to_numpy()] for year, row in entry.iterrows()}


def _is_remark(table: Table, column: str, crops: list[str]) -> bool:
    """Whether a column names no crop and holds no number."""
    has_numbers = pd.Series(table.labels(column)).str.match(r"[\d.,]+%?$").any()
    return not has_numbers and canonical(column) not in map(canonical, crops)


def _land_use(
    files: CaseFiles, table: Table, key: str, tables: CropTables
) -> tuple[Integers, Integers, sparse.csr_array]:
    """The entries of a land-use table: the row of each, its year, and its shares of the crops."""
    crops, rows = tables.crops(), np.arange(len(table))
    others = [c for c in table.columns if canonical(c) not in (canonical(key), "year")]
    one_crop = sparse.eye_array(len(crops.names), format="csr")
    if by_year := [column for column in others if column.isdigit() and int(column) >= 1000]:
        found = gather_all(*(partial(crops.find, table, year) for year in by_year))
        years = np.repeat(list(map(int, by_year)), len(table))
        return np.tile(rows, len(by_year)), years, one_crop[np.concatenate(found)]
    years = YEAR.read(table, "year", files.units()) if table.has("year") else 0 * rows
    require(table, years % 1 == 0, "is not a whole year. Correct it.", "year")
    if table.has("crop"):
        for column in {"share", "fraction", "percent"} & set(map(canonical, others)):
            files.warn(
                f"{table.name}: the column '{column}' is not used. For shares, give a column for "
                "each crop."
            )
        return rows, years.astype(int), one_crop[crops.find(table, "crop")]
    others = [c for c in others if not _is_remark(table, c, crops.names)]
    crop = indices_of(np.array(others, object), crops.names)
    if unknown := [column for column, place in zip(others, crop, strict=True) if place < 0]:
        complaint = "{}: the column '{}' names no crop. {}".format
        raise InputError(*(complaint(table.name, c, suggest(c, crops.names)) for c in unknown))
    share = Number(Rule(NUMBER, least=0, most=1), 0.0)
    shares = pd.DataFrame(
        gather({c: partial(share.read, table, c, files.units()) for c in others}), rows
    )
    total = shares.sum(axis=1).to_numpy()
    require(table, total < 1.01, "has shares that add up to more than 1. Correct them.")
    scaled = sparse.csr_array(shares.to_numpy(float) / np.maximum(total, 1)[:, None])
    return rows, years.astype(int), scaled @ one_crop[crop]
