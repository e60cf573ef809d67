"""How a soil sheds, holds and drains water in one day, by the laws of the IWFM Demand Calculator.

Depths are in millimetres. W (`storage`) is the water in the column, and `pet` is the day's
potential ET. L, F and N are the storages at wilting point, field capacity and saturation.
"""

import math
from typing import Any, NamedTuple

from valleyflow.common.jit import inner

_TOLERANCE = 1e-10  # Millimetres.


class Soil(NamedTuple):
    """The soil of a root zone of some depth.

    `wilting`, `field_capacity` and `full` are the storages L, F and N, in mm. `ksat` is the
    saturated conductivity Ks, in mm/day, and `pore_size_index` is lambda. The conductivity follows
    van Genuchten and Mualem if `van_genuchten` is true, and otherwise Campbell.
    """

    wilting: float
    field_capacity: float
    full: float
    ksat: float
    pore_size_index: float
    van_genuchten: bool


@inner
def column_soil(column: Any, root_depth: float) -> Soil:
    """Return the soil of a COLUMN record, for roots of the given depth."""
    return Soil(
        column.wilting_point * root_depth,
        column.field_capacity * root_depth,
        column.porosity * root_depth,
        column.ksat,
        column.pore_size_index,
        column.van_genuchten,
    )


@inner
def curve_number_runoff(soil: Soil, curve_number: float, storage: float, rain: float) -> float:
    """Return the runoff R from a day's rain P, by the curve number CN.

        R = (P - 0.2 S)^2 / (P + 0.8 S) if P > 0.2 S, and otherwise 0
        S = 25.4 mm (1000 / CN - 10) clip((N - W) / (N - F / 2), 0, 1)

    The retention S falls as the soil gets wet. W is the storage at the start of the day.
    """
    dryness = (soil.full - min(storage, soil.full)) / (soil.full - soil.field_capacity / 2)
    retention = 25.4 * (1000 / curve_number - 10) * min(dryness, 1.0)
    excess = rain - 0.2 * retention
    if excess <= 0:
        return 0.0
    return excess * excess / (rain + 0.8 * retention)


@inner
def evapotranspiration(soil: Soil, storage: float, pet: float) -> float:
    """Return the actual ET, which is PET clip(2 (W - L) / (F - L), 0, 1).

    It rises from nothing at wilting point to its potential halfway to field capacity.
    """
    wetness = 2 * (storage - soil.wilting) / (soil.field_capacity - soil.wilting)
    return pet * min(max(wetness, 0.0), 1.0)


@inner
def conductivity(soil: Soil, storage: float) -> tuple[float, float]:
    """Return the conductivity K, in mm/day, and its slope dK/dW.

        K = Ks s^(3 + 2 / lambda)                     (Campbell)
        K = Ks sqrt(s) (1 - (1 - s^(1 / m))^m)^2      (van Genuchten and Mualem)

    Here s = min(W / N, 1) and m = lambda / (lambda + 1). The hydraulic gradient is taken as one,
    so K is also the rate of deep percolation.
    """
    saturation = storage / soil.full
    if saturation <= 0:
        return 0.0, 0.0
    if saturation >= 1:
        return soil.ksat, 0.0
    if not soil.van_genuchten:
        power = 3 + 2 / soil.pore_size_index
        k = soil.ksat * saturation**power
        return k, k * power / storage
    m = soil.pore_size_index / (soil.pore_size_index + 1)
    inner = saturation ** (1 / m)
    outer = (1 - inner) ** m
    factor = soil.ksat * math.sqrt(saturation) * (1 - outer)
    slope = factor * ((1 - outer) / 2 + 2 * outer * inner / (1 - inner)) / storage
    return factor * (1 - outer), slope


@inner
def route(
    soil: Soil, start: float, inflow: float, pet: float, capacity: float
) -> tuple[float, float, float, float]:
    """Route a day's inflow, and return the final storage, the ET, the percolation and the overflow.

    ET and percolation depend on the storage W at the end of the day, so this solves

        W + ET(W) + K(W) = start + inflow

    Water above `capacity`, which is N plus any pond, overflows. The percolation is taken as the
    remainder, so that the balance closes exactly.
    """
    water = start + inflow
    least_storage = water - pet - soil.ksat
    if least_storage >= soil.full:
        return min(least_storage, capacity), pet, soil.ksat, max(least_storage - capacity, 0.0)
    # Van Genuchten's curve is vertical at saturation, so Newton's steps are kept in a bracket.
    low = max(least_storage, 0.0)
    high = min(water, soil.full)
    storage = min(max(water - pet, low), high)
    for _ in range(200):
        et = evapotranspiration(soil, storage, pet)
        k, slope = conductivity(soil, storage)
        residual = storage + et + k - water
        if residual > 0:
            high = storage
        else:
            low = storage
        if abs(residual) < _TOLERANCE or high - low < _TOLERANCE:
            break
        if 0 < et < pet:
            slope += 2 * pet / (soil.field_capacity - soil.wilting)
        storage -= residual / (1 + slope)
        if not low < storage < high:
            storage = (low + high) / 2
    et = evapotranspiration(soil, storage, pet)
    return storage, et, max(water - storage - et, 0.0), 0.0


@inner
def _percolation_surplus(
    soil: Soil, storage: float, water: float, pet: float, fraction: float
) -> float:
    """Return K(W) less `fraction` of the irrigation that would end the day at the storage W."""
    k = conductivity(soil, storage)[0]
    return k - fraction * (storage + evapotranspiration(soil, storage, pet) + k - water)


@inner
def minimum_percolation_storage(
    soil: Soil, target: float, water: float, pet: float, fraction: float
) -> float:
    """Return the storage to irrigate up to, so that at least `fraction` of that water percolates.

    `water` is the starting storage plus the rain that infiltrates. The result is `target` if that
    is enough, and N if even saturation is not. Otherwise bisection between the two solves

        K(W) = fraction (W + ET(W) + K(W) - water)
    """
    if _percolation_surplus(soil, target, water, pet, fraction) >= 0:
        return target
    if _percolation_surplus(soil, soil.full, water, pet, fraction) < 0:
        return soil.full
    low = target
    high = soil.full
    for _ in range(50):
        middle = (low + high) / 2
        if _percolation_surplus(soil, middle, water, pet, fraction) < 0:
            low = middle
        else:
            high = middle
    return high
