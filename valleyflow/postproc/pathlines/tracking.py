"""Tracking of particles in a conservative flow field, exactly from one element face to the next.

With outward flows F and pore volume V, each barycentric coordinate obeys dL/dt = (L sum(F) - F) /
2V, and the depth within the layer obeys a similar equation. As in Pollock's method for boxes, the
time to reach each face then has a closed form.

A particle is a record of the type PARTICLE. Its `place` holds three barycentric coordinates in its
`element`, and its depth from 0 at the top of its `layer` to 1 at the bottom. `time` is its travel
time so far. `face` is the last face that it reached, or -1 if time ran out between faces. Faces 0
to 2 are the sides opposite those corners, 3 is the top and 4 the bottom, which is also recorded for
a particle that stops inside an element.

Its `status` is MOVING until it leaves by the SIDE or TOP of the model, ends in a SINK, is STALLED
in an element that has no way out, or is given up as CIRCLING after too many moves.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from valleyflow.common.jit import inner, loop
from valleyflow.common.threads import Job, Plan, next_task
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.flow_field import ElementFlows

MOVING, SIDE, TOP, SINK, STALLED, CIRCLING = range(6)
_MAX_CROSSINGS = 200_000
_TOP_FACE = 3
_BOTTOM_FACE = 4
_NO_PARTICLES = np.empty(0, int)
_NOISE = 1e-6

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


class TrackingFlow(NamedTuple):
    """The flows of ElementFlows, signed for the direction of travel.

    `outward` is shaped (elements, 3, layers) and `downward` (elements, layers + 1). For side k of
    element e, `across[3 e + k]` numbers the neighbour's side in the same way, and is negative on
    the outline. The rest are shaped (elements, layers): `volume` is the pore volume, `sinks` marks
    where a boundary removes water, and `stops` marks the strong sinks, which end a path.
    """

    across: np.ndarray
    outward: np.ndarray
    downward: np.ndarray
    volume: np.ndarray
    sinks: np.ndarray
    stops: np.ndarray


def plan_position(particles: np.ndarray, mesh: TriangleMesh) -> np.ndarray:
    """Return the x and y of each particle."""
    corners = mesh.nodes[mesh.triangles[particles["element"]]]
    return np.einsum("pc,pcx->px", particles["place"][:, :3], corners)


def tracking_flow(
    flows: ElementFlows, volume: np.ndarray, sign: int, weak_sink_share: float
) -> TrackingFlow:
    """Return the flow field in which to track particles, for the pore volumes `volume`.

    A `sign` of -1 reverses the flow, and turns sources into sinks. A sink stops particles if it
    takes at least `weak_sink_share` of all the water that leaves its element.
    """
    outward = flows.outward if sign > 0 else -flows.outward
    sides = outward.swapaxes(0, 1)  # One side at a time takes less memory.
    downward = sign * flows.downward
    # Rounding must not lift a particle off the water table into a dry layer.
    downward[:, :-1] *= np.abs(downward[:, :-1]) > _NOISE * sum(map(np.abs, sides))
    sink = flows.within(-sign)
    sideways = sum(np.maximum(side, 0) for side in sides)
    leaving = sideways + np.maximum(downward[:, 1:], 0) - np.minimum(downward[:, :-1], 0)
    stops = (sink > 0) & (sink >= weak_sink_share * (sink + leaving))
    return TrackingFlow(flows.recovery.across, outward, downward, volume, sink > 0, stops)


@inner
def _time_to_face(distance: float, speed: float, speed_at_face: float) -> float:
    """Return the time to reach a face, for a speed towards it that is linear in the distance."""
    if speed <= 0 or speed_at_face <= 0:
        return math.inf
    change = speed_at_face / speed - 1
    return distance / speed * (math.log1p(change) / change if abs(change) > 1e-12 else 1.0)


@inner
def _equivalent_time(time: float, rate: float) -> float:
    """Return the time that covers the same distance at the starting speed.

    The real speed grows as exp(rate * time).
    """
    return math.expm1(min(rate * time, 700.0)) / rate if abs(rate * time) > 1e-12 else time


@inner
def _cross_element(particle: Any, flow: TrackingFlow, until: float) -> None:
    """Move a particle to the first face that it reaches, or as far as it gets by time `until`."""
    element = particle.element
    layer = particle.layer
    place = particle.place
    volume = flow.volume[element, layer]
    outward = flow.outward[element, :, layer]
    spreading = (outward[0] + outward[1] + outward[2]) / (2 * volume)
    above = flow.downward[element, layer] / volume
    below = flow.downward[element, layer + 1] / volume
    sinking = above + place[3] * (below - above)
    time = until - particle.time
    face = -1
    for k in range(5):
        if k < 3:
            at_face = outward[k] / (2 * volume)
            needed = _time_to_face(place[k], at_face - place[k] * spreading, at_face)
        elif k == _TOP_FACE:
            needed = _time_to_face(place[3], -sinking, -above)
        else:
            needed = _time_to_face(1 - place[3], sinking, below)
        if needed < time:
            time = needed
            face = k
    if math.isinf(time) and place[3] == 0 and above == 0 < below:
        place[3] = _NOISE  # On the water table itself it would never follow the water down.
        return
    if math.isinf(time):
        particle.status = SINK if flow.sinks[element, layer] else STALLED
        particle.face = _BOTTOM_FACE
        return
    plan_time = _equivalent_time(time, spreading)
    for k in range(3):
        speed = place[k] * spreading - outward[k] / (2 * volume)
        place[k] = 0.0 if k == face else max(place[k] + speed * plan_time, 0.0)
    total = place[0] + place[1] + place[2]
    for k in range(3):
        place[k] /= total
    place[3] = min(max(place[3] + sinking * _equivalent_time(time, below - above), 0.0), 1.0)
    particle.time = until if face < 0 else particle.time + time
    particle.face = face
    if face >= 0:
        _pass_face(particle, flow, face)


@inner
def _pass_face(particle: Any, flow: TrackingFlow, face: int) -> None:
    """Take a particle through a face, into the next element or layer or out of the model."""
    place = particle.place
    if face == _TOP_FACE and particle.layer == 0:
        particle.status = TOP
        place[3] = 0.0
    elif face >= _TOP_FACE:
        particle.layer += -1 if face == _TOP_FACE else 1
        place[3] = 1.0 if face == _TOP_FACE else 0.0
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


@inner
def _track(particle: Any, flow: TrackingFlow, until: float, path: np.ndarray) -> int:
    """Move one particle and return its number of moves. Record them in `path` if it has room."""
    for move in range(_MAX_CROSSINGS):
        if particle.status != MOVING or particle.time >= until:
            return move
        if flow.stops[particle.element, particle.layer]:
            particle.status = SINK
            particle.face = _BOTTOM_FACE
            return move
        _cross_element(particle, flow, until)
        if move < len(path):
            path[move] = particle
    particle.status = CIRCLING
    return _MAX_CROSSINGS


@loop
def _track_all(
    job: Job, particles: Any, flow: TrackingFlow, until: float, path: Any, start: Any, moves: Any
) -> None:
    """Move every particle. Particle i records its moves in path[start[i]:start[i + 1]]."""
    task = next_task(job, -1)
    while task >= 0:
        for i in range(job.first[task], job.last[task]):
            moves[i] = _track(particles[i], flow, until, path[start[i] : start[i + 1]])
        task = next_task(job, task)


def track(
    particles: np.ndarray, flow: TrackingFlow, until: float, recorded: np.ndarray = _NO_PARTICLES
) -> tuple[np.ndarray, np.ndarray]:
    """Move particles, in place, until they stop or their travel time reaches `until`.

    `recorded` lists the particles whose paths are wanted. Returns their state after each move, and
    the index of the particle that made each move. A trial run on copies of them first counts the
    moves, so that the paths can be allocated.
    """
    start = np.zeros(len(particles) + 1, np.int64)
    moves = np.zeros(len(particles), np.int64)
    trial = particles[recorded]
    Plan.over(len(trial)).run(_track_all, trial, flow, until, particles[:0], start, moves)
    start[recorded + 1] = moves[: len(recorded)]
    path = np.zeros(start.sum(), PARTICLE)
    owner = np.repeat(np.arange(len(particles)), start[1:])
    Plan.over(len(particles)).run(_track_all, particles, flow, until, path, np.cumsum(start), moves)
    return path, owner
