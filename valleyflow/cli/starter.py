"""A first case for a new basin: copies of its files, and a commented case.toml that runs as it is.

Each source file has a role, which is also the name of its option: "domain", "streams" or "dem".
A file's "form" is the table that refers to it in case.toml, as in `{ file = ..., crs = ... }`.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from valleyflow.case import schema
from valleyflow.case.document import CASE_FILE
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.maps import MapForm
from valleyflow.case.values import CheckedValue, Rule, Sites
from valleyflow.case.values.reader import ValueReader
from valleyflow.common.errors import InputError, gather_all, under_key
from valleyflow.common.planar import grid_within
from valleyflow.common.units import LENGTH
from valleyflow.mesh.sizing import NODE_AREA
from valleyflow.postproc.store.folder import copy_into
from valleyflow.readers.crs import LOCAL
from valleyflow.readers.features import LINE, file_with_companions
from valleyflow.readers.grids import NetcdfGrid

_TEMPLATES = Path(__file__).parent / "templates"
# The numbers of nodes to aim for, over the whole domain and in the refinement beside the streams.
_DOMAIN_NODES = 3_000
_STREAM_NODES = 12_000
_SIZE_GROWTH = 0.2  # The increase in element size for each unit of distance from a stream.


def start_case(
    folder: Path, sources: dict[str, Path], crs: str | None, dem_unit: str | None
) -> list[str]:
    """Write a first case from the source files, given by role, and return the warnings.

    `crs` is the true coordinate system of any file that names none or a wrong one.
    """
    if (folder / CASE_FILE).exists():
        raise InputError(f"{folder / CASE_FILE} is there already. Choose another folder.")
    forms = {role: _file_form(role, path, crs) for role, path in sources.items()}
    if "dem" in forms:
        if dem_unit:
            forms["dem"]["unit"] = dem_unit
        forms["dem"]["fill"] = "nearest"
    files = _open_domain(forms["domain"], crs)
    sizes, _ = gather_all(
        lambda: _mesh_sizes(files, forms.get("streams")),
        lambda: _check_dem(files, forms.get("dem")),
    )
    names = _copy_sources(folder, sources)
    values = {role: _to_toml(form | {"file": names[role]}) for role, form in forms.items()}
    values.setdefault("dem", "100  # Level, for want of a DEM.")
    values |= sizes | {"title": _to_toml(folder.resolve().name), "crs": _crs_line(files)}
    parts = ["mesh", "aquifer", "more"]
    if "streams" in forms:
        parts = ["mesh", "refine", "aquifer", "streams", "more"]
    text = "\n".join((_TEMPLATES / f"{part}.txt").read_text("utf-8") for part in parts)
    (folder / CASE_FILE).write_text(text.format(**values), "utf-8")
    return files.warnings


def _crs_line(files: CaseFiles) -> str:
    """Return the line for `crs`, or a comment if the system has no code and would fill the page."""
    frame = files.frame()
    if frame.crs is None or frame.crs.to_epsg(min_confidence=100) or files.settings.crs:
        return f"crs = {_to_toml(frame.name)}"
    return "# With no crs, that of the domain is used."


def _file_form(role: str, path: Path, crs: str | None) -> dict[str, Any]:
    """Return the form of a file, with `crs` added if it has no usable system of its own."""
    form: dict[str, Any] = {"file": str(path.absolute())}
    if not path.exists():
        raise InputError(f"--{role}: there is no file {path}. Check its name.")
    if crs in (None, LOCAL) or _has_own_crs(role, path, form):
        return form
    return form | {"crs": crs}


def _has_own_crs(role: str, path: Path, form: dict[str, Any]) -> bool:
    """Return whether a file names a usable coordinate system, by trying to read it."""
    probe = CaseFiles(schema.Settings(crs="EPSG:3857"), Path())
    try:
        if role == "dem":
            if path.suffix.lower() in (".nc", ".nc4"):
                return NetcdfGrid.open(path, path.name, None, None).crs is not None
            return probe.raster(MapForm(**form)).crs is not None
        probe.features(form)
    except InputError:
        return False
    return not any("no coordinate system" in warning for warning in probe.warnings)


def _open_domain(domain: dict[str, Any], crs: str | None) -> CaseFiles:
    """Return the files of a case that has only a domain, in a suitable coordinate system.

    That is the domain's own system, or else its UTM zone if the former is not true to scale, as
    Web Mercator is not.
    """
    local_crs = LOCAL if crs == LOCAL else None
    settings = schema.Settings(crs=local_crs, mesh=schema.MeshKeys(domain=domain))
    files = CaseFiles(settings, Path())
    try:
        frame = files.frame()
        files.domain()
    except InputError as error:
        hint = " For init, that is --crs." if "crs" in str(error) else ""
        messages = (f"crs is {p.message}" if p.key == "crs" else p.message for p in error.faults)
        raise InputError(*(f"--domain: {message}{hint}" for message in messages)) from None
    if files.assumed_crs() is None:
        return files
    return CaseFiles(settings.model_copy(update={"crs": frame.name}), Path())


def _mesh_sizes(files: CaseFiles, streams: dict[str, Any] | None) -> dict[str, str]:
    """Return the general element `size`, and the `fine` one along any streams, in metres."""
    domain = files.domain()
    size = np.sqrt(domain.area / (NODE_AREA * _DOMAIN_NODES))
    if streams is None:
        return {"size": _two_figures(size * files.scale())}
    try:
        lines = files.features(streams).require(LINE)
    except InputError as error:
        raise InputError(*(f"--streams: {problem.message}" for problem in error.faults)) from None
    length = shapely.length(shapely.intersection(lines.geometry, domain)).sum()
    if not length:
        raise InputError(
            "--streams: all its lines lie outside the domain. Check its system, or give --crs."
        )
    # The two banks together hold about 2 * length / (NODE_AREA * _SIZE_GROWTH * fine) nodes.
    fine = np.clip(2 * length / (NODE_AREA * _SIZE_GROWTH * _STREAM_NODES), size / 4, size)
    return {"size": _two_figures(size * files.scale()), "fine": _two_figures(fine * files.scale())}


def _check_dem(files: CaseFiles, dem: dict[str, Any] | None) -> None:
    """Refuse a DEM that has no data in the domain, and warn of one that misses over 2% of it."""
    if dem is None:
        return
    reader = ValueReader(files, (-np.inf, np.inf))
    sites = Sites(grid_within(np.array([files.domain()]), 500)[0])
    rule = Rule(LENGTH, may_be_blank=True)
    with under_key("--dem"):
        heights = CheckedValue.read(reader, dem | {"fill": None}, "", rule, {}).fixed_at(sites)
    blank = np.isnan(heights).mean()
    if blank == 1:
        raise InputError("--dem: it has no data in the domain. Check its system, or give --crs.")
    if blank > 0.02:
        files.warn(
            f"The DEM has no data in {blank:.0%} of the domain, which takes the nearest height."
        )


def _copy_sources(folder: Path, sources: dict[str, Path]) -> dict[str, str]:
    """Copy the files into the folder, unless they are there, and return their relative paths."""
    names = {}
    copies = {}
    for role, path in sources.items():
        if path.resolve().is_relative_to(folder.resolve()):
            names[role] = path.resolve().relative_to(folder.resolve()).as_posix()
        else:
            names[role] = f"{role}/{path.name}"
            for part in file_with_companions(path):
                copies[folder / role / part.relative_to(path.parent)] = part
    copy_into(folder, copies)
    return names


def _two_figures(size: float) -> str:
    return np.format_float_positional(size, 2, fractional=False, trim="-")


def _to_toml(value: str | dict[str, Any]) -> str:
    """Return a string or a form as TOML. A form that names only a file becomes that name."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if list(value) == ["file"]:
        return _to_toml(value["file"])
    return "{ " + ", ".join(f"{key} = {_to_toml(part)}" for key, part in value.items()) + " }"
