"""Particles in a conservative flow field, moved exactly from one face of an element to the next.

With outward flows F and pore volume V, each barycentric coordinate obeys
dL/dt = (L sum(F) - F) / 2V, and the depth within the layer a like equation. As in Pollock's method
for boxes, the time to reach each face then has a closed form.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from valleyflow.common.jit import compiled, parallel
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.flow_field import ElementFlows

MOVING, SIDE, TOP, SINK, STALLED, CIRCLING = range(6)
MOST_CROSSINGS = 200_000
_NONE, _NOISE = np.empty(0, int), 1e-6

# `place` holds three barycentric coordinates, and the depth from 0 at the layer's top to 1.
PARTICLE = np.dtype(
    [
        ("place", "f8", 4),
        ("time", "f8"),
        ("element", "i8"),
        ("layer", "i8"),
        ("status", "i8"),
        ("face", "i8"),
    ]
)


class Flow(NamedTuple):
    """As in ElementFlows, signed for the direction of travel. `stops` marks the strong sinks."""

    across: np.ndarray
    outward: np.ndarray
    downward: np.ndarray
    volume: np.ndarray
    sinks: np.ndarray
    stops: np.ndarray


def plan_position(particles: np.ndarray, mesh: TriangleMesh) -> np.ndarray:
    """The x and y of each particle."""
    corners = mesh.nodes[mesh.triangles[particles["element"]]]
    return np.einsum("pc,pcx->px", particles["place"][:, :3], corners)


def flow_for(flows: ElementFlows, volume: np.ndarray, sign: int, weak_sink_share: float) -> Flow:
    """The flow as a particle sees it. A `sign` of -1 reverses it, and makes sources sinks."""
    outward, downward = sign * flows.outward, sign * flows.downward
    # Rounding must not lift a particle off the water table into a dry layer.
    downward[:, :-1] *= np.abs(downward[:, :-1]) > _NOISE * np.abs(outward).sum(axis=1)
    sink = flows.taken if sign > 0 else flows.given
    leaving = (
        np.maximum(outward, 0).sum(axis=1)
        + np.maximum(downward[:, 1:], 0)
        - np.minimum(downward[:, :-1], 0)
    )
    stops = (sink > 0) & (sink >= weak_sink_share * (sink + leaving))
    return Flow(flows.recovery.across, outward, downward, volume, sink > 0, stops)


@compiled
def _time_to_face(distance: float, speed: float, speed_at_face: float) -> float:
    """For a speed towards the face that changes linearly on the way."""
    if speed <= 0 or speed_at_face <= 0:
        return math.inf
    change = speed_at_face / speed - 1
    return distance / speed * (math.log1p(change) / change if abs(change) > 1e-12 else 1.0)


@compiled
def _stretched(time: float, rate: float) -> float:
    """The time at the starting speed that covers the same distance."""
    return math.expm1(min(rate * time, 700.0)) / rate if abs(rate * time) > 1e-12 else time


@compiled
def _cross_element(particle: Any, flow: Flow, until: float) -> None:
    element, layer, place = particle.element, particle.layer, particle.place
    volume = flow.volume[element, layer]
    outward = flow.outward[element, :, layer]
    spreading = (outward[0] + outward[1] + outward[2]) / (2 * volume)
    above = flow.downward[element, layer] / volume
    below = flow.downward[element, layer + 1] / volume
    sinking = above + place[3] * (below - above)
    time, face = until - particle.time, -1
    for k in range(5):
        if k < 3:
            at_face = outward[k] / (2 * volume)
            needed = _time_to_face(place[k], at_face - place[k] * spreading, at_face)
        elif k == 3:
            needed = _time_to_face(place[3], -sinking, -above)
        else:
            needed = _time_to_face(1 - place[3], sinking, below)
        if needed < time:
            time, face = needed, k
    if math.isinf(time) and place[3] == 0 and above == 0 < below:
        place[3] = _NOISE  # On the water table itself it would never follow the water down.
        return
    if math.isinf(time):
        particle.status, particle.face = SINK if flow.sinks[element, layer] else STALLED, 4
        return
    for k in range(3):
        speed = place[k] * spreading - outward[k] / (2 * volume)
        place[k] = 0.0 if k == face else max(place[k] + speed * _stretched(time, spreading), 0.0)
    total = place[0] + place[1] + place[2]
    for k in range(3):
        place[k] /= total
    place[3] = min(max(place[3] + sinking * _stretched(time, below - above), 0.0), 1.0)
    particle.time, particle.face = until if face < 0 else particle.time + time, face
    if face >= 0:
        _pass_face(particle, flow, face)


@compiled
def _pass_face(particle: Any, flow: Flow, face: int) -> None:
    place = particle.place
    if face == 3 and particle.layer == 0:
        particle.status, place[3] = TOP, 0.0
    elif face >= 3:
        particle.layer, place[3] = particle.layer + 2 * face - 7, 4.0 - face
    elif flow.across[3 * particle.element + face] < 0:
        particle.status = SIDE
    else:
        particle.element, k = divmod(flow.across[3 * particle.element + face], 3)
        a = place[(face + 1) % 3]
        b = place[(face + 2) % 3]
        # The neighbour goes along the same edge the other way.
        place[k] = 0.0
        place[(k + 1) % 3] = b
        place[(k + 2) % 3] = a


@compiled
def _track(particle: Any, flow: Flow, until: float, path: np.ndarray) -> int:
    """Returns the number of moves, and notes each in `path` as far as that has room."""
    for move in range(MOST_CROSSINGS):
        if particle.status != MOVING or particle.time >= until:
            return move
        if flow.stops[particle.element, particle.layer]:
            particle.status, particle.face = SINK, 4
            return move
        _cross_element(particle, flow, until)
        if move < len(path):
            path[move] = particle
    particle.status = CIRCLING
    return MOST_CROSSINGS


@parallel
def _track_all(particles: Any, flow: Flow, until: float, path: Any, start: Any, moves: Any) -> None:
    for index in prange(len(particles)):
        # Neighbours cost alike, so each thread takes from all over the list.
        i = np.intp(index * np.uint64(2_147_483_647) % np.uint64(len(particles)))
        moves[i] = _track(particles[i], flow, until, path[start[i] : start[i + 1]])


def track(
    particles: np.ndarray, flow: Flow, until: float, drawn: np.ndarray = _NONE
) -> tuple[np.ndarray, np.ndarray]:
    """Move particles on to a travel time. Returns the `drawn` ones' moves, and whose they are."""
    start, moves = np.zeros(len(particles) + 1, np.int64), np.zeros(len(particles), np.int64)
    _track_all(particles[drawn], flow, until, particles[:0], start, moves)
    start[drawn + 1] = moves[: len(drawn)]
    path, owner = np.zeros(start.sum(), PARTICLE), np.repeat(np.arange(len(particles)), start[1:])
    _track_all(particles, flow, until, path, np.cumsum(start), moves)
    return path, owner
