"""What to make of the unit that a raster states for itself."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from valleyflow.case.values.conversion import UnitConversion
from valleyflow.common.errors import InputError
from valleyflow.common.units import LENGTH, VELOCITY
from valleyflow.readers.rasters import Raster


def raster_conversion(
    raster: Raster, plain: UnitConversion, warn: Callable[[str], None]
) -> UnitConversion:
    """Return the conversion for a raster to which the case gives no unit.

    The band's unit is used if it fits the value, and is otherwise reported. The unit of the
    coordinate system's heights is used if it fits, and is otherwise beside the point.
    """
    stated = replace(plain, unit=raster.unit or raster.height_unit)
    factor = _factor_if_it_fits(stated)
    if factor is None:
        if raster.unit:
            _report_misfit(raster.name, stated, warn)
        return plain
    if not np.isclose(factor, 1):
        warn(
            f"{raster.name} says that it is in {stated.unit}, and is converted. "
            "If that is wrong, give its unit."
        )
    return stated


def _factor_if_it_fits(conversion: UnitConversion) -> float | None:
    try:
        return conversion.factor()
    except InputError:
        return None


def _report_misfit(name: str, stated: UnitConversion, warn: Callable[[str], None]) -> None:
    """A raster often keeps the unit of the DEM that it was made from, so that only warns.

    A rate in a length below a foot, such as mm, is a depth in some unknown time, and is refused.
    """
    says = f"{name} says that it is in {stated.unit}"
    length = _factor_if_it_fits(replace(stated, dimension=LENGTH))
    if stated.dimension == VELOCITY and length and length * stated.units.metres < 0.3:
        raise InputError(
            f"{says}, which is a depth and not a rate. Say in what time it falls, as in "
            f'{{ file = "{name}", unit = "{stated.unit}/year" }}.'
        )
    taken = stated.units.unit_name(stated.dimension) if stated.dimension else "the case's units"
    how = "plain numbers" if taken == "1" else f"being in {taken}"
    warn(f"{says}, which is no unit for this value. It is read as {how}. Give its true unit.")
