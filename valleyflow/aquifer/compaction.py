"""The compaction of clay beds, and the flow of water out of them, during one time step.

A slice of clay of thickness b, whose head falls from p0 to p, compacts and releases

    b (Sske (p0 - p) + (Sskv - Sske) max(pc - p, 0))

for each unit of area. pc is its preconsolidation head: the lowest that it has known. A bed with
delay drains to both faces, so one half of it is solved, as slices that are thinnest at the face. A
bed with no delay is one slice that has the aquifer's head.
"""

from typing import NamedTuple

import numpy as np

from valleyflow.common.arrays import Floats
from valleyflow.common.jit import compiled, inlined
from valleyflow.common.threads import Job, Plan, next_task

_GROWTH = 1.25 ** np.arange(10)
# Each slice's share of half a bed, from the face to the middle.
DELAY_SLICES = _GROWTH / _GROWTH.sum()
ONE_SLICE = np.ones(1)


class Clay(NamedTuple):
    """The clay at some sites, as an array over them for each quantity.

    `elastic` and `inelastic` are the volumes that it releases for each unit of head (length^2).
    `resistance` is that of half a bed to the whole site's flow (time / length^2), or 0.
    """

    elastic: Floats
    inelastic: Floats
    resistance: Floats


def release_from_clay(
    clay: Clay, slices: Floats, state: Floats, head: Floats, rate: float, new_state: Floats
) -> tuple[Floats, Floats]:
    """Return each site's release Q (length^3 / time) and -dQ/dh, for the aquifer's `head`.

    `state` has p0 and pc, shaped (sites, 2, slices), and `rate` is 1 / the step's duration. If
    `new_state` is not empty, it is filled with their values at the end of the step.
    """
    release, slope = np.empty((2, len(head)))
    depth = np.cumsum(slices) - slices / 2
    grid = slices, np.diff(depth, prepend=0)
    Plan.over(len(head), 64).run(_release, clay, grid, state, head, rate, release, slope, new_state)
    return release, slope


@inlined
def _solve_bed(
    clay: Clay, site: int, grid: tuple, state: Floats, head: float, rate: float, work: Floats
) -> tuple[float, float]:
    """Solve one bed. `work[0]` ends with each slice's head above the aquifer's.

    From the middle outward, the flow out of each slice is found as intercept - gradient u, where
    u is the excess head in the next one. Which slices are inelastic is guessed, and
    corrected until it holds.
    """
    share, gap = grid
    excess, is_inelastic, intercept, gradient = work[0], work[1], work[2], work[3]
    count = len(share)
    elastic = rate * clay.elastic[site]
    extra = rate * clay.inelastic[site] - elastic
    for k in range(count):
        is_inelastic[k] = state[site, 0, k] <= state[site, 1, k] and head < state[site, 1, k]
    flow = slope = 0.0
    for _ in range(2 * count + 2):
        flow = slope = 0.0
        for k in range(count - 1, -1, -1):
            yielding = extra * is_inelastic[k]
            stored = elastic * (state[site, 0, k] - head) + yielding * (state[site, 1, k] - head)
            flow += share[k] * stored
            slope += share[k] * (elastic + yielding)
            passing = 1 / (1 + slope * gap[k] * clay.resistance[site])
            intercept[k] = flow = flow * passing
            gradient[k] = slope = slope * passing
        outer = 0.0
        holds = True
        for k in range(count):
            outer += (intercept[k] - gradient[k] * outer) * gap[k] * clay.resistance[site]
            excess[k] = outer
            margin = head + outer - state[site, 1, k]
            if abs(margin) > 1e-11 and (margin < 0) != (is_inelastic[k] > 0):
                is_inelastic[k] = margin < 0
                holds = False
        if holds:
            break
    return flow, slope


@compiled
def _release(
    job: Job,
    clay: Clay,
    grid: tuple,
    state: Floats,
    head: Floats,
    rate: float,
    release: Floats,
    slope: Floats,
    new_state: Floats,
) -> None:
    work = np.empty((4, state.shape[2]))
    task = next_task(job, -1)
    while task >= 0:
        for site in range(job.first[task], job.last[task]):
            release[site], slope[site] = _solve_bed(clay, site, grid, state, head[site], rate, work)
            for k in range(state.shape[2] if len(new_state) else 0):
                new_state[site, 0, k] = head[site] + work[0, k]
                new_state[site, 1, k] = min(new_state[site, 0, k], state[site, 1, k])
        task = next_task(job, task)
