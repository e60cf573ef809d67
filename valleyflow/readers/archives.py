"""Finding the GIS files in a zip archive, in whatever folders they lie."""

import re
import zipfile
import zlib
from pathlib import Path

from valleyflow.common.errors import InputError
from valleyflow.readers.offline import HEAD_BYTES, refuse_references

_GIS_FILE = re.compile(r".*?\.gdb(?=/)|.*\.(shp|gpkg|(geo)?json|gml|kml|fgb|tab|mif)$", re.I)
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\._)")  # macOS adds such a twin of every file.


def gis_files_in(path: Path, name: str) -> list[str]:
    """Return the paths, within a zip archive, of its vector files and geodatabases.

    Raises InputError if the archive is damaged, or if one of them refers to data elsewhere.
    """
    found = set()
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                inner = member.replace("\\", "/")
                if (match := _GIS_FILE.match(inner)) and not _HIDDEN.search(inner):
                    with archive.open(member) as file:
                        refuse_references(file.read(HEAD_BYTES), f"{inner} in {name}")
                    found.add(match[0])
    except NotImplementedError:  # GDAL knows methods of compression that Python does not.
        return []
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"{name} cannot be read as a zip archive ({error}). Copy it again, or unpack it."
        ) from None
    return sorted(found)
