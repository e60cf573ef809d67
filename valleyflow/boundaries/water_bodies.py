"""Water that stands at one level and touches many cells, as in a lake or in a well.

A link is a piece of bed or of screen. It is wet by w(z) = clip((z - low) / height, 0, 1) at a level
z, and passes Q = C (integral of w from the head to the water's level) to the aquifer. That is
C (level - head) while both are above it, and it does not grow once the lower one is below it.
"""

from collections.abc import Callable

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.errors import RunError
from valleyflow.fem.tracing import Derivative, Traced

# Levels are kept within this of the datum, so that their differences keep their digits.
FARTHEST_LEVEL = 1e6
_SETTLED = 1e-12
_MOST_ITERATIONS = 200


def wet_height(level: Traced, low: Floats, height: Floats | float) -> Traced:
    """Return the integral of the wet share w up to a level, for links with a finite `low`."""
    return (level - (low + height)).clip(0) + level.ramp(low, height) ** 2 * (height / 2)


def driving_head(level: Traced, head: Traced, low: Floats, height: Floats | float) -> Traced:
    """Return Q / C for each link. One whose `low` is -inf is always wet."""
    within = level.ramp(low, height) ** 2 - head.ramp(low, height) ** 2
    return level.clip(low + height) - head.clip(low + height) + within * (height / 2)


def balanced_level(
    gain: Callable[[Traced], Traced], guess: Floats, lowest: Floats | float, failure: str
) -> tuple[Traced, Floats]:
    """Return the level at which each body's `gain` of water is zero, and -d(gain)/d(level) there.

    The gain must not rise with the level, nor be negative at the `lowest` one. The level is traced
    to all else on which the gain depends. Newton's steps are kept within a bracket. If no level is
    found, a RunError has the message `failure`.
    """
    level = np.maximum(guess, lowest)
    low = np.full(len(level), lowest)
    high = np.full(len(level), np.inf)
    for iteration in range(_MOST_ITERATIONS):
        trial = Traced(level)
        excess = gain(trial)
        slope = -Derivative([trial], [excess]).apply([np.ones(len(level))])[0]
        low = np.where(excess.value > 0, level, low)
        high = np.where(excess.value < 0, level, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.where(excess.value == 0, 0, excess.value / slope)
            margin = _SETTLED * (1 + np.abs(level))
            is_settled = (np.abs(step) <= margin) | (high - low <= margin)
            if is_settled.all():
                return (excess / np.where(slope > 0, slope, np.inf)).with_value(level), slope
            searching = level + np.sign(excess.value) * 2.0 ** min(iteration, 30)
            otherwise = np.where(np.isfinite(high - low), (low + high) / 2, searching)
        is_within = (low < level + step) & (level + step < high)
        level = np.where(is_settled, level, np.where(is_within, level + step, otherwise))
    raise RunError(failure)
