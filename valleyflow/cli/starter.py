"""A first case for a new basin: its files, and a commented case.toml that runs as it is."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from valleyflow.case import schema
from valleyflow.case.document import CASE_FILE
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.reader import ValueReader
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.errors import InputError, gather_all, under_key
from valleyflow.common.planar import grid_within
from valleyflow.common.units import LENGTH
from valleyflow.mesh.sizing import NODE_AREA
from valleyflow.postproc.store.folder import copy_into
from valleyflow.readers.crs import LOCAL, utm_zone
from valleyflow.readers.features import LINE, parts_of

_TEMPLATES = Path(__file__).parent / "templates"
# The nodes to aim for in the open, and beside the streams.
_OPEN, _BESIDE, _GROWTH = 3_000, 12_000, 0.2


def start_case(
    folder: Path, sources: dict[str, Path], crs: str | None, dem_unit: str | None
) -> list[str]:
    """Write the case, and return the warnings. `crs` is for files with none or a wrong one."""
    if (folder / CASE_FILE).exists():
        raise InputError(f"{folder / CASE_FILE} is there already. Choose another folder.")
    forms = {role: _form(role, path, crs) for role, path in sources.items()}
    if "dem" in forms:
        forms["dem"] |= ({"unit": dem_unit} if dem_unit else {}) | {"fill": "nearest"}
    files = _files(forms["domain"], crs)
    sizes = gather_all(
        lambda: _sizes(files, forms.get("streams")), lambda: _check_dem(files, forms.get("dem"))
    )[0]
    names = _copy(folder, sources)
    values = {role: _toml(form | {"file": names[role]}) for role, form in forms.items()}
    values.setdefault("dem", "100  # Level, for want of a DEM.")
    values |= sizes | {"title": _toml(folder.resolve().name), "crs": _crs_line(files)}
    parts = ["mesh", "refine", "aquifer", "streams", "more"]
    parts = parts if "streams" in forms else parts[::2]
    text = "\n".join((_TEMPLATES / f"{part}.txt").read_text("utf-8") for part in parts)
    (folder / CASE_FILE).write_text(text.format(**values), "utf-8")
    return files.warnings


def _crs_line(files: CaseFiles) -> str:
    """A system that has no code would fill the page."""
    frame = files.frame()
    if frame.crs is None or frame.crs.to_epsg(min_confidence=100) or files.settings.crs:
        return f"crs = {_toml(frame.name)}"
    return "# With no crs, that of the domain is used."


def _form(role: str, path: Path, crs: str | None) -> dict[str, Any]:
    """A file, with the stated system if it needs one."""
    form: dict[str, Any] = {"file": str(path.absolute())}
    if not path.exists():
        raise InputError(f"--{role}: there is no file {path}. Check its name.")
    if crs in (None, LOCAL):
        return form
    probe = CaseFiles(schema.Settings(crs="EPSG:3857"), Path())
    try:
        if role == "dem":
            has_own = (
                path.suffix.lower() == ".nc" or probe.raster(schema.MapForm(**form)).crs is not None
            )
        else:
            probe.features(form)
            has_own = not any("no coordinate system" in w for w in probe.warnings)
    except InputError:
        has_own = False
    return form if has_own else form | {"crs": crs}


def _files(domain: dict[str, Any], crs: str | None) -> CaseFiles:
    """In the domain's own system, unless that distorts areas as the web's Mercator does."""
    settings = schema.Settings(
        crs=LOCAL if crs == LOCAL else None, mesh=schema.MeshKeys(domain=domain)
    )
    files = CaseFiles(settings, Path())
    try:
        frame, centre = files.frame(), shapely.get_coordinates(files.domain().centroid)[0]
    except InputError as error:
        hint = " For init, that is --crs." * ("crs" in str(error))
        said = (
            f"{'crs is ' * (problem.key == 'crs')}{problem.message}" for problem in error.faults
        )
        raise InputError(*(f"--domain: {message}{hint}" for message in said)) from None
    if abs(frame.area_distortion(centre)) <= 0.02:
        return files
    degrees = pyproj.CRS.from_epsg(4326)
    zone = utm_zone(degrees, frame.take(centre[None], degrees)[0])
    return CaseFiles(settings.model_copy(update={"crs": zone.to_string()}), Path())


def _sizes(files: CaseFiles, streams: dict[str, Any] | None) -> dict[str, str]:
    domain, scale = files.domain(), files.scale()
    size = np.sqrt(domain.area / (NODE_AREA * _OPEN))
    if streams is None:
        return {"size": _rounded(size * scale)}
    try:
        lines = files.features(streams).require(LINE)
    except InputError as error:
        raise InputError(*(f"--streams: {problem.message}" for problem in error.faults)) from None
    if not (length := shapely.length(shapely.intersection(lines.geometry, domain)).sum()):
        raise InputError(
            "--streams: all its lines lie outside the domain. Check its system, or give --crs."
        )
    fine = np.clip(2 * length / (NODE_AREA * _GROWTH * _BESIDE), size / 4, size)
    return {"size": _rounded(size * scale), "fine": _rounded(fine * scale)}


def _check_dem(files: CaseFiles, dem: dict[str, Any] | None) -> None:
    if dem is None:
        return
    reader = ValueReader(files, (-np.inf, np.inf))
    sites = Sites(grid_within(np.array([files.domain()]), 500)[0])
    rule = Rule(LENGTH, may_be_blank=True)
    with under_key("--dem"):
        blank = np.isnan(
            CheckedValue.read(reader, dem | {"fill": None}, "", rule, {}).fixed_at(sites)
        ).mean()
    if blank == 1:
        raise InputError("--dem: it has no data in the domain. Check its system, or give --crs.")
    if blank > 0.02:
        files.warn(
            f"The DEM has no data in {blank:.0%} of the domain, which takes the nearest height."
        )


def _copy(folder: Path, sources: dict[str, Path]) -> dict[str, str]:
    """Bring the files into the folder, unless they are there, and give their names from it."""
    names, copies = {}, dict[Path, Path]()
    for role, path in sources.items():
        if path.resolve().is_relative_to(folder.resolve()):
            names[role] = path.resolve().relative_to(folder.resolve()).as_posix()
        else:
            names[role] = f"{role}/{path.name}"
            copies |= {
                folder / role / part.relative_to(path.parent): part for part in parts_of(path)
            }
    copy_into(folder, copies)
    return names


def _rounded(size: float) -> str:
    return np.format_float_positional(size, 2, fractional=False, trim="-")


def _toml(value: str | dict[str, Any]) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if list(value) == ["file"]:
        return _toml(value["file"])
    return "{ " + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + " }"
