"""One [[layer]] of a case: its properties, and how those that it lacks follow from the others."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from valleyflow.case import schema
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import CheckedValue, Rule, Sites, Value
from valleyflow.case.values.reader import Combined, NamedValue, constant
from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError, Problem, gather_all
from valleyflow.common.units import LENGTH, NUMBER, PER_LENGTH, TIME, VELOCITY

# In metres. A layer thinner than this is absent, and keeps this much so that water can pass it.
LEAST_THICKNESS = 1e-3
_STORAGE = ("storativity", "ss", "sy")
_RULES = {
    "thickness": Rule(LENGTH),
    "bottom": Rule(LENGTH),
    "kh": Rule(VELOCITY, above=0),
    "kh_across": Rule(VELOCITY, above=0),
    "kh_azimuth": Rule(NUMBER, at_least=-360, at_most=360),
    "kv": Rule(VELOCITY, above=0),
    "resistance": Rule(TIME, above=0),
    "storativity": Rule(NUMBER, at_least=0, at_most=1),
    "ss": Rule(PER_LENGTH, at_least=0),
    "sy": Rule(NUMBER, at_least=0, at_most=1),
    "porosity": Rule(NUMBER, above=0, at_most=1),
}
# A property, the one that may be given in its place, and how it then follows from two others.
_ALTERNATIVES = {
    "thickness": ("bottom", operator.sub, "layer_top", "bottom"),
    "bottom": ("thickness", operator.sub, "layer_top", "thickness"),
    "storativity": ("ss", operator.mul, "ss", "thickness"),
    "ss": ("storativity", operator.truediv, "storativity", "thickness"),
}


class Layer:
    """The `properties` of one layer. Its `scope` has the names that its formulas may use.

    Where the layer is absent, its properties need no value.
    """

    def __init__(
        self, values: CaseValues, number: int, entry: schema.LayerKeys, top: NamedValue
    ) -> None:
        self.values = values
        self.entry = entry
        self.key = f"layer.{number}"
        self.is_convertible = entry.type == "convertible"
        self.scope: dict[str, Any] = {"layer_top": top}
        self.properties = {name: self._property(name) for name in _RULES}
        given = {name: self.properties[name] for name in _RULES if self.gives(name)}
        self.scope |= self.properties | values.scope | given

    @property
    def least_thickness(self) -> float:
        """The thickness below which the layer is absent, in the case's unit of length."""
        return LEAST_THICKNESS / self.values.files.units().metres

    def gives(self, name: str) -> bool:
        """Return whether case.toml gives this key for the layer."""
        return getattr(self.entry, name) is not None

    def check(self) -> None:
        """Read all that the layer gives, so that its problems show even if the mesh has some."""
        problems = [
            Problem(f"has both {one} and {other}. Keep one.", self.key)
            for one, other in (("thickness", "bottom"), ("storativity", "ss"))
            if self.gives(one) and self.gives(other)
        ]
        if self.gives("sy") and not self.is_convertible:
            message = 'is for a water table. Add type = "convertible", or call it storativity.'
            problems.append(Problem(message, f"{self.key}.sy"))
        if self.gives("kh_across") != self.gives("kh_azimuth"):
            message = (
                "needs both kh_across and kh_azimuth, or neither. The azimuth is the direction of "
                "kh, in degrees clockwise from north."
            )
            problems.append(Problem(message, self.key))
        if problems:
            raise InputError(*problems)
        gather_all(*(self.properties[name] for name in _RULES if self.gives(name)))

    def at(self, name: str, sites: Sites) -> Floats:
        """Return a property at some sites, in the case's units.

        Where the layer is absent it has the least thickness, no storage, and otherwise the median.
        """
        if name == "thickness":
            return np.maximum(self._thickness(sites), self.least_thickness)
        if name in ("bottom", "resistance"):
            return self._read(name, sites)
        _, present = gather_all(self.properties[name], partial(self.present, sites))
        return read_where_present(partial(self._read, name), sites, present, name in _STORAGE)

    def anisotropy(self, sites: Sites) -> tuple[Floats, Floats]:
        """Return kh_across / kh at some sites, and the azimuth of kh in degrees."""
        if not self.gives("kh_across"):
            return np.ones(len(sites)), np.zeros(len(sites))
        return self.at("kh_across", sites) / self.at("kh", sites), self.at("kh_azimuth", sites)

    def present(self, sites: Sites) -> Booleans:
        """Return whether the layer is there at each site."""
        return self._thickness(sites) > self.least_thickness

    def _thickness(self, sites: Sites) -> Floats:
        key = f"{self.key}.{'bottom' if self.gives('bottom') else 'thickness'}"
        thickness = self._read("thickness", sites, key)
        inverted = thickness < -self.least_thickness
        if inverted.any():
            worst = int(np.argmin(thickness))
            message = (
                f"puts the layer's bottom above its top at {inverted.sum():,} places, by up to "
                f"{-thickness[worst]:.3g} {self.values.files.units().length} at "
                f"{sites.describe(worst)}. Correct it, or add pinch_out = true to leave the layer "
                "out there."
            )
            raise InputError(Problem(message, key))
        return thickness

    def _read(self, name: str, sites: Sites, key: str | None = None) -> Floats:
        key = key or f"{self.key}.{name}"
        checked = CheckedValue(key, self.properties[name](), _RULES[name], self.values.span)
        return checked.fixed_at(sites)

    def _property(self, name: str) -> NamedValue:
        key = f"{self.key}.{name}"
        dimension = _RULES[name].dimension
        if not self.gives(name):
            return NamedValue(key, lambda _: self._derived(name), dimension)
        given = self.values.named(name, getattr(self.entry, name), key, dimension, self.scope)
        if self.entry.pinch_out and name == "bottom":
            top = self.scope["layer_top"]
            return NamedValue(key, lambda _: Combined(np.fmin, given(), top()), dimension)
        if self.entry.pinch_out and name == "thickness":
            return NamedValue(key, lambda _: Combined(np.fmax, given(), constant(0)), dimension)
        return given

    def _derived(self, name: str) -> Value:
        """Return a property that the layer does not give, or say that it is missing."""
        choice = ", or a resistance to the layer below" if name == "kv" else ""
        if name in _ALTERNATIVES:
            other, function, *arguments = _ALTERNATIVES[name]
            known = self.properties | {"layer_top": self.scope["layer_top"]}
            if self.gives(other):
                return Combined(function, *gather_all(*(known[each] for each in arguments)))
            choice = f", or {other}"
        if name == "bottom":
            return self.properties["thickness"]()
        unit = self.values.files.units().unit_name(_RULES[name].dimension or NUMBER)
        in_unit = f" in {unit}" if unit != "1" else ""
        raise InputError(Problem(f"missing. Give a value{in_unit}{choice}.", f"{self.key}.{name}"))


def read_where_present(
    read: Callable[[Sites], Floats], sites: Sites, present: Booleans, else_zero: bool
) -> Floats:
    """Read a value at the sites where a layer is `present`. The rest get zero, or the median."""
    if present.all():
        return read(sites)
    known = read(sites.take(np.flatnonzero(present))) if present.any() else np.ones(1)
    values = np.full(len(sites), 0.0 if else_zero else np.median(known))
    values[present] = known
    return values
