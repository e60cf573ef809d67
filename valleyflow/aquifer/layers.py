"""The layers of a case: their properties, and the network that they make on the mesh."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from valleyflow.case import schema
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.reader import Combined, NamedValue, constant
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites, Value
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.errors import InputError, Problem, gather, gather_all, once, under_key
from valleyflow.common.units import LENGTH, NUMBER, PER_LENGTH, TIME, VELOCITY
from valleyflow.fem.flow_matrix import Convertible, FlowMatrix, edge_weights, lumped

STEADY = "steady"
# In metres. A layer thinner than this is absent, and keeps this much so that water can pass it.
TRACE = 1e-3
_ELEVATION = Rule(LENGTH)
_STORAGE = ("storativity", "ss", "sy")
_RULES = {
    "thickness": Rule(LENGTH),
    "bottom": _ELEVATION,
    "kh": Rule(VELOCITY, above=0),
    "kv": Rule(VELOCITY, above=0),
    "resistance": Rule(TIME, above=0),
    "storativity": Rule(NUMBER, least=0, most=1),
    "ss": Rule(PER_LENGTH, least=0),
    "sy": Rule(NUMBER, least=0, most=1),
    "porosity": Rule(NUMBER, above=0, most=1),
}


class Layer:
    """The properties of one layer, which are also the names that its formulas add.

    Where the layer is absent they need no value.
    """

    def __init__(
        self, context: Context, number: int, entry: schema.LayerKeys, top: NamedValue
    ) -> None:
        self.context, self.entry, self.key = context, entry, f"layer.{number}"
        self.is_convertible = entry.type == "convertible"
        self.scope: dict[str, Any] = {"layer_top": top}
        self.properties = {name: self._property(name) for name in _RULES}
        given = {name: self.properties[name] for name in _RULES if self.gives(name)}
        self.scope |= self.properties | context.scope | given

    def gives(self, name: str) -> bool:
        return getattr(self.entry, name) is not None

    def read_all(self) -> None:
        """Read what the layer gives, so that faults show even if the mesh has some too."""
        twice = [
            p for p in (("thickness", "bottom"), ("storativity", "ss")) if all(map(self.gives, p))
        ]
        problems = [Problem(f"has both {a} and {b}. Keep one.", self.key) for a, b in twice]
        if self.gives("sy") and not self.is_convertible:
            message = 'is for a water table. Add type = "convertible", or call it storativity.'
            problems.append(Problem(message, f"{self.key}.sy"))
        if problems:
            raise InputError(*problems)
        gather_all(*(self.properties[name] for name in _RULES if self.gives(name)))

    def at(self, name: str, sites: Sites) -> Floats:
        """Where the layer is absent it has a trace of thickness, no storage, and typical values."""
        if name == "thickness":
            return np.maximum(self._thickness(sites), self.trace)
        if name in ("bottom", "resistance"):
            return self._read(name, sites)
        present = gather_all(self.properties[name], partial(self.present, sites))[1]
        return self.where_present(partial(self._read, name), sites, present, name in _STORAGE)

    @staticmethod
    def where_present(
        read: Callable[[Sites], Floats], sites: Sites, present: Booleans, else_zero: bool
    ) -> Floats:
        if present.all():
            return read(sites)
        known = read(sites.take(np.flatnonzero(present))) if present.any() else np.ones(1)
        values = np.full(len(sites), 0.0 if else_zero else np.median(known))
        values[present] = known
        return values

    @property
    def trace(self) -> float:
        return TRACE / self.context.files.units().metres

    def present(self, sites: Sites) -> Booleans:
        return self._thickness(sites) > self.trace

    def _thickness(self, sites: Sites) -> Floats:
        key = f"{self.key}.{'bottom' if self.gives('bottom') else 'thickness'}"
        thickness = self._read("thickness", sites, key)
        if (inverted := thickness < -self.trace).any():
            worst = int(np.argmin(thickness))
            message = (
                f"puts the layer's bottom above its top at {inverted.sum():,} places, by up to "
                f"{-thickness[worst]:.3g} {self.context.files.units().length} at "
                f"{sites.describe(worst)}. Correct it, or add pinch_out = true to leave the layer "
                "out there."
            )
            raise InputError(Problem(message, key))
        return thickness

    def _read(self, name: str, sites: Sites, key: str | None = None) -> Floats:
        value, span = self.properties[name](), self.context.reader.span
        return CheckedValue(key or f"{self.key}.{name}", value, _RULES[name], span).fixed_at(sites)

    def _property(self, name: str) -> NamedValue:
        key, rule = f"{self.key}.{name}", _RULES[name]
        if not self.gives(name):
            return NamedValue(key, lambda _: self._derived(name), rule.dimension)
        given = self.context.named(name, getattr(self.entry, name), key, rule.dimension, self.scope)
        if not (self.entry.pinch_out and name in ("bottom", "thickness")):
            return given
        limit, top = np.fmin if name == "bottom" else np.fmax, self.scope["layer_top"]
        return NamedValue(
            key,
            lambda _: Combined(limit, given(), top() if name == "bottom" else constant(0)),
            rule.dimension,
        )

    def _derived(self, name: str) -> Value:
        top, own = self.scope["layer_top"], self.properties
        other, function, first, second = {
            "thickness": ("bottom", operator.sub, top, own["bottom"]),
            "bottom": ("thickness", operator.sub, top, own["thickness"]),
            "storativity": ("ss", operator.mul, own["ss"], own["thickness"]),
            "ss": ("storativity", operator.truediv, own["storativity"], own["thickness"]),
        }.get(name, (None, operator.sub, top, top))
        if other and self.gives(other):
            return Combined(function, *gather_all(first, second))
        if name == "bottom":
            return own["thickness"]()
        unit = self.context.files.units().spell(_RULES[name].dimension or NUMBER)
        choice = {"kv": ", or a resistance to the layer below"}.get(
            name, f", or {other}" * bool(other)
        )
        in_unit = f" in {unit}" if unit != "1" else ""
        raise InputError(Problem(f"missing. Give a value{in_unit}{choice}.", f"{self.key}.{name}"))


@dataclass(frozen=True)
class Aquifer:
    """`surfaces` holds the land surface, then each layer's bottom, in its columns.

    `initial_head` is NaN in the layers that start from the steady state.
    """

    network: FlowMatrix
    surfaces: Floats
    initial_head: Floats


class Layers:
    """The stack of layers. Properties are taken at the elements' centroids, so zones stay sharp."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.layers: list[Layer] = []
        top = context.scope["top"]
        for number, entry in enumerate(context.settings.layer, 1):
            self.layers.append(Layer(context, number, entry, top))
            top = self.layers[-1].properties["bottom"]
        self.confined = np.array([not layer.is_convertible for layer in self.layers], bool)
        self.surfaces = once(self._surfaces)
        self.present = once(lambda: -np.diff(self.surfaces(), axis=1) > self.layers[0].trace)

    def __len__(self) -> int:
        return len(self.layers)

    def indices(self, numbers: list[int] | Floats) -> list[int]:
        """Layers by the user's numbers, counted from 0."""
        self.require_some()
        for number in numbers:
            if number not in range(1, len(self) + 1):
                raise InputError(f"there is no layer {number:g}. Choose from 1 to {len(self)}.")
        if len(set(numbers)) < len(numbers):
            raise InputError("a layer is listed twice. List each once.")
        return [int(number) - 1 for number in numbers]

    def nearest_present(self, nodes: Integers, index: int) -> Integers:
        """That layer, or where it is absent the next one that is there, looking down first."""
        present = self.present()[nodes]
        if present[:, index].all():
            return np.full(len(nodes), index)
        order = np.r_[index : len(self), index - 1 : -1 : -1]
        return order[np.argmax(present[:, order], axis=1)]

    def screened(self, nodes: Integers, top: Floats, bottom: Floats) -> Floats:
        """The transmissivity of each layer between two elevations, at some nodes."""
        surfaces = self.surfaces()[nodes]
        open_length = np.minimum(surfaces[:, :-1], top[:, None]) - np.maximum(
            surfaces[:, 1:], bottom[:, None]
        )
        sites = self.context.nodes().take(nodes)
        conductivity = np.column_stack([layer.at("kh", sites) for layer in self.layers])
        return conductivity * np.maximum(open_length, 0)

    def stack(self, points: Floats, name: str) -> Floats:
        """A property at some points, with a column for each layer."""
        sites = Sites(points)
        return np.column_stack([layer.at(name, sites) for layer in self.layers])

    def build(self) -> Aquifer:
        self.require_some()
        reading = (layer.read_all for layer in self.layers)
        return Aquifer(*gather_all(self._network, self.surfaces, self._initial_head, *reading)[:3])

    def require_some(self) -> None:
        if not self.layers:
            raise InputError(Problem("missing. Add a [[layer]] with thickness and kh.", "layer"))

    def _network(self) -> FlowMatrix:
        elements = once(lambda: Sites(self.context.meshed().mesh.centroids))

        def at(index: int, name: str) -> Floats:
            self.layers[index].properties[name]()
            return self.layers[index].at(name, elements())

        values = gather({need: partial(at, *need) for need in self._needs()})
        mesh, scale = self.context.meshed().mesh, self.context.files.scale()
        nothing, layers = np.zeros(len(elements())), range(len(self))

        def stack(name: str) -> Floats:
            return np.column_stack([values.get((k, name), nothing) for k in layers])

        def leakance(k: int) -> Floats:
            if (k, "resistance") in values:
                return 1 / values[k, "resistance"]
            upper, lower = (values[i, "thickness"] / values[i, "kv"] for i in (k, k + 1))
            return 2 / (upper + lower)

        self._warn_of_gaps(stack("thickness"), elements())
        horizontal = edge_weights(mesh, stack("kh") * self._conducting(stack("thickness")))
        vertical = lumped(mesh, scale, np.column_stack([*map(leakance, layers[:-1]), nothing]))
        storage, convertible = lumped(mesh, scale, stack("storativity")), None
        if len(index := np.flatnonzero(~self.confined)):
            drainable = lumped(mesh, scale, stack("sy")[:, index])
            convertible = self._convertible(index, horizontal, drainable, storage)
            horizontal[:, index] = storage[:, index] = 0
        return FlowMatrix(mesh.edges, horizontal, vertical, storage, mesh.part_of_node, convertible)

    def _conducting(self, thickness: Floats) -> Floats:
        """The thickness of the elements, or 1 where it comes later from the heads."""
        thickness, present = np.where(self.confined, thickness, 1), self.present()
        if present.all():
            return thickness
        needed = (present | ~present.any(axis=1, keepdims=True))[
            self.context.meshed().mesh.triangles
        ]
        return thickness * (
            needed.any(axis=1) | ~self.confined | (thickness > self.layers[0].trace)
        )

    def _convertible(
        self, index: Integers, weight: Floats, drainable: Floats, storage: Floats
    ) -> Convertible:
        """An edge between obtuse angles would draw water out of a dry cell, so it carries none.

        A cell of an absent layer only passes water between those above and below it.
        """
        bottom, top = self.surfaces()[:, index + 1], self.surfaces()[:, index]
        top = np.maximum(top, bottom + self.layers[0].trace)
        present, edges = self.present(), self.context.meshed().mesh.edges
        alone = ~np.isin(np.arange(len(top)), edges[weight[:, self.confined].any(axis=1)])
        passive = ~present[:, index] & present.any(axis=1, keepdims=True)
        weight = np.maximum(weight[:, index], 0) * ~passive[edges].any(axis=1)
        drainable, storage = drainable * ~passive, storage[:, index] * ~passive
        bottom, top, weight, drainable, storage = map(
            np.ascontiguousarray, (bottom, top, weight, drainable, storage)
        )
        return Convertible(index, bottom, top, weight, drainable, storage, alone)

    def _warn_of_gaps(self, thickness: Floats, elements: Sites) -> None:
        if (bare := (thickness <= self.layers[0].trace).all(axis=1)).any():
            self.context.files.warn(
                f"No layer is present in {bare.sum():,} elements, first at "
                f"{elements.describe(int(np.argmax(bare)))}. Heads there mean nothing. "
                "Cut that land out of the domain."
            )

    def _needs(self) -> list[tuple[int, str]]:
        needs = []
        for index, layer in enumerate(self.layers):
            needs += [(index, "thickness"), (index, "kh")]
            if self.context.settings.time is not None:
                needs += [(index, "storativity"), *[(index, "sy")] * layer.is_convertible]
            if self.context.settings.particles or self.context.settings.sources:
                needs.append((index, "porosity"))
            if index + 1 < len(self):
                leaky = [(index, "kv"), (index + 1, "kv")]
                needs += [(index, "resistance")] if layer.gives("resistance") else leaky
        return needs

    def _surfaces(self) -> Floats:
        def top() -> Floats:
            value, span = self.context.scope["top"](), self.context.reader.span
            return CheckedValue("aquifer.top", value, _ELEVATION, span).fixed_at(
                self.context.nodes()
            )

        # A fault in one surface is a fault in all those below it.
        surfaces = [top(), *(k.at("bottom", self.context.nodes()) for k in self.layers)]
        gather_all(*(partial(layer.present, self.context.nodes()) for layer in self.layers))
        return np.column_stack(surfaces)

    def _initial_head(self) -> Floats:
        if state := self.context.state():
            return state.heads_on(self.context.files, self.context.meshed().mesh, len(self))

        def head(layer: Layer) -> Floats:
            given, key = self.context.settings.aquifer.initial_head, "aquifer.initial_head"
            if layer.gives("initial_head"):
                given, key = layer.entry.initial_head, f"{layer.key}.initial_head"
            with under_key(key):
                if given is None and self.context.settings.time is not None:
                    raise InputError(
                        f'missing. Give the heads at the start, "{STEADY}", or time.start_from.'
                    )
            if given is None or given == STEADY:
                return np.full(len(self.context.nodes()), np.nan)
            parameter = self.context.parameter(given, key, _ELEVATION, layer.scope)
            nodes, needed = self.context.nodes(), self._has_own_head(self.layers.index(layer))
            return layer.where_present(parameter.fixed_at, nodes, needed, else_zero=True)

        heads = np.column_stack(gather_all(*(partial(head, layer) for layer in self.layers)))
        nodes = np.arange(len(heads))
        return np.column_stack(
            [heads[nodes, self.nearest_present(nodes, k)] for k in range(len(self))]
        )

    def _has_own_head(self, index: int) -> Booleans:
        """An absent layer starts with its neighbour's head, if it has a neighbour."""
        return self.nearest_present(np.arange(len(self.context.nodes())), index) == index
