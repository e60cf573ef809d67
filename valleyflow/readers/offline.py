"""Guards that stop GDAL and PROJ from reading anything but the files that they are given.

A case may come from a stranger, so its files must not be able to reach the network, open other
files or run code. Rasters are opened only with RASTER_DRIVERS, which leaves out virtual rasters
and web services.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyproj.network

from valleyflow.common.errors import InputError

HEAD_BYTES = 65_536  # A virtual file shows what it is within so many bytes.
GDAL_OFFLINE_OPTIONS = {
    # A proxy of an unknown kind fails before any connection is made.
    "GDAL_HTTP_PROXY": "offline://none",
    "GDAL_HTTPS_PROXY": "offline://none",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GML_DOWNLOAD_SCHEMA": "NO",
    "GML_DOWNLOAD_WFS_SCHEMA": "NO",
    "GML_SKIP_RESOLVE_ELEMS": "ALL",
    "OGR_SQLITE_STATIC_VIRTUAL_OGR": "NO",
}
RASTER_DRIVERS = [
    "GTiff",
    "AAIGrid",
    "AIG",
    "HFA",
    "EHdr",
    "ENVI",
    "GSAG",
    "GSBG",
    "GS7BG",
    "USGSDEM",
    "GRASSASCIIGrid",
    "GPKG",
    "XYZ",
    "SAGA",
    "RST",
]
_EXTERNAL_REFERENCE = re.compile(
    rb"<OGRVRTDataSource|<VRTDataset|<OGRWFSDataSource|WFS_Capabilities|<GDAL_WM|<GDALTileIndex"
    rb'|gdal_streamed_alg|"type"\s*:\s*"(?:link|url)"\s*,\s*"properties"',
    re.IGNORECASE,
)


def require_self_contained(path: Path, name: str) -> None:
    """Reject a virtual file, which tells GDAL to open other data that may be anywhere."""
    if path.is_file():
        with path.open("rb") as file:
            refuse_references(file.read(HEAD_BYTES), name)


def refuse_references(head: bytes, name: str) -> None:
    """Reject a file whose first bytes are those of a virtual file."""
    if _EXTERNAL_REFERENCE.search(head):
        raise InputError(
            f"{name} refers to data elsewhere, and valleyflow reads only what is in "
            "a file. Export it as a GeoPackage or a GeoTIFF."
        )


def keep_proj_offline() -> None:
    """Stop PROJ from downloading datum grids, for the rest of this process and in its children.

    pyproj has a switch. The copies of PROJ inside GDAL read the environment when first used.
    """
    os.environ["PROJ_NETWORK"] = "OFF"
    pyproj.network.set_network_enabled(False)


@contextmanager
def offline_vectors() -> Iterator[None]:
    """Apply the offline options to pyogrio's GDAL, and restore its own options on leaving."""
    import pyogrio

    previous = {name: pyogrio.get_gdal_config_option(name) for name in GDAL_OFFLINE_OPTIONS}
    pyogrio.set_gdal_config_options(GDAL_OFFLINE_OPTIONS)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(previous)
