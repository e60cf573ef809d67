"""The heads from which MODFLOW 6 starts."""

import contextlib
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.boundaries.lakes.lake import PlacedLakes
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import RunError, once
from valleyflow.fem.flow_matrix import incidence
from valleyflow.fem.solution import HEAD, State
from valleyflow.fem.step import NoSteadyState, NotConverged
from valleyflow.fem.terms import GivenFlow
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Simulation

_CORRECTIONS = 6
# The corrections are used only if the last moves the heads by less than this share of the first.
# They do not settle at the edge of water that lies on a clay, since they dry the cells there.
_SETTLED = 0.25


class Start(NamedTuple):
    """The first heads, shaped (nodes, layers), and the `state` of the rest, such as the lakes.

    It `is_solved` if it is our own steady state.
    """

    head: Floats
    state: State
    is_solved: bool


def find_start(model: Model) -> Start:
    """Return the start, solving for it if that is steady.

    In a steady run it is a guess. With a water table or a lake, MODFLOW needs a good one: our own.
    """
    has_lakes = any(isinstance(boundary, PlacedLakes) for boundary in model.boundaries)
    simulation = once(partial(Simulation, model))
    if not model.schedule and (model.aquifer.convertible or has_lakes):
        with contextlib.suppress(RunError):
            return Start(
                next(simulation().periods(lambda step: None)).head, simulation().state, True
            )
    if model.schedule and np.isnan(model.initial_head).any():
        return Start(_steady_start(simulation()), simulation().state, True)
    head = model.initial_head
    # A dry start keeps a trace of water on the base, since MODFLOW may fail with none.
    lowest = model.aquifer.surfaces[:, -1:] + model.layers.least_thickness
    head = np.where(model.layers.confined, head, np.maximum(head, lowest))
    head = np.where(np.isnan(head), model.aquifer.surfaces[:, :1], head)
    return Start(head, model.initial_state, False)


def _steady_start(simulation: Simulation) -> Floats:
    """Return heads that are steady for MODFLOW, which takes saturated thickness from upstream.

    From our own steady state, its first years would fill or drain storage for no cause. So that
    is solved again a few times, with the difference between the two programs' flows as a source.
    Where the mesh has very obtuse triangles, MODFLOW's cells have other neighbours than our nodes,
    and the difference is not known.
    """
    model = simulation.model
    simulation.begin()
    head = simulation.head
    layers = model.aquifer.convertible
    if layers is None or layers.obtuse or not np.isnan(model.initial_head).all():
        return head
    with contextlib.suppress(NotConverged, NoSteadyState):
        heads = [head, *_corrected(simulation, layers)]
        first, *_, last = (np.abs(new - old).mean() for old, new in pairwise(heads))
        if last <= _SETTLED * first:
            return heads[-1]
    return head


def _corrected(simulation: Simulation, layers: ConvertibleLayers) -> Iterator[Floats]:
    """Yield the steady heads after each correction."""
    model = simulation.model
    assert model.schedule is not None
    stresses = model.stresses(*model.schedule.steady_span)
    most = model.files.settings.solver.max_iterations
    head = simulation.head
    source = np.zeros(layers.cells.size)
    for _ in range(_CORRECTIONS):
        source = (source + _extra_inflow(layers, head).ravel()) / 2
        terms = [*stresses.terms, GivenFlow(layers.cells.ravel(), source)]
        start = simulation.state | {HEAD: head.ravel()}
        step = simulation.step(stresses._replace(terms=terms), start, np.inf)
        head = step.solve(start[HEAD], model.head_tolerance, most).head.reshape(head.shape)
        yield head


def _extra_inflow(layers: ConvertibleLayers, head: Floats) -> Floats:
    """Return how much more flows sideways into each convertible cell in MODFLOW than here."""
    from valleyflow.aquifer import saturated_flow  # It loads Numba.

    ours = saturated_flow.thickness_times_drop(saturated_flow.EdgeGeometry.of(layers), head)
    one, other = layers.edges.T
    level = layers.take(head)
    drop = level[one] - level[other]
    saturation = layers.saturated_thickness(head) / layers.thickness
    upstream = np.where(drop > 0, saturation[one], saturation[other])
    theirs = 2 / (1 / layers.thickness[one] + 1 / layers.thickness[other]) * upstream * drop
    return incidence(layers.edges, len(head)).T @ (layers.weight * (ours - theirs))
