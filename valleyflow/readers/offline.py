"""Keeping GDAL to the file in hand, since a case may come from a stranger."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from valleyflow.common.errors import InputError

# A proxy of no known kind fails before any connection is made.
OPTIONS = {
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
_POINTS_ELSEWHERE = re.compile(
    rb"<OGRVRTDataSource|<VRTDataset|<OGRWFSDataSource|WFS_Capabilities|<GDAL_WM|<GDALTileIndex"
    rb'|gdal_streamed_alg|"type"\s*:\s*"(?:link|url)"\s*,\s*"properties"',
    re.IGNORECASE,
)


def require_self_contained(path: Path, name: str) -> None:
    """Virtual files are instructions to open other things, which may be anywhere."""
    if path.is_file():
        with path.open("rb") as file:
            if _POINTS_ELSEWHERE.search(file.read(65_536)):
                raise InputError(
                    f"{name} refers to data elsewhere, and valleyflow reads only what is in "
                    "a file. Export it as a GeoPackage or a GeoTIFF."
                )


@contextmanager
def offline_vectors() -> Iterator[None]:
    import pyogrio

    earlier = {name: pyogrio.get_gdal_config_option(name) for name in OPTIONS}
    pyogrio.set_gdal_config_options(OPTIONS)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(earlier)
