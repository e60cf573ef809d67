"""How a soil sheds, holds and drains water in one day. Depths are in millimetres."""

import math
from typing import Any, NamedTuple

from valleyflow.common.jit import compiled

_TOLERANCE = 1e-10


class Soil(NamedTuple):
    """The water that the root zone holds at wilting point, field capacity and saturation."""

    wilting: float
    field_capacity: float
    full: float
    ksat: float
    pore_size_index: float
    van_genuchten: bool


@compiled
def soil_of(column: Any, root_depth: float) -> Soil:
    return Soil(
        column.wilting_point * root_depth,
        column.field_capacity * root_depth,
        column.porosity * root_depth,
        column.ksat,
        column.pore_size_index,
        column.van_genuchten,
    )


@compiled
def curve_number_runoff(soil: Soil, curve_number: float, storage: float, rain: float) -> float:
    """R = (P - 0.2 S)^2 / (P + 0.8 S), where the retention S falls as the soil gets wet."""
    room = (soil.full - min(storage, soil.full)) / (soil.full - soil.field_capacity / 2)
    retention = 25.4 * (1000 / curve_number - 10) * min(room, 1.0)
    if rain <= 0.2 * retention:
        return 0.0
    return (rain - 0.2 * retention) ** 2 / (rain + 0.8 * retention)


@compiled
def evapotranspiration(soil: Soil, storage: float, potential: float) -> float:
    """ET falls from its potential, halfway to field capacity, to nothing at wilting point."""
    wetness = 2 * (storage - soil.wilting) / (soil.field_capacity - soil.wilting)
    return potential * min(max(wetness, 0.0), 1.0)


@compiled
def conductivity(soil: Soil, storage: float) -> tuple[float, float]:
    """K and dK/dW, by Campbell or by van Genuchten and Mualem."""
    saturation = storage / soil.full
    if saturation >= 1 or saturation <= 0:
        return soil.ksat * (saturation >= 1), 0.0
    if not soil.van_genuchten:
        power = 3 + 2 / soil.pore_size_index
        k = soil.ksat * saturation**power
        return k, k * power / storage
    m = soil.pore_size_index / (soil.pore_size_index + 1)
    filled = saturation ** (1 / m)
    empty = (1 - filled) ** m
    factor = soil.ksat * math.sqrt(saturation) * (1 - empty)
    slope = factor * ((1 - empty) / 2 + 2 * empty * filled / (1 - filled)) / storage
    return factor * (1 - empty), slope


@compiled
def route(
    soil: Soil, start: float, inflow: float, potential: float, capacity: float
) -> tuple[float, float, float, float]:
    """Solve W + ET(W) + K(W) = W0 + inflow. Returns W, ET, deep percolation and overflow."""
    water = start + inflow
    storage = water - potential - soil.ksat
    if storage >= soil.full:
        return min(storage, capacity), potential, soil.ksat, max(storage - capacity, 0.0)
    # Van Genuchten's curve is vertical at saturation, so Newton's steps are kept in a bracket.
    low, high = max(storage, 0.0), min(water, soil.full)
    storage = min(max(water - potential, low), high)
    for _ in range(200):
        et, (k, slope) = evapotranspiration(soil, storage, potential), conductivity(soil, storage)
        excess = storage + et + k - water
        low, high = (low, storage) if excess > 0 else (storage, high)
        if abs(excess) < _TOLERANCE or high - low < _TOLERANCE:
            break
        if 0 < et < potential:
            slope += 2 * potential / (soil.field_capacity - soil.wilting)
        storage -= excess / (1 + slope)
        if not low < storage < high:
            storage = (low + high) / 2
    et = evapotranspiration(soil, storage, potential)
    return storage, et, max(water - storage - et, 0.0), 0.0


@compiled
def _percolation_surplus(
    soil: Soil, storage: float, water: float, potential: float, fraction: float
) -> float:
    """K(W) less the fraction asked of the irrigation that ends the day at W."""
    k = conductivity(soil, storage)[0]
    return k - fraction * (storage + evapotranspiration(soil, storage, potential) + k - water)


@compiled
def minimum_percolation_storage(
    soil: Soil, target: float, water: float, potential: float, fraction: float
) -> float:
    """The storage, at or above the target, at which a `fraction` of the irrigation percolates."""
    if _percolation_surplus(soil, target, water, potential, fraction) >= 0:
        return target
    if _percolation_surplus(soil, soil.full, water, potential, fraction) < 0:
        return soil.full
    low, high = target, soil.full
    for _ in range(50):
        middle = (low + high) / 2
        short = _percolation_surplus(soil, middle, water, potential, fraction) < 0
        low, high = (middle, high) if short else (low, middle)
    return high
