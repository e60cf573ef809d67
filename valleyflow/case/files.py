"""Finding and reading the files that a case names, in the case's coordinate system."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from valleyflow.case import schema
from valleyflow.case.cache import BuildCache
from valleyflow.case.keys.files import FileForm
from valleyflow.case.keys.maps import MapForm
from valleyflow.case.keys.section import AnyFile
from valleyflow.case.validate import validate
from valleyflow.common.arrays import Floats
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
    is_plausible_in,
    parse_crs,
    utm_zone,
)
from valleyflow.readers.features import (
    POLYGON,
    Features,
    file_with_companions,
    points_of_table,
    read_vector,
)
from valleyflow.readers.rasters import Raster
from valleyflow.readers.table_files import TABLE_SUFFIXES, read_table
from valleyflow.readers.tables import Table, TableConventions
from valleyflow.readers.text import canonical


class CaseFiles:
    """The files of one case. Each is read once, and the warnings that arise are collected.

    `units()`, `frame()` and `domain()` return the case's units, coordinate frame and outline,
    each worked out when first asked for. `column_factor(name)` returns the number by which
    parameters multiply a column of the root zone's tables. `basis` lists the settings on which
    the reading of any file depends, for use in cache keys.
    """

    def __init__(
        self, settings: schema.Settings, folder: Path, cache: BuildCache | None = None
    ) -> None:
        self.settings = settings
        self.cache = cache or BuildCache()
        self.column_factor: Callable[[str], float] = lambda _: 1.0
        self.folder = folder
        self.warnings: list[str] = []
        self.units = once(self._read_units)
        self._stated_frame = once(self._read_frame)
        self.frame = once(self._choose_frame)
        self.domain = once(self._read_domain)
        self._conventions = TableConventions(**dict(settings.tables), warn=self.warn)
        self._used: dict[str, Path] = {}
        self.basis = [settings.crs, settings.units, settings.tables, settings.mesh.domain]
        self._loaded: dict[object, Callable[[], Any]] = self.cache.get_or_build(
            "files", self.basis, dict
        )

    def warn(self, message: str) -> None:
        """Add a warning, unless the same one has already been given."""
        if message not in self.warnings:
            self.warnings.append(message)

    def scale(self) -> float:
        """Return the length of one unit of x and y, in the case's unit of length."""
        return self.frame().metres / self.units().metres

    def unstated_frame(self) -> CoordinateFrame:
        """Return the frame of any x and y that name no system.

        That is the case's own, unless the domain's system was too distorted to solve the case in.
        """
        return self._stated_frame()[0]

    def assumed_crs(self) -> pyproj.CRS | None:
        """Return the system from which such x and y must be transformed, if they must."""
        return None if self.unstated_frame() is self.frame() else self.unstated_frame().crs

    def find(self, name: str) -> Path | None:
        """Return the path of a file that the case names, or None if there is none.

        The name may come from Windows, so backslashes are allowed and letter case is ignored.
        """
        if self.cache.aliases is not None:
            return self.cache.aliases.get(name)
        posix_name = name.strip().replace("\\", "/")
        if posix_name.startswith("//"):  # On Windows, even looking for it would reach the network.
            return None
        try:
            return _find_ignoring_case(self.folder / posix_name)
        except (OSError, ValueError):
            return None

    def path(self, name: str) -> Path:
        """Return the path of a file that must exist, and record it as an input of the run."""
        path = self.find(name)
        if path is None and re.match(r"\s*([/\\]{2}|/vsi|\w{2,}://)", name):
            raise InputError(f"'{name}' is not on this machine. Copy it into the case's folder.")
        if path is not None and not (path.is_file() or path.is_dir()):
            raise InputError(f"'{name}' is not an ordinary file. Name one that is.")
        if path is None:
            wanted = Path(name.replace("\\", "/"))
            folder = self.find(str(wanted.parent))
            others = sorted(p.name for p in folder.iterdir()) if folder and folder.is_dir() else []
            remedy = suggest(wanted.name, others) if others else "Paths start at the case's folder."
            raise InputError(f"there is no file '{name}'. {remedy}")
        self._used[name] = path
        return path

    def table(self, given: AnyFile) -> Table:
        """Return the table in a file, with only the rows that its `where` option selects."""
        form = file_form(given)
        table = self._whole_table(form.file, form.sheet)
        table = replace(table, given_unit=form.unit)
        return table.take(_selected_rows(table, form)) if form.where else table

    def features(self, given: AnyFile) -> Features:
        """Return the features in a file, in the case's frame.

        Features that the model has derived itself are returned as they are.
        """
        if isinstance(given, Features):
            return given
        form = file_form(given)

        def read() -> Features:
            features = self._features_in_own_crs(form)
            features = replace(features, crs=features.crs or self.assumed_crs())
            return self._drop_empty(features.into(self.frame()))

        key = (form.file, form.layer, form.sheet, form.crs, repr(form.where))
        return self._read_once(key, read)

    def raster(self, form: MapForm) -> Raster:
        """Open one band of a raster, and warn if it names no coordinate system."""
        stated = None if form.crs is None else parse_crs(form.crs)
        raster = Raster.open(self.path(form.file), form.file, form.band, stated)
        if raster.crs is None:
            self.warn_of_missing_crs(form.file)
            return replace(raster, crs=self.assumed_crs())
        return raster

    def inputs(self) -> list[Path]:
        """Return the paths of the files that have been used so far."""
        return list(self._used.values())

    def hashes(self) -> dict[str, str]:
        """Return the SHA-256 of each file used, and of companions such as a .dbf, by name."""
        paths = {}
        for name, path in self._used.items():
            folder = PurePosixPath(name.replace("\\", "/")).parent
            for part in file_with_companions(path):
                part_name = (folder / part.relative_to(path.parent).as_posix()).as_posix()
                paths[name if part == path else part_name] = part
        return {name: file_sha256(path) for name, path in sorted(paths.items())}

    def _read_once(self, key: object, read: Callable[[], Any]) -> Any:
        try:
            return self._loaded.setdefault(key, once(read))()
        except OSError as error:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None

    def _whole_table(self, name: str, sheet: str | None) -> Table:
        return self._read_once(
            (name, sheet), lambda: read_table(self.path(name), name, self._conventions, sheet)
        )

    def _features_in_own_crs(self, form: FileForm) -> Features:
        path = self.path(form.file)
        if path.suffix.lower() in TABLE_SUFFIXES and path.is_file():
            features = points_of_table(self._whole_table(form.file, form.sheet))
        else:
            features = self._drop_empty(read_vector(path, form.file, form.layer, self._conventions))
            if form.crs is None:
                features = self._with_plausible_crs(features, path)
        if form.crs is not None:
            features = replace(features, crs=parse_crs(form.crs))
        return features.take(_selected_rows(features.table, form))

    def _drop_empty(self, features: Features) -> Features:
        """Return the features that have a shape, and warn of the others."""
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
        """Check that the coordinates are possible in the system that their file names."""
        name = features.table.name
        bounds = shapely.total_bounds(features.geometry)
        remedy = f'State its true system: {{ file = "{name}", crs = "EPSG:..." }}.'
        if features.crs and features.crs.is_geographic and not could_be_degrees(bounds):
            # GDAL calls every GeoJSON file that names no system longitude and latitude.
            if not path.suffix.lower().endswith("json") and self.settings.crs != LOCAL:
                raise InputError(
                    f"{name} says that it is in degrees ({features.crs.name}), but its x and y "
                    f"reach {bounds[2]:,.0f} and {bounds[3]:,.0f}. {remedy}"
                )
            features = replace(features, crs=None)
        if features.crs and features.crs.is_projected and not is_plausible_in(features.crs, bounds):
            raise InputError(
                f"{name} says that it is in {features.crs.name}, where its x and y of "
                f"{bounds[2]:,.6g} and {bounds[3]:,.6g} cannot be right. {remedy}"
            )
        if features.crs is None:
            self.warn_of_missing_crs(name)
        return features

    def warn_of_missing_crs(self, name: str) -> None:
        """Warn that a file is taken to be in the case's coordinate system, if it has one."""
        if self.settings.crs != LOCAL:
            self.warn(
                f"{name} names no coordinate system, so it is taken to be in the case's. "
                f'To state one: {{ file = "{name}", crs = "EPSG:..." }}.'
            )

    def _read_domain(self) -> shapely.Geometry:
        with under_key("mesh.domain"):
            polygons = self.features(self.settings.mesh.domain).require(POLYGON)
            domain = shapely.union_all(polygons.geometry)
            if not domain.area > 0:
                raise InputError(f"{polygons.table.name} encloses no area. Draw it again.")
        return domain

    def _read_units(self) -> Units:
        def check(key: str, unit: str) -> None:
            with under_key(f"units.{key}"):
                Units().factor(unit, LENGTH if key == "length" else TIME)

        gather_all(*(partial(check, key, unit) for key, unit in self.settings.units))
        return Units(self.settings.units.length, self.settings.units.time)

    def _choose_frame(self) -> CoordinateFrame:
        """Return the stated frame, or a UTM zone in place of a file's that is not true to scale."""
        stated, centre = self._stated_frame()
        if centre is None:
            return stated
        frame = stated.true_to_scale(centre)
        if frame is not stated:
            self.warn(
                f"The domain's system, {stated.label}, changes areas here by "
                f"{stated.area_distortion(centre):+z.1%} and lengths by up to "
                f"{stated.length_distortion(centre):+.1%}, so the case is solved, and its results "
                f"are written, in {frame.name}. Any x and y that name no system are still taken "
                "to be in the domain's. To choose the system, set crs."
            )
        return frame

    def _read_frame(self) -> tuple[CoordinateFrame, Floats | None]:
        """Return the frame that `crs` names, or else that of the domain's or the land's file.

        For a file in degrees, the frame is the UTM zone of its centre. For a projected file, its
        centre is returned too.
        """
        if self.settings.crs == LOCAL:
            return CoordinateFrame(None, self.units().metres), None
        if self.settings.crs is not None:
            with under_key("crs"):
                return CoordinateFrame.from_crs(parse_crs(self.settings.crs)), None
        remedy = f'Give it, as in crs = "EPSG:26910", or crs = "{LOCAL}" for a plane on no map.'
        if self.settings.mesh.file is not None and self.settings.mesh.domain is None:
            raise InputError(Problem(f"missing, and a mesh file names none. {remedy}", "crs"))
        key = "mesh.domain"
        given = self.settings.mesh.domain
        if given is None and self.settings.rootzone is not None:
            key = "rootzone.land"
            given = self.settings.rootzone.land
        with under_key(key):
            domain = self._features_in_own_crs(file_form(given))
        if domain.crs is None:
            message = f"missing, and {domain.table.name} names no coordinate system. {remedy}"
            raise InputError(Problem(message, "crs"))
        centre = shapely.total_bounds(domain.geometry).reshape(2, 2).mean(axis=0)
        if domain.crs.is_geographic:
            return CoordinateFrame.from_crs(utm_zone(domain.crs, centre)), None
        return CoordinateFrame.from_crs(domain.crs), centre


def file_form(given: AnyFile) -> FileForm:
    """Return a file's name and options, whether the case gives a bare path or a table of keys."""
    if given is None:
        raise InputError("missing. Give the name of a file.")
    if isinstance(given, FileForm):
        return given
    return validate(FileForm, given if isinstance(given, dict) else {"file": str(given)})


def _selected_rows(table: Table, form: FileForm) -> np.ndarray:
    """Return the indices of the rows that match every column of the `where` option."""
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


def _find_ignoring_case(path: Path) -> Path | None:
    if path.exists():
        return path
    parent = _find_ignoring_case(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    matches = [p for p in parent.iterdir() if p.name.casefold() == path.name.casefold()]
    return matches[0] if len(matches) == 1 else None


def file_sha256(path: Path) -> str:
    """Return the SHA-256 of a file's contents, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
