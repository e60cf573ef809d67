"""Points, lines and polygons with their attributes, from GIS files or tables of x and y."""

import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely

from valleyflow.common.arrays import Integers, Objects
from valleyflow.common.errors import InputError, quoted_list, suggest
from valleyflow.readers.crs import CoordinateFrame, parse_crs
from valleyflow.readers.offline import offline_vectors, require_self_contained
from valleyflow.readers.tables import Spelling, Table

POINT, LINE, POLYGON = 0, 1, 2
KINDS = ("points", "lines", "polygons")
_OF_ADDRESSES = re.compile("[!;?]")
_DEGREE_COLUMNS = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"))


@dataclass(frozen=True)
class Features:
    """Valid, flat geometries, with one row of `table` each."""

    geometry: Objects
    table: Table
    crs: pyproj.CRS | None = None

    @classmethod
    def named(cls, geometry: Objects, name: str, **columns: Objects) -> "Features":
        """Features that come from no file."""
        cells = pd.DataFrame(columns, index=range(1, len(geometry) + 1))
        return cls(geometry, Table(name, cells, row_word="feature"))

    def __len__(self) -> int:
        return len(self.geometry)

    @property
    def dimension(self) -> int:
        """0, 1 or 2, for features that must all be of one kind."""
        found = np.unique(shapely.get_dimensions(self.geometry))
        if len(found) > 1:
            kinds = " and ".join(KINDS[kind] for kind in found)
            raise InputError(f"{self.table.name} mixes {kinds}. Put each kind in its own file.")
        return int(found[0])

    @property
    def names(self) -> Objects:
        numbered = (f"{self.table.row_word} " + self.table.cells.index.astype(str)).to_numpy(object)
        if not self.table.has("name"):
            return numbered
        given = self.table.labels("name")
        return np.where(given == "", numbered, given)

    def require(self, dimension: int) -> "Features":
        if self.dimension != dimension:
            raise InputError(
                f"{self.table.name} holds {KINDS[self.dimension]}. "
                f"Give a file of {KINDS[dimension]}."
            )
        return self

    def take(self, rows: Integers) -> "Features":
        return replace(self, geometry=self.geometry[rows], table=self.table.take(rows))

    def into(self, frame: CoordinateFrame) -> "Features":
        moved = shapely.transform(self.geometry, lambda points: frame.bring(points, self.crs))
        if not np.isfinite(shapely.bounds(moved)).all():
            raise InputError(
                f"{self.table.name} cannot be placed in {frame.name}. If its coordinate system is "
                'wrong, state the true one: { file = "...", crs = "EPSG:..." }.'
            )
        return replace(self, geometry=_repaired(moved), crs=frame.crs)


def _repaired(geometry: Objects) -> Objects:
    invalid = ~shapely.is_valid(geometry)
    geometry[invalid] = shapely.make_valid(
        geometry[invalid], method="structure", keep_collapsed=False
    )
    return geometry


def points_of_table(table: Table) -> Features:
    """Points from the columns x and y, or else longitude and latitude."""
    degrees = [pair for pair in _DEGREE_COLUMNS if all(map(table.has, pair))]
    columns = degrees[0] if degrees and not table.has("x") else ("x", "y")
    points = np.column_stack([table.numbers(column) for column in columns])
    if (blank := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(f"{table.place(int(np.argmax(blank)))} has no coordinates. Fill them in.")
    crs = None if columns == ("x", "y") else pyproj.CRS.from_epsg(4326)
    return Features(shapely.points(points), table, crs)


def read_vector(path: Path, name: str, layer: str | None, spelling: Spelling) -> Features:
    """The features of a GIS file, in its own coordinates. Some may lack a geometry."""
    import pyogrio

    require_self_contained(path, name)
    try:
        with warnings.catch_warnings(action="ignore"), offline_vectors(), _apart(path) as source:
            layer = _choose_layer(pyogrio.list_layers(source), name, layer)
            about, _, binary, columns = pyogrio.raw.read(source, layer=layer, force_2d=True)
    except (RuntimeError, UnicodeDecodeError) as error:
        reason = str(error).replace(str(path), name).split(";")[0].rstrip(". ")
        raise InputError(
            f"{name} cannot be read as a GIS file ({reason}). "
            "Export it again as a GeoPackage, GeoJSON or shapefile with all its parts."
        ) from None
    if binary is None or not len(binary):
        raise InputError(f"{name} holds no features. Give a file that has some.")
    cells = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), range(len(binary)))
    table = Table(name, cells.set_axis(cells.index + 1), spelling, row_word="feature")
    crs = parse_crs(about["crs"]) if about["crs"] else None
    undefined = crs is not None and (crs.is_engineering or crs.name.startswith("Undefined"))
    return Features(shapely.from_wkb(binary, on_invalid="fix"), table, None if undefined else crs)


def parts_of(path: Path) -> list[Path]:
    """A file with its companions, such as the rest of a shapefile, or all that a folder holds."""
    if path.is_dir():
        return sorted(part for part in path.rglob("*") if part.is_file())
    if path.suffix.lower() in (".csv", ".txt", ".xlsx", ".geojson", ".json", ".gpkg", ".msh"):
        edits = path.with_name(path.name + "-wal")  # Those of a GeoPackage that is open in a GIS.
        return [path, edits] if edits.is_file() and edits.stat().st_size else [path]
    stem = path.stem.lower() + "."
    return sorted(
        p for p in path.parent.iterdir() if p.name.lower().startswith(stem) and p.is_file()
    ) or [path]


@contextmanager
def _apart(path: Path) -> Iterator[Path]:
    """A copy, if GDAL would leave a file beside it (as with GML) or pyogrio misread its path."""
    with path.open("rb") if path.is_file() else io.BytesIO() as file:
        is_xml = file.read(200).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
    if not is_xml and not _OF_ADDRESSES.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="valleyflow-") as folder:

        def place(part: Path) -> Path:
            return Path(folder, _OF_ADDRESSES.sub("_", str(part.relative_to(path.parent))))

        for part in parts_of(path):
            place(part).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(part, place(part))
        yield place(path)


def _choose_layer(layers: np.ndarray, name: str, wanted: str | None) -> str | None:
    names = [str(layer) for layer, kind in layers if kind is not None]
    if wanted is not None and wanted not in names:
        raise InputError(f"{name} has no layer '{wanted}'. {suggest(wanted, names)}")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"{name} has the layers {quoted_list(names, 12)}. "
            f'Choose one: {{ file = "{name}", layer = "{names[0]}" }}.'
        )
    return wanted or (names[0] if names else None)
