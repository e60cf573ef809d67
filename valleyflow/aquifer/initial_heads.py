"""The heads with which a run starts, and those that it saves for another to start from."""

from functools import partial

import numpy as np

from valleyflow.aquifer.convertible import ConvertibleLayers
from valleyflow.aquifer.layer import read_where_present
from valleyflow.aquifer.layers import Layers
from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Rule
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, Problem, Stage, gather_each, under_key
from valleyflow.common.units import LENGTH
from valleyflow.fem.solution import HEAD, State
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh

STEADY = "steady"
_KEY = "time.start_from"


def starts_steady(files: CaseFiles) -> bool:
    """Return whether any layer of a transient run starts from the steady state."""
    settings = files.settings
    if settings.time is None or settings.time.start_from is not None:
        return False
    own = [layer.initial_head for layer in settings.layer] or [None]
    return STEADY in [settings.aquifer.initial_head if each is None else each for each in own]


def read_initial_heads(layers: Layers, saved: Stage[State]) -> Floats:
    """Return the heads at the start, shaped (nodes, layers), from a `saved` state if there is one.

    They are NaN in the layers that start from the steady state. Where a layer is absent, it starts
    with its neighbour's head.
    """
    layers.require_some()
    if saved():
        return _saved_heads(layers, saved())
    heads = np.column_stack(gather_each(partial(_given_heads, layers), range(len(layers))))
    nodes = np.arange(len(heads))
    sources = [layers.nearest_present(nodes, index) for index in range(len(layers))]
    return np.column_stack([heads[nodes, source] for source in sources])


def aquifer_state(basin: Basin, convertible: ConvertibleLayers | None, head: Floats) -> State:
    """Return the arrays that state.npz keeps of the aquifer, given heads shaped (nodes, layers).

    They are the heads in metres, and the wet volume of the convertible layers in cubic metres.
    """
    metres = basin.files.units().metres
    volume = 0.0
    if convertible is not None:
        thickness = convertible.saturated_thickness(head).sum(axis=1) * metres
        volume = basin.mesh().lump() @ thickness * basin.files.frame().metres ** 2
    return {HEAD: head * metres, "saturated": np.array(volume)}


def warn_of_changed_volume(
    basin: Basin, convertible: ConvertibleLayers | None, head: Floats, saved: State
) -> None:
    """Warn if saved heads hold another volume of water here than in the run that saved them."""
    if not saved.get("saturated", 0) > 0:
        return
    gain = aquifer_state(basin, convertible, head)["saturated"] / saved["saturated"] - 1
    if abs(gain) > 0.02:
        basin.files.warn(
            f"{_KEY}: the saturated volume is {gain:+.0%} off that run's, for its "
            "mesh or layers differ. Let the heads settle before you use the results."
        )


def _given_heads(layers: Layers, index: int) -> Floats:
    layer = layers[index]
    settings = layers.files.settings
    given = settings.aquifer.initial_head
    key = "aquifer.initial_head"
    if layer.gives("initial_head"):
        given = layer.entry.initial_head
        key = f"{layer.key}.initial_head"
    if given is None and settings.time is not None:
        message = f'missing. Give the heads at the start, "{STEADY}", or {_KEY}.'
        raise InputError(Problem(message, key))
    if given is None or given == STEADY:
        return np.full(len(layers.basin.nodes()), np.nan)
    value = layers.values.read(given, key, Rule(LENGTH), layer.scope)
    nodes = layers.basin.nodes()
    needed = layers.nearest_present(np.arange(len(nodes)), index) == index
    return read_where_present(value.fixed_at, nodes, needed, else_zero=True)


def _saved_heads(layers: Layers, saved: State) -> Floats:
    mesh = layers.basin.mesh()
    earlier = TriangleMesh(saved["nodes"], saved["triangles"])
    head = saved[HEAD] / layers.files.units().metres
    with under_key(_KEY):
        if head.shape[1] != len(layers):
            raise InputError(
                f"that run has {head.shape[1]} layers, and this has {len(layers)}. "
                "Give initial_head instead."
            )
        if np.array_equal(mesh.nodes, earlier.nodes):
            return head
        beyond = mesh.polygon.difference(earlier.polygon).area / mesh.polygon.area
        if beyond > 0.999:
            raise InputError("that run is of another place. Check both cases' crs.")
    if beyond > 0.02:
        layers.files.warn(
            f"{_KEY}: {beyond:.0%} of the domain is outside that run's, and takes the "
            "nearest heads."
        )
    return Overlay(earlier, earlier.polygon).interpolation(mesh.nodes) @ head
