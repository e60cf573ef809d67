"""The land of the root zone: the crops, soil, source of water and district of each polygon."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.values import Rule
from valleyflow.case.values.columns import Choice, Number, indices_of, look_up, require
from valleyflow.common.arrays import Booleans, Integers
from valleyflow.common.errors import InputError, Problem, gather, gather_all, suggest, under_key
from valleyflow.common.units import NUMBER
from valleyflow.readers.features import POLYGON, Features
from valleyflow.readers.tables import Table
from valleyflow.readers.text import canonical
from valleyflow.rootzone.balance.variables import NATIVE
from valleyflow.rootzone.crops import Catalogue, CropTables

SOURCES = ("groundwater", "surface", "mixed", "unknown")
GROUNDWATER, SURFACE, MIXED, UNKNOWN = range(len(SOURCES))
_NO_DISTRICT = "unassigned"
_DEFAULT_SOIL = "loam"
_YEAR = Number(Rule(NUMBER, at_least=1000, at_most=9999))
_SHARE = Number(Rule(NUMBER, at_least=0, at_most=1), 0.0)
Covers = dict[int, sparse.csr_array]


@dataclass(frozen=True)
class Land:
    """The polygons of `rootzone.land`, with an entry for each in every array.

    - `covers` holds matrices, shaped (polygons, crops), of the share of each polygon under each
      crop. Each is keyed by the water year from which it holds, or by 0 if no years are given.
    - `irrigated` is true for a polygon that has anything but native vegetation, in any year.
    - `soil` indexes the catalogue of soils, `source` indexes SOURCES, and `district` indexes the
      names in `districts`.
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
        """The crops that are grown anywhere in any year, as indices in the catalogue of crops."""
        return np.unique(np.concatenate([cover.indices for cover in self.covers.values()]))


def read_land(files: CaseFiles, settings: RootZoneKeys, tables: CropTables) -> Land:
    """Read the polygons of `rootzone.land`, with their crops from any `rootzone.land_use`."""
    with under_key("rootzone.land"):
        features = files.features(settings.land).require(POLYGON)
        table = features.table
        covers, soil, source = gather_all(
            partial(_read_covers, files, settings, tables, table),
            partial(_read_soils, files, tables, table),
            partial(Choice(SOURCES, "unknown").read, table, "source", files.units()),
        )
    if not any(cover.nnz for cover in covers.values()):
        message = "gives no land any crop. Add crops or shares."
        raise InputError(Problem(message, "rootzone.land_use"))
    names = table.labels("district") if table.has("district") else np.full(len(table), "", object)
    names[names == ""] = _NO_DISTRICT
    # Names that differ only in case or spacing are one district.
    districts = list({canonical(name): name for name in pd.unique(names)}.values())
    is_not_native = tables.crops().columns["kind"] != NATIVE
    irrigated = (sum(covers.values()) @ is_not_native) > 0
    return Land(features, covers, irrigated, soil, source, indices_of(names, districts), districts)


def _read_soils(files: CaseFiles, tables: CropTables, land: Table) -> Integers:
    """Return each polygon's soil, which is the default if the case says nothing of soils."""
    if land.has("soil") or tables.settings.soils is not None:
        return tables.soils().find(land, "soil")
    files.warn(
        f"rootzone.land: {land.name} names no soil, so all of it is taken to be {_DEFAULT_SOIL}."
    )
    return np.full(len(land), tables.soils().names.index(_DEFAULT_SOIL))


def _read_covers(
    files: CaseFiles, settings: RootZoneKeys, tables: CropTables, land: Table
) -> Covers:
    """Return `Land.covers`, from the land-use table or else from the land's own column `crop`."""
    crops = tables.crops()
    form = settings.land_use
    if form is None:
        return {0: _single_crop_shares(crops.find(land, "crop"), crops)}
    with under_key("rootzone.land_use"):
        table = files.table(form.model_dump(exclude={"key"}))
        rows, years, shares = _read_land_use(files, table, form.key, crops)
        keys = list(pd.unique(table.labels(form.key)))
        entry_key = indices_of(table.labels(form.key), keys)[rows]
        repeats = rows[pd.MultiIndex.from_arrays([entry_key, years]).duplicated()]
        is_repeat = np.isin(np.arange(len(table)), repeats)
        require(table, ~is_repeat, "repeats an earlier row. Keep one.")
        where = partial(land.place, column=form.key)
        polygon_key = look_up(land.labels(form.key), keys, where, f"in {table.name}")
    # This table has a row for each year and a column for each key. An entry holds until the next
    # for its key, and the first also holds for the years before it.
    entries = pd.Series(np.arange(len(rows)), [years, entry_key]).unstack()
    entries = entries.ffill().bfill().astype(int)
    return {int(year): shares[row[polygon_key].to_numpy()] for year, row in entries.iterrows()}


def _read_land_use(
    files: CaseFiles, table: Table, key: str, crops: Catalogue
) -> tuple[Integers, Integers, sparse.csr_array]:
    """Return the row, the year and the crop shares of each entry in a land-use table.

    The table has one of three layouts: a column of crops for each year, a single column `crop`, or
    a column of shares for each crop. The last two may have a column `year`, or else the year is 0.
    The shares are shaped (entries, crops).
    """
    rows = np.arange(len(table))
    columns = [c for c in table.columns if canonical(c) not in (canonical(key), "year")]
    if year_columns := [column for column in columns if column.isdigit() and int(column) >= 1000]:
        crop = np.concatenate(gather_all(*(partial(crops.find, table, c) for c in year_columns)))
        years = np.repeat(list(map(int, year_columns)), len(table))
        return np.tile(rows, len(year_columns)), years, _single_crop_shares(crop, crops)
    years = _YEAR.read(table, "year", files.units()) if table.has("year") else np.zeros(len(table))
    require(table, years % 1 == 0, "is not a whole year. Correct it.", "year")
    if not table.has("crop"):
        return rows, years.astype(int), _read_shares(files, table, columns, crops)
    for column in {"share", "fraction", "percent"} & set(map(canonical, columns)):
        files.warn(
            f"{table.name}: the column '{column}' is not used. For shares, give a column for "
            "each crop."
        )
    return rows, years.astype(int), _single_crop_shares(crops.find(table, "crop"), crops)


def _read_shares(
    files: CaseFiles, table: Table, columns: list[str], crops: Catalogue
) -> sparse.csr_array:
    """Return the shares, shaped (rows, crops), from a table that has a column for each crop.

    Shares that exceed 1 in all by less than 1%, as rounded ones may, are scaled to add up to 1.
    """
    columns = [c for c in columns if not _is_remark(table, c, crops.names)]
    crop = indices_of(np.array(columns, object), crops.names)
    problems = [
        f"{table.name}: the column '{columns[i]}' names no crop. {suggest(columns[i], crops.names)}"
        for i in np.flatnonzero(crop < 0)
    ]
    if problems:
        raise InputError(*problems)
    by_crop = gather({c: partial(_SHARE.read, table, c, files.units()) for c in columns})
    shares = pd.DataFrame(by_crop, range(len(table)))
    total = shares.sum(axis=1).to_numpy()
    require(table, total < 1.01, "has shares that add up to more than 1. Correct them.")
    scaled = sparse.csr_array(shares.to_numpy(float) / np.maximum(total, 1)[:, None])
    return scaled @ _single_crop_shares(crop, crops)


def _single_crop_shares(crop: Integers, crops: Catalogue) -> sparse.csr_array:
    """Return a matrix of shares in which row i is wholly under `crop[i]`."""
    return sparse.eye_array(len(crops.names), format="csr")[crop]


def _is_remark(table: Table, column: str, crops: list[str]) -> bool:
    """Return whether a column names no crop and holds no number, and so can be ignored."""
    has_numbers = pd.Series(table.labels(column)).str.match(r"[\d.,]+%?$").any()
    return not has_numbers and canonical(column) not in map(canonical, crops)
