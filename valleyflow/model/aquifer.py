"""The layers of a case: their properties, and the network that they make on the mesh."""

import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from valleyflow.arrays import Floats, Integers
from valleyflow.case import schema
from valleyflow.case.parameters import Parameter, Rule
from valleyflow.case.sites import Sites, Value
from valleyflow.case.units import LENGTH, NUMBER, PER_LENGTH, TIME, VELOCITY
from valleyflow.case.values import Combined, Named
from valleyflow.errors import Fault, InputError, gather, gather_all, once, under_key
from valleyflow.fem.assembly import Network, assemble
from valleyflow.model.context import Context

STEADY = "steady"
_ELEVATION = Rule(LENGTH)
_RULES = {
    "thickness": Rule(LENGTH, above=0),
    "bottom": _ELEVATION,
    "kh": Rule(VELOCITY, above=0),
    "kv": Rule(VELOCITY, above=0),
    "resistance": Rule(TIME, above=0),
    "storativity": Rule(NUMBER, least=0, most=1),
    "ss": Rule(PER_LENGTH, least=0),
    "porosity": Rule(NUMBER, above=0, most=1),
}


class Layer:
    """The properties of one layer, which are also the names that its formulas add."""

    def __init__(self, context: Context, number: int, entry: schema.Layer, top: Named) -> None:
        self.context, self.entry, self.key = context, entry, f"layer.{number}"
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
        if twice:
            raise InputError(
                *(Fault(f"has both {a} and {b}. Keep one.", self.key) for a, b in twice)
            )
        gather_all(*(self.properties[name] for name in _RULES if self.gives(name)))

    def at(self, name: str, sites: Sites) -> Floats:
        key, value = f"{self.key}.{name}", self.properties[name]()
        if name == "thickness" and self.gives("bottom"):
            key = f"{self.key}.bottom (the thickness that it leaves)"
        return Parameter(key, value, _RULES[name], self.context.reader.span).fixed_at(sites)

    def _property(self, name: str) -> Named:
        key, rule = f"{self.key}.{name}", _RULES[name]
        if self.gives(name):
            return self.context.named(
                name, getattr(self.entry, name), key, rule.dimension, self.scope
            )
        return Named(key, lambda _: self._derived(name), rule.dimension)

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
        unit = self.context.files.units().spell(_RULES[name].dimension)
        choice = {"kv": ", or a resistance to the layer below"}.get(
            name, f", or {other}" * bool(other)
        )
        in_unit = f" in {unit}" if unit != "1" else ""
        raise InputError(Fault(f"missing. Give a value{in_unit}{choice}.", f"{self.key}.{name}"))


@dataclass(frozen=True)
class Aquifer:
    """`surfaces` holds the land surface, then each layer's bottom, in its columns.

    `initial_head` is NaN in the layers that start from the steady state.
    """

    network: Network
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
        self.surfaces = once(self._surfaces)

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

    def screened(self, nodes: Integers, top: Floats, bottom: Floats) -> Floats:
        """The transmissivity of each layer between two elevations, at some nodes."""
        surfaces = self.surfaces()[nodes]
        open_length = np.minimum(surfaces[:, :-1], top[:, None]) - np.maximum(
            surfaces[:, 1:], bottom[:, None]
        )
        sites = self.context.nodes().take(nodes)
        conductivity = np.column_stack([layer.at("kh", sites) for layer in self.layers])
        return conductivity * np.maximum(open_length, 0)

    def product(self, points: Floats, *names: str) -> Floats:
        """The product of some properties at some points, with a column for each layer."""
        sites = Sites(points)
        return np.column_stack(
            [np.prod([k.at(n, sites) for n in names], axis=0) for k in self.layers]
        )

    def build(self) -> Aquifer:
        self.require_some()
        reading = (layer.read_all for layer in self.layers)
        return Aquifer(*gather_all(self._network, self.surfaces, self._initial_head, *reading)[:3])

    def require_some(self) -> None:
        if not self.layers:
            raise InputError(Fault("missing. Add a [[layer]] with thickness and kh.", "layer"))

    def _network(self) -> Network:
        elements = once(lambda: Sites(self.context.meshed().mesh.centroids))

        def at(index: int, name: str) -> Floats:
            self.layers[index].properties[name]()
            return self.layers[index].at(name, elements())

        values = gather({need: partial(at, *need) for need in self._needs()})
        nothing = np.zeros(len(elements()))

        def leakance(k: int) -> Floats:
            if (k, "resistance") in values:
                return 1 / values[k, "resistance"]
            upper, lower = (values[i, "thickness"] / values[i, "kv"] for i in (k, k + 1))
            return 2 / (upper + lower)

        layers = range(len(self))
        return assemble(
            self.context.meshed().mesh,
            self.context.files.scale(),
            np.column_stack([values[k, "kh"] * values[k, "thickness"] for k in layers]),
            np.column_stack([*map(leakance, layers[:-1]), nothing]),
            np.column_stack([values.get((k, "storativity"), nothing) for k in layers]),
        )

    def _needs(self) -> list[tuple[int, str]]:
        needs = []
        for index, layer in enumerate(self.layers):
            needs += [(index, "thickness"), (index, "kh")]
            if self.context.settings.time is not None:
                needs.append((index, "storativity"))
            if self.context.settings.particles or self.context.settings.sources:
                needs.append((index, "porosity"))
            if index + 1 < len(self):
                leaky = [(index, "kv"), (index + 1, "kv")]
                needs += [(index, "resistance")] if layer.gives("resistance") else leaky
        return needs

    def _surfaces(self) -> Floats:
        def top() -> Floats:
            value, span = self.context.scope["top"](), self.context.reader.span
            return Parameter("aquifer.top", value, _ELEVATION, span).fixed_at(self.context.nodes())

        # A fault in one surface is a fault in all those below it.
        return np.column_stack(
            [top(), *(k.at("bottom", self.context.nodes()) for k in self.layers)]
        )

    def _initial_head(self) -> Floats:
        def head(layer: Layer) -> Floats:
            given, key = self.context.settings.aquifer.initial_head, "aquifer.initial_head"
            if layer.gives("initial_head"):
                given, key = layer.entry.initial_head, f"{layer.key}.initial_head"
            with under_key(key):
                if given is None and self.context.settings.time is not None:
                    raise InputError(f'missing. Give the heads at the start, or "{STEADY}".')
            if given is None or given == STEADY:
                return np.full(len(self.context.nodes()), np.nan)
            parameter = self.context.parameter(given, key, _ELEVATION, layer.scope)
            return parameter.fixed_at(self.context.nodes())

        return np.column_stack(gather_all(*(partial(head, layer) for layer in self.layers)))
