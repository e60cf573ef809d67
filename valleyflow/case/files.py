"""The files of one case: each is found, read once, placed in the case's frame and hashed."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import shapely

from valleyflow.case import schema
from valleyflow.case.cache import BuildCache
from valleyflow.case.validate import validate
from valleyflow.common.errors import (
    InputError,
    Problem,
    gather_all,
    once,
    quoted_list,
    suggest,
    under_key,
)
from valleyflow.common.units import LENGTH, TIME, Units
from valleyflow.readers.crs import (
    LOCAL,
    CoordinateFrame,
    could_be_degrees,
    is_on_earth,
    parse_crs,
    utm_zone,
)
from valleyflow.readers.features import POLYGON, Features, parts_of, points_of_table, read_vector
from valleyflow.readers.rasters import Raster
from valleyflow.readers.table_files import TABLE_SUFFIXES, read_table
from valleyflow.readers.tables import Spelling, Table
from valleyflow.readers.text import canonical


class CaseFiles:
    """Reads what a case refers to, and keeps the warnings that arise.

    `basis` has the settings on which the reading of any file depends.
    """

    def __init__(
        self, settings: schema.Settings, folder: Path, cache: BuildCache | None = None
    ) -> None:
        self.settings, self.cache = settings, cache or BuildCache()
        self.column_factor: Callable[[str], float] = lambda _: 1.0
        self.folder = folder
        self.warnings: list[str] = []
        self.units = once(self._units)
        self.frame = once(self._frame)
        self.domain = once(self._domain)
        self._spelling = Spelling(settings.tables.decimal, settings.tables.day_first)
        self._used: dict[str, Path] = {}
        self.basis = [settings.crs, settings.units, settings.tables, settings.mesh.domain]
        self._read: dict[object, Callable[[], Any]] = self.cache.recall("files", self.basis, dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def scale(self) -> float:
        """The length of one unit of x and y, in the case's unit of length."""
        return self.frame().metres / self.units().metres

    def find(self, name: str) -> Path | None:
        """A file by a path that may come from Windows, where letter case does not matter."""
        if self.cache.aliases is not None:
            return self.cache.aliases.get(name)
        plain = name.strip().replace("\\", "/")
        if plain.startswith("//"):  # On Windows, even looking for it would reach the network.
            return None
        path = self.folder / plain
        try:
            return _ignoring_case(path)
        except (OSError, ValueError):
            return None

    def path(self, name: str) -> Path:
        path = self.find(name)
        if path is None and re.match(r"\s*([/\\]{2}|/vsi|\w{2,}://)", name):
            raise InputError(f"'{name}' is not on this machine. Copy it into the case's folder.")
        if path is not None and not (path.is_file() or path.is_dir()):
            raise InputError(f"'{name}' is not an ordinary file. Name one that is.")
        if path is None:
            wanted = Path(name.replace("\\", "/"))
            folder = self.find(str(wanted.parent))
            beside = sorted(p.name for p in folder.iterdir()) if folder and folder.is_dir() else []
            remedy = suggest(wanted.name, beside) if beside else "Paths start at the case's folder."
            raise InputError(f"there is no file '{name}'. {remedy}")
        self._used[name] = path
        return path

    def table(self, given: schema.AnyFile) -> Table:
        form = file_form(given)
        table = self._table(form.file, form.sheet)
        table = replace(table, given_unit=form.unit)
        return table.take(_selected(table, form)) if form.where else table

    def features(self, given: schema.AnyFile) -> Features:
        """Features in the case's frame. Those that the model has derived pass as they are."""
        if isinstance(given, Features):
            return given
        form = file_form(given)
        key = (form.file, form.layer, form.sheet, form.crs, repr(form.where))
        return self._once(key, lambda: self._with_shapes(self._unplaced(form).into(self.frame())))

    def raster(self, form: schema.MapForm) -> Raster:
        stated = None if form.crs is None else parse_crs(form.crs)
        raster = Raster.open(self.path(form.file), form.file, form.band, stated)
        if raster.crs is None:
            self.assume_frame(form.file)
        return raster

    def inputs(self) -> list[Path]:
        return list(self._used.values())

    def hashes(self) -> dict[str, str]:
        """SHA-256 of every file that was read, and of its companions."""
        paths = {}
        for name, path in self._used.items():
            folder = PurePosixPath(name.replace("\\", "/")).parent
            for part in parts_of(path):
                inner = (folder / part.relative_to(path.parent).as_posix()).as_posix()
                paths[name if part == path else inner] = part
        return {name: digest_of(path) for name, path in sorted(paths.items())}

    def _once(self, key: object, read: Callable[[], Any]) -> Any:
        try:
            return self._read.setdefault(key, once(read))()
        except OSError as error:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None

    def _table(self, name: str, sheet: str | None) -> Table:
        return self._once(
            (name, sheet), lambda: read_table(self.path(name), name, self._spelling, sheet)
        )

    def _unplaced(self, form: schema.FileForm) -> Features:
        path = self.path(form.file)
        if path.suffix.lower() in TABLE_SUFFIXES and path.is_file():
            features = points_of_table(self._table(form.file, form.sheet))
        else:
            features = self._with_shapes(read_vector(path, form.file, form.layer, self._spelling))
            if form.crs is None:
                features = self._with_plausible_crs(features, path)
        if form.crs is not None:
            features = replace(features, crs=parse_crs(form.crs))
        return features.take(_selected(features.table, form))

    def _with_shapes(self, features: Features) -> Features:
        empty = shapely.is_missing(features.geometry) | shapely.is_empty(features.geometry)
        name = features.table.name
        if empty.all():
            raise InputError(f"no feature of {name} has a shape. Export it again.")
        if empty.any():
            self.warn(
                f"{name}: left out for having no shape: {quoted_list(features.names[empty])}."
            )
        return features.take(np.flatnonzero(~empty))

    def _with_plausible_crs(self, features: Features, path: Path) -> Features:
        name, bounds = features.table.name, shapely.total_bounds(features.geometry)
        if features.crs and features.crs.is_geographic and not could_be_degrees(bounds):
            # GDAL calls every GeoJSON file that names no system longitude and latitude.
            if not path.suffix.lower().endswith("json") and self.settings.crs != LOCAL:
                raise InputError(
                    f"{name} says that it is in degrees ({features.crs.name}), but its x and y "
                    f"reach {bounds[2]:,.0f} and {bounds[3]:,.0f}. "
                    f'State its true system: {{ file = "{name}", crs = "EPSG:..." }}.'
                )
            features = replace(features, crs=None)
        if features.crs and features.crs.is_projected and not is_on_earth(features.crs, bounds):
            raise InputError(
                f"{name} says that it is in {features.crs.name}, where its x and y of "
                f"{bounds[2]:,.6g} and {bounds[3]:,.6g} cannot be right. "
                f'State its true system: {{ file = "{name}", crs = "EPSG:..." }}.'
            )
        if features.crs is None:
            self.assume_frame(name)
        return features

    def assume_frame(self, name: str) -> None:
        if self.settings.crs != LOCAL:
            self.warn(
                f"{name} names no coordinate system, so it is taken to be in the case's. "
                f'To state one: {{ file = "{name}", crs = "EPSG:..." }}.'
            )

    def _domain(self) -> shapely.Geometry:
        with under_key("mesh.domain"):
            polygons = self.features(self.settings.mesh.domain).require(POLYGON)
            if not (domain := shapely.union_all(polygons.geometry)).area > 0:
                raise InputError(f"{polygons.table.name} encloses no area. Draw it again.")
        return domain

    def _units(self) -> Units:
        def check(key: str, unit: str) -> None:
            with under_key(f"units.{key}"):
                Units().factor(unit, LENGTH if key == "length" else TIME)

        gather_all(*(partial(check, key, unit) for key, unit in self.settings.units))
        return Units(self.settings.units.length, self.settings.units.time)

    def _frame(self) -> CoordinateFrame:
        if self.settings.crs == LOCAL:
            return CoordinateFrame(None, self.units().metres)
        if self.settings.crs is not None:
            with under_key("crs"):
                return CoordinateFrame.of(parse_crs(self.settings.crs))
        remedy = f'Give it, as in crs = "EPSG:26910", or crs = "{LOCAL}" for a plane on no map.'
        if self.settings.mesh.file is not None and self.settings.mesh.domain is None:
            raise InputError(Problem(f"missing, and a mesh file names none. {remedy}", "crs"))
        key, given = "mesh.domain", self.settings.mesh.domain
        if given is None and self.settings.rootzone is not None:
            key, given = "rootzone.land", self.settings.rootzone.land
        with under_key(key):
            domain = self._unplaced(file_form(given))
        if domain.crs is None:
            message = f"missing, and {domain.table.name} names no coordinate system. {remedy}"
            raise InputError(Problem(message, "crs"))
        centre = shapely.total_bounds(domain.geometry).reshape(2, 2).mean(axis=0)
        return CoordinateFrame.of(
            utm_zone(domain.crs, centre) if domain.crs.is_geographic else domain.crs
        )


def file_form(given: schema.AnyFile) -> schema.FileForm:
    if given is None:
        raise InputError("missing. Give the name of a file.")
    if isinstance(given, schema.FileForm):
        return given
    return validate(schema.FileForm, given if isinstance(given, dict) else {"file": str(given)})


def _selected(table: Table, form: schema.FileForm) -> np.ndarray:
    keep = np.ones(len(table), bool)
    for column, wanted in form.where.items():
        found = pd.Series(table.labels(column))
        keep &= found.map(canonical).isin([canonical(value) for value in wanted]).to_numpy()
        if not keep.any():
            raise InputError(
                f"nothing in {table.name} has {column} = {quoted_list(wanted)}. "
                + suggest(str(wanted[0]), found.unique())
            )
    return np.flatnonzero(keep)


def _ignoring_case(path: Path) -> Path | None:
    if path.exists():
        return path
    parent = _ignoring_case(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    matches = [p for p in parent.iterdir() if p.name.casefold() == path.name.casefold()]
    return matches[0] if len(matches) == 1 else None


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
