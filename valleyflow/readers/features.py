"""Points, lines and polygons with their attributes, from GIS files or tables of x and y.

POINT, LINE and POLYGON are the dimensions of these kinds of geometry, and their indices in KINDS.
"""

import codecs
import re
import shutil
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import shapely

from valleyflow.common.arrays import Integers, Objects
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.readers.archives import gis_files_in
from valleyflow.readers.attributes import in_true_code_page
from valleyflow.readers.crs import CoordinateFrame, parse_crs
from valleyflow.readers.offline import offline_vectors, require_self_contained
from valleyflow.readers.tables import Table, TableConventions

POINT = 0
LINE = 1
POLYGON = 2
KINDS = ("points", "lines", "polygons")
_URL_CHARACTERS = re.compile("[!;?{}]")
_DEGREE_COLUMNS = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"))


@dataclass(frozen=True)
class Features:
    """Points, lines or polygons in two dimensions, with their attributes.

    `geometry` holds one Shapely object for each row of `table`. `crs` is their coordinate system,
    or None if it is unknown or local. They are sure to be valid once they are in a case's frame.
    """

    geometry: Objects
    table: Table
    crs: pyproj.CRS | None = None

    @classmethod
    def from_geometry(cls, geometry: Objects, name: str, **columns: Objects) -> "Features":
        """Return features that come from no file. `name` is what messages call them."""
        cells = pd.DataFrame(columns, index=range(1, len(geometry) + 1))
        return cls(geometry, Table(name, cells, row_word="feature"))

    def __len__(self) -> int:
        return len(self.geometry)

    @property
    def dimension(self) -> int:
        """Return POINT, LINE or POLYGON. A mixture of kinds is an input error."""
        dimensions = np.unique(shapely.get_dimensions(self.geometry))
        if len(dimensions) > 1:
            kinds = " and ".join(KINDS[kind] for kind in dimensions)
            raise InputError(f"{self.table.name} mixes {kinds}. Put each kind in its own file.")
        return int(dimensions[0])

    @property
    def names(self) -> Objects:
        """Return each feature's name from the column `name`, or else one like "feature 3"."""
        numbered = (f"{self.table.row_word} " + self.table.cells.index.astype(str)).to_numpy(object)
        if not self.table.has("name"):
            return numbered
        given = self.table.labels("name")
        return np.where(given == "", numbered, given)

    def require(self, dimension: int) -> "Features":
        """Return these features, after checking that all are of the given dimension."""
        if self.dimension != dimension:
            raise InputError(
                f"{self.table.name} holds {KINDS[self.dimension]}. "
                f"Give a file of {KINDS[dimension]}."
            )
        return self

    def take(self, rows: Integers) -> "Features":
        """Return the features at the given positions."""
        return replace(self, geometry=self.geometry[rows], table=self.table.take(rows))

    def into(self, frame: CoordinateFrame) -> "Features":
        """Return the features transformed into a frame, with invalid geometries repaired."""
        shapes = shapely.transform(
            self.geometry, lambda points: frame.transform_from(points, self.crs)
        )
        if not np.isfinite(shapely.bounds(shapes)).all():
            raise InputError(
                f"{self.table.name} cannot be placed in {frame.name}. If its coordinate system is "
                'wrong, state the true one: { file = "...", crs = "EPSG:..." }.'
            )
        invalid = ~shapely.is_valid(shapes)
        shapes[invalid] = shapely.make_valid(
            shapes[invalid], method="structure", keep_collapsed=False
        )
        return replace(self, geometry=shapes, crs=frame.crs)


class _Layer(NamedTuple):
    """What GDAL opens to read a layer, the layer's name, and its file within any zip archive."""

    source: str
    name: str | None
    member: str = ""

    @property
    def full_name(self) -> str:
        """Return the layer's file in its archive, and its name if that is not the file's."""
        if not self.member:
            return str(self.name)
        is_whole_file = PurePosixPath(self.member).stem == self.name
        return self.member if is_whole_file else f"{self.member}/{self.name}"

    def answers_to(self, wanted: str) -> bool:
        """Return whether a text is the layer's name, or its path with or without the suffix."""
        paths = (self.full_name, self.member, self.member.rpartition(".")[0])
        is_nested = "/" in wanted or "\\" in wanted or "." in wanted
        return wanted == self.name or (is_nested and wanted.replace("\\", "/") in paths)


def points_of_table(table: Table) -> Features:
    """Return a point for each row, from the columns x and y, or else longitude and latitude."""
    degree_pairs = [pair for pair in _DEGREE_COLUMNS if all(map(table.has, pair))]
    columns = degree_pairs[0] if degree_pairs and not table.has("x") else ("x", "y")
    points = np.column_stack([table.numbers(column) for column in columns])
    blank = ~np.isfinite(points).all(axis=1)
    if blank.any():
        others = f" (and {blank.sum() - 1:,} more)" if blank.sum() > 1 else ""
        place = table.place(int(np.argmax(blank)))
        raise InputError(f"{place} has no coordinates{others}. Fill them in.")
    crs = None if columns == ("x", "y") else pyproj.CRS.from_epsg(4326)
    return Features(shapely.points(points), table, crs)


def read_vector(
    path: Path, name: str, layer: str | None, conventions: TableConventions
) -> Features:
    """Return the features of a GIS file, in its own coordinates. Some may lack a geometry."""
    import pyogrio

    require_self_contained(path, name)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            offline_vectors(),
            _gdal_path(path) as source,
        ):
            chosen = _choose_layer(_layers(source, name), name, layer) or _Layer(str(source), None)
            metadata, _, wkb, columns = pyogrio.raw.read(chosen.source, chosen.name, force_2d=True)
    except (RuntimeError, UnicodeDecodeError) as error:
        reason = str(error).replace(str(path), name).split(";")[0].rstrip(". ")
        raise InputError(
            f"{name} cannot be read as a GIS file ({reason}). "
            "Export it again as a GeoPackage, GeoJSON or shapefile with all its parts."
        ) from None
    if wkb is None or not len(wkb):
        raise InputError(f"{name} holds no features. Give a file that has some.")
    attributes = dict(zip(metadata["fields"], columns, strict=True))
    cells = pd.DataFrame(attributes, index=range(1, len(wkb) + 1))
    table = Table(name, cells, conventions, row_word="feature")
    if path.is_dir() or path.suffix.lower() in (".shp", ".zip"):
        table = in_true_code_page(table, metadata["encoding"])
    crs = parse_crs(metadata["crs"]) if metadata["crs"] else None
    undefined = crs is not None and (crs.is_engineering or crs.name.startswith("Undefined"))
    return Features(shapely.from_wkb(wkb, on_invalid="fix"), table, None if undefined else crs)


def file_with_companions(path: Path) -> list[Path]:
    """Return a file and its companions, such as the rest of a shapefile, or a folder's files."""
    if path.is_dir():
        return sorted(part for part in path.rglob("*") if part.is_file())
    if path.suffix.lower() in (".csv", ".txt", ".xlsx", ".geojson", ".json", ".gpkg", ".msh"):
        log = path.with_name(path.name + "-wal")  # Edits to a GeoPackage that is open in a GIS.
        return [path, log] if log.is_file() and log.stat().st_size else [path]
    prefix = path.stem.lower() + "."
    same_stem = [part for part in path.parent.iterdir() if part.name.lower().startswith(prefix)]
    return sorted(part for part in same_stem if part.is_file()) or [path]


@contextmanager
def _gdal_path(path: Path) -> Iterator[Path]:
    """Yield the path that GDAL should open: the file itself, or a temporary copy of it.

    A copy is made if GDAL would leave a file beside it (as with GML), or if its path has
    characters that make pyogrio misread it as a URL.
    """
    if not _is_xml(path) and not _URL_CHARACTERS.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="valleyflow-") as folder:

        def copy_path(part: Path) -> Path:
            return Path(folder, _URL_CHARACTERS.sub("_", str(part.relative_to(path.parent))))

        for part in file_with_companions(path):
            copy_path(part).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(part, copy_path(part))
        yield copy_path(path)


def _is_xml(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(200).lstrip(codecs.BOM_UTF8 + b" \t\r\n").startswith(b"<")


def _layers(path: Path, name: str) -> list[_Layer]:
    """Return the layers that have geometries, in a file or anywhere in a zip archive."""
    import pyogrio

    members = gis_files_in(path, name) if path.suffix.lower() == ".zip" and path.is_file() else []
    sources = {member: f"/vsizip/{{{path.absolute()}}}/{member}" for member in members}
    layers = []
    for member, source in (sources or {"": str(path)}).items():
        try:
            listed = pyogrio.list_layers(source)
        except RuntimeError:
            if member.lower().endswith(".json"):  # Downloads often come with a description.
                continue
            raise
        layers += [_Layer(source, str(layer), member) for layer, kind in listed if kind is not None]
    return layers


def _choose_layer(layers: list[_Layer], name: str, wanted: str | None) -> _Layer | None:
    """Return the layer that is wanted, by its name or its full name, or else the only one."""
    counts = Counter(layer.name for layer in layers)
    labels = {each: str(each.name) if counts[each.name] == 1 else each.full_name for each in layers}
    if wanted is not None:
        layers = [layer for layer in layers if layer.answers_to(wanted)]
        if not layers:
            raise InputError(f"{name} has no layer '{wanted}'. {suggest(wanted, labels.values())}")
    # A shapefile at the top of an archive comes before its copies in other formats.
    shapefiles = [layer for layer in layers if layer.member.lower().endswith(".shp")]
    at_top = [layer for layer in shapefiles if "/" not in layer.member]
    if at_top and (wanted is not None or at_top == shapefiles):
        layers = at_top
    if len(layers) > 1:
        choices = [labels[layer] for layer in layers]
        raise InputError(
            f"{name} has the layers {quoted_list(choices, 12)}. "
            f'Choose one: {{ file = "{name}", layer = "{choices[0]}" }}.'
        )
    return layers[0] if layers else None
