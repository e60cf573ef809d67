"""Holding back a Newton step where the linearisation misleads, one column of cells at a time.

A cell that has crossed onto a steeper part of some law is moved to where that law balances the
rest of its equation. The cells above and below follow as far as they are tied to it.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import inlined, loop

# After this many iterations Newton's method is probably going round in circles, and is damped.
UNDAMPED_ITERATIONS = 20
# Numba would compile a function anew for each plain integer that it is called with.
_UP = np.intp(-1)
_DOWN = np.intp(1)


class NewtonStep(NamedTuple):
    """One `iteration` of Newton's method. Each vector has an entry for each cell.

    The linear solve proposed a `change` to the `old` heads, and processes may correct the `new`
    ones. `own` is each cell's conductance apart from the `vertical` ties between the `layers`.
    """

    old: Floats
    change: Floats
    new: Floats
    own: Floats
    vertical: Floats
    layers: int
    iteration: int

    def stop_on_ramp(
        self, cells: Integers, conductance: Floats, low: Floats | float, high: Floats | float
    ) -> None:
        """Stop the heads that come from outside onto a range where a `conductance` acts."""
        zeros = np.zeros(len(cells))
        _stop_on_ramp(self, cells, zeros + conductance, zeros + low, zeros + high)


@inlined
def _farthest(step: NewtonStep, cell: int, way: int) -> int:
    """Return the lowest or the highest cell in the column of a cell."""
    top = cell - cell % step.layers
    return top + step.layers - 1 if way == _DOWN else top


@inlined
def _stiffness_beyond(step: NewtonStep, cell: int, way: int) -> float:
    """Return the stiffness that the cells below or above lend to one cell."""
    total = 0.0
    for other in range(_farthest(step, cell, way), cell, -way):
        tie = step.vertical[other - (way == _DOWN)]
        holding = step.own[other] + total
        total = tie / (1 + tie / holding) if holding > 0 else 0.0
    return total


@inlined
def stiffness(step: NewtonStep, cell: int) -> float:
    """Return the inflow that raises a cell's head by one unit while its column follows."""
    below = _stiffness_beyond(step, cell, _DOWN)
    return step.own[cell] + below + _stiffness_beyond(step, cell, _UP)


@inlined
def move(step: NewtonStep, cell: int, head: float) -> None:
    """Give a cell a new head, and let the cells above and below it follow."""
    for way in (_DOWN, _UP):
        change = head - step.new[cell]
        for other in range(cell + way, _farthest(step, cell, way) + way, way):
            tie = step.vertical[other - (way == _DOWN)]
            change *= tie / (tie + step.own[other] + _stiffness_beyond(step, other, way))
            step.new[other] += change
    step.new[cell] = head


def stiffness_of_cells(step: NewtonStep, cells: Integers) -> Floats:
    """Return the `stiffness` of each of some cells."""
    result = np.empty(len(cells))
    _stiffness_of_cells(step, cells, result)
    return result


@loop
def _stiffness_of_cells(step: NewtonStep, cells: Integers, result: Floats) -> None:
    for k, cell in enumerate(cells):
        result[k] = stiffness(step, cell)


@loop
def move_cells(step: NewtonStep, cells: Integers, head: Floats) -> None:
    """Move some cells to their entries in `head`, which has one for every cell."""
    for cell in cells:
        move(step, cell, head[cell])


@loop
def _stop_on_ramp(
    step: NewtonStep, cells: Integers, conductance: Floats, low: Floats, high: Floats
) -> None:
    for k, cell in enumerate(cells):
        before = step.old[cell]
        after = step.new[cell]
        if conductance[k] > 0 and (before < low[k] < after or after < high[k] < before):
            edge = low[k] if before < low[k] else high[k]
            column = stiffness(step, cell)
            if column < np.inf:
                stopped = edge + (after - edge) * column / (column + conductance[k])
                move(step, cell, min(max(stopped, low[k]), high[k]))
                step.own[cell] += conductance[k]


@loop
def limit_quadratic_rise(
    step: NewtonStep, cells: Integers, curvature: Floats, low: Floats, high: Floats
) -> None:
    """Limit the rise of cells whose outflow is `curvature` (h - low)^2 / 2, up to h = `high`.

    The linearisation misses most of that outflow where h - low more than doubles.
    """
    for k, cell in enumerate(cells):
        before = max(step.old[cell], low[k])
        rise = step.new[cell] - before
        if rise > before - low[k] and before < high[k]:
            rise *= 2 / (1 + np.sqrt(1 + 2 * curvature[k] * rise / stiffness(step, cell)))
            move(step, cell, before + rise)
            step.own[cell] += curvature[k] * rise / 2
