"""What the attributes of a NetCDF variable say of its unit, its valid numbers and its place.

Variables and datasets are those of xarray. The attributes are those of the CF conventions.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyproj

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError
from valleyflow.common.units import LENGTH, parse_unit

_NO_UNIT = {"", "1", "none", "n/a"}
_PURE_NUMBER = {"unitless", "dimensionless", "fraction", "(0 - 1)", "0-1"}
_UNIT_SPELLINGS = (
    (r"[{}]|\^(?=\()|(?<=\^)\+", ""),  # m^{-2}
    (r"\((-?\d)\)", r"\1"),  # m^(-2)
    (r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " "),  # kg.m-2.s-1
    (r"(?i)[ _]?((of )?water( equivalent)?|h2o|w e\b\.?)", ""),
    (r"(?i)[ _]?(above .*|\ba ?m? ?s ?l\b\.?|\bmsl\b)", ""),
    (r"(?i)\b(US[ _]survey[ _]f(oo|ee)t|foot_us|ftUS)\b", "survey_foot"),
    (r"(?i)\b(kg|kilograms?)(?![a-z])", "liter "),  # The mass is that of water.
    (r"\b(g|grams?)(?![a-z])", "milliliter "),
    (r"(?<=liter) +(?=[ /*]|$)", ""),
    (r"(?<=\d)(?=[A-Za-z]+-\d)", " "),  # m-2s-1
)
_PER_SEVERAL = re.compile(r"(.+?)\s*/\s*\(?([1-9]\d*)\s*([A-Za-z]+)\)?")  # mm/3hr
# ECMWF's fields that gather over the time before their stamp. Its older files tell only the name.
_ECMWF_TOTALS = {"tp", "cp", "lsp", "sf", "e", "pev", "ro", "sro", "ssro", "smlt"}
_DEFINITIONS = ("proj4", "proj4text", "proj4_params", "esri_pe_string", "epsg_code")
_MOST_KILOMETRES = 20_000  # A larger false easting or northing can only be in metres.


def plain_unit(text: str) -> str | None:
    """Return a CF unit as `parse_unit` reads it, or None if the text names no unit.

    A kilogram is a litre of water, so "kg m-2 s-1" is a millimetre a second.
    """
    text = text.strip()
    if text.lower() in _NO_UNIT:
        return None
    if text.lower() in _PURE_NUMBER:
        return "-"
    for pattern, replacement in _UNIT_SPELLINGS:
        text = re.sub(pattern, replacement, text)
    if several := _PER_SEVERAL.fullmatch(text):
        return f"{1 / int(several[2])!r} {several[1]}/{several[3]}"
    return text.strip()


def time_method(variable: Any) -> str | None:
    """Return how a slice stands for its interval, such as "sum", "mean" or "point", if stated."""
    methods = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    axes = "|".join(map(re.escape, ["time", *map(str, variable.dims[:-2])]))
    if stated := re.findall(rf"\b(?:{axes})\s*:\s*(?:\w+:\s*)*(\w+)", methods):
        return stated[-1].lower()
    is_amount = str(variable.attrs.get("standard_name", "")).endswith("_amount")
    return "sum" if is_amount else None


def ecmwf_step(dataset: Any, variable: Any) -> str | None:
    """Return "accum" for one of ECMWF's totals, as in ERA5, "avg" for a mean rate, or else None."""
    step = variable.attrs.get("GRIB_stepType")
    if step is not None:
        return step if step in ("accum", "avg") else None
    origin = " ".join(map(str, dataset.attrs.values())).lower()
    from_ecmwf = re.search("grib_to_netcdf|ecmwf|era5|european centre", origin) is not None
    in_metres = plain_unit(str(variable.attrs.get("units", ""))) == "m"
    if variable.name in _ECMWF_TOTALS and (from_ecmwf or in_metres):
        return "accum"
    return "avg" if from_ecmwf and variable.name in ("mtpr", "mer", "mper", "mror") else None


def valid_range(variable: Any) -> tuple[float, float]:
    """Return the least and the greatest valid value of a variable, after it is unpacked."""
    stated = np.ravel(variable.attrs.get("valid_range", ()))
    keys = ("valid_min", "valid_max")
    limits = stated if len(stated) == 2 else [variable.attrs.get(key) for key in keys]
    valid = {-1: -np.inf, 1: np.inf}
    for side, given in zip((-1, 1), limits, strict=True):
        limit = np.ravel(given)[0]
        if isinstance(limit, np.number) and not np.isnan(limit):
            valid |= _unpacked_limit(variable, limit, side)
    return (valid[-1], valid[1]) if valid[-1] <= valid[1] else (-np.inf, np.inf)


def _unpacked_limit(variable: Any, limit: np.number, side: int) -> dict[int, float]:
    """Return a lower (`side` -1) or upper (1) limit by its side, with a margin for rounding.

    A limit applies to the numbers as stored, unless they are integers and it is not.
    """
    scale = float(variable.encoding.get("scale_factor", 1))
    offset = float(variable.encoding.get("add_offset", 0))
    stored = np.dtype(variable.encoding.get("dtype", float))
    if stored.kind == "f":
        packed = float(limit) + side * 1e-6 * abs(float(limit))
    elif isinstance(limit, np.floating):
        return {side: float(limit) + side * abs(scale) / 2}
    elif str(variable.encoding.get("_Unsigned")).lower() == "true":
        packed = int(limit) % 256**stored.itemsize + side / 2
    else:
        packed = int(limit) + side / 2
    return {side if scale > 0 else -side: packed * scale + offset}


def axis_metres(axis: Any) -> float | None:
    """Return the metres in the unit of an axis, or None if it states no unit of length."""
    with suppress(InputError):
        unit = parse_unit(plain_unit(str(axis.attrs.get("units", ""))) or "-")
        if unit.dimension == LENGTH:
            return unit.size
    return None


def stated_crs(dataset: Any, grid: Any, name: str) -> pyproj.CRS | None:
    """Return the system of a grid whose last axis is x, or None if the file states none.

    That is its grid mapping. A grid in degrees with no mapping in degrees is in WGS 84.
    """
    x = grid[grid.dims[-1]]
    mapped = _mapped_crs(_grid_mapping(dataset, grid), axis_metres(x) or 1.0)
    if x.name == "rlon" or x.attrs.get("standard_name") == "grid_longitude":
        if mapped is None or not mapped.is_derived:
            raise InputError(
                f"{name} is on a rotated grid, but does not say where its pole is. "
                f'State its system: {{ file = "{name}", crs = "..." }}.'
            )
        return mapped
    if str(x.name).lower().startswith("lon") or "degree" in str(x.attrs.get("units")).lower():
        is_true_longitude = str(x.name).lower().startswith("lon")
        if mapped is None or not mapped.is_geographic or (mapped.is_derived and is_true_longitude):
            return pyproj.CRS.from_epsg(4326)
    return mapped


def _grid_mapping(dataset: Any, grid: Any) -> dict[str, Any]:
    """Return the attributes of the mapping that a grid names, or else of the file's only one."""
    named = str(grid.attrs.get("grid_mapping", ""))
    # The long form is "utm: x y wgs84: lat lon".
    pairs = re.findall(r"(\w+):([^:]*?)(?=\s+\w+:|$)", named)
    named = next((key for key, axes in pairs if grid.dims[-1] in axes.split()), named.strip())
    if named in dataset.variables:
        return dict(dataset[named].attrs)
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    others = [
        each for each in dataset.variables.values() if each.size == 1 and marks & {*each.attrs}
    ]
    return dict(others[0].attrs) if len(others) == 1 else {}


def _mapped_crs(mapping: dict[str, Any], metres: float) -> pyproj.CRS | None:
    """Return the system of a grid mapping, whose false origin is in units of so many `metres`."""
    with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        origin = {key: float(mapping.get(key, 0)) for key in ("false_easting", "false_northing")}
        if metres < 1000 or max(map(abs, origin.values())) <= _MOST_KILOMETRES:
            origin = {key: distance * metres for key, distance in origin.items()}
        return pyproj.CRS.from_cf(mapping | origin)
    for key in _DEFINITIONS:
        with suppress(pyproj.exceptions.CRSError, KeyError):
            return pyproj.CRS.from_user_input(str(mapping[key]))
    return None


def coordinates(axis: Any, crs: pyproj.CRS | None, metres: float, overruled: bool) -> Floats:
    """Return the numbers along an axis, in the unit of `crs`, or else in units of so many `metres`.

    If the file's system is `overruled`, so is any unit of the axis that is less than a kilometre.
    """
    numbers = axis.to_numpy().astype(float)
    if crs is not None and crs.is_geographic:
        return np.unwrap(numbers, period=360) if len(numbers) > 2 else numbers
    wanted = metres if crs is None else crs.axis_info[0].unit_conversion_factor
    stated = axis_metres(axis)
    if stated is None or (overruled and stated < 1000):
        return numbers
    is_same = np.isclose(stated, wanted, rtol=1e-4)  # Files seldom say which foot they mean.
    return numbers if is_same else numbers * stated / wanted
