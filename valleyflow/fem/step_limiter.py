"""Holding back a Newton step where a tangent misleads, one column of cells at a time.

A cell that has crossed onto a steeper part of some law is moved to where that law balances the
rest of its equation. The cells above and below follow as far as they are tied to it.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.jit import compiled, inner


class Trial(NamedTuple):
    """The heads before and after a step. `own` is each cell's slope without its `vertical`."""

    old: Floats
    new: Floats
    own: Floats
    vertical: Floats
    layers: int


@inner
def _beyond(trial: Trial, cell: int, way: int) -> float:
    """The stiffness that the cells below (way 1) or above (-1) lend to one."""
    first = cell - cell % trial.layers
    total = 0.0
    for other in range(first + (trial.layers - 1) * (way > 0), cell, -way):
        tie, held = trial.vertical[other - (way > 0)], trial.own[other] + total
        total = tie / (1 + tie / held) if held > 0 else 0.0
    return total


@inner
def _stiffness(trial: Trial, cell: int) -> float:
    return trial.own[cell] + _beyond(trial, cell, 1) + _beyond(trial, cell, -1)


@inner
def _move(trial: Trial, cell: int, head: float) -> None:
    for way in (1, -1):
        change, other = head - trial.new[cell], cell + way
        while other >= 0 and other // trial.layers == cell // trial.layers:
            tie = trial.vertical[other - (way > 0)]
            change *= tie / (tie + trial.own[other] + _beyond(trial, other, way))
            trial.new[other] += change
            other += way
    trial.new[cell] = head


@compiled
def stiffness_at(trial: Trial, cells: Integers) -> Floats:
    return np.array([_stiffness(trial, cell) for cell in cells])


@compiled
def move_to(trial: Trial, cells: Integers, head: Floats) -> None:
    for cell in cells:
        _move(trial, cell, head[cell])


@compiled
def enter(trial: Trial, cells: Integers, conductance: Floats, low: Floats, high: Floats) -> None:
    """Stop on a ramp the heads that have come onto it from either end."""
    for k, cell in enumerate(cells):
        before, after = trial.old[cell], trial.new[cell]
        if conductance[k] > 0 and (before < low[k] < after or after < high[k] < before):
            edge, stiffness = low[k] if before < low[k] else high[k], _stiffness(trial, cell)
            if stiffness < np.inf:
                stopped = edge + (after - edge) * stiffness / (stiffness + conductance[k])
                _move(trial, cell, min(max(stopped, low[k]), high[k]))
                trial.own[cell] += conductance[k]


@compiled
def fill(trial: Trial, cells: Integers, weight: Floats, bottom: Floats, top: Floats) -> None:
    """A cell that more than doubles its water passes it on as the square of its depth."""
    for k, cell in enumerate(cells):
        before = max(trial.old[cell], bottom[k])
        rise = trial.new[cell] - before
        if rise > before - bottom[k] and before < top[k]:
            stiffness = _stiffness(trial, cell)
            rise *= 2 / (1 + np.sqrt(1 + 2 * weight[k] * rise / stiffness))
            _move(trial, cell, before + rise)
            trial.own[cell] += weight[k] * rise / 2
