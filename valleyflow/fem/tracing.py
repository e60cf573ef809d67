"""Vectors that remember how they were worked out, so that derivatives need not be written by hand.

Arithmetic on a Traced vector gives another, which keeps the slope of that one operation. A
Derivative then carries small changes forward through all the operations, or weights backward.
At a kink, the slope is that on the side of the larger values.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Booleans, Floats, Integers, sum_by

_NUMBERS = count()


class _Link(NamedTuple):
    """How a vector depends on one `source`: the slope applied to a change, and its transpose."""

    source: "Traced"
    forward: Callable[[Floats], Floats]
    backward: Callable[[Floats], Floats]


class Traced:
    """A vector's `value`. In arithmetic, the other operand is a number or a vector of its size."""

    __array_ufunc__ = None  # So NumPy leaves `array * traced` to this class.

    def __init__(self, value: Floats, *links: _Link) -> None:
        self.value = value
        self.links = links
        self.number = next(_NUMBERS)

    def __len__(self) -> int:
        return len(self.value)

    def __add__(self, other: Any) -> "Traced":
        return by_entry(self.value + plain(other), (self, 1.0), (other, 1.0))

    def __sub__(self, other: Any) -> "Traced":
        return by_entry(self.value - plain(other), (self, 1.0), (other, -1.0))

    def __rsub__(self, other: Any) -> "Traced":
        return by_entry(other - self.value, (self, -1.0))

    def __neg__(self) -> "Traced":
        return by_entry(-self.value, (self, -1.0))

    def __mul__(self, other: Any) -> "Traced":
        return by_entry(self.value * plain(other), (self, plain(other)), (other, self.value))

    def __truediv__(self, other: Any) -> "Traced":
        value = self.value / plain(other)
        return by_entry(value, (self, 1 / plain(other)), (other, -value / plain(other)))

    def __pow__(self, power: float) -> "Traced":
        return by_entry(self.value**power, (self, power * self.value ** (power - 1)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __getitem__(self, index: Integers) -> "Traced":
        size = len(self)
        link = _Link(self, lambda change: change[index], lambda weight: sum_by(index, weight, size))
        return Traced(self.value[index], link)

    def sum_by(self, group: Integers, size: int) -> "Traced":
        """Return the sum of the entries in each of `size` groups."""
        link = _Link(self, lambda change: sum_by(group, change, size), lambda weight: weight[group])
        return Traced(sum_by(group, self.value, size), link)

    def through(self, matrix: sparse.sparray | Floats) -> "Traced":
        """Return a matrix times this vector."""
        link = _Link(self, lambda change: matrix @ change, lambda weight: weight @ matrix)
        return Traced(matrix @ self.value, link)

    def with_value(self, value: Floats) -> "Traced":
        """Return a vector that has this one's derivatives, and another value."""
        return Traced(value, *self.links)

    def clip(self, low: Floats | float = -np.inf, high: Floats | float = np.inf) -> "Traced":
        """Return the vector kept between some constant limits."""
        is_within = (self.value >= low) & (self.value < high)
        return by_entry(np.clip(self.value, low, high), (self, is_within))

    def ramp(self, low: Floats | float, height: Floats | float) -> "Traced":
        """Return what rises evenly from 0 at `low` to 1 at a `height` above that."""
        return ((self - low) / height).clip(0, 1)


def plain(vector: Any) -> Any:
    """Return the value of a vector that may be traced."""
    return vector.value if isinstance(vector, Traced) else vector


def by_entry(value: Floats, *slopes: tuple[Any, Any]) -> Traced:
    """Return a vector whose entries each depend on the same entry of some others, by `slopes`."""

    def link(source: Traced, slope: Any) -> _Link:
        def scale(vector: Floats) -> Floats:
            return slope * vector

        return _Link(source, scale, scale)

    return Traced(value, *(link(*pair) for pair in slopes if isinstance(pair[0], Traced)))


def where(condition: Booleans, yes: Any, no: Any) -> Traced:
    """Return the entries of one vector where a condition holds, and elsewhere another's."""
    return by_entry(np.where(condition, plain(yes), plain(no)), (yes, condition), (no, ~condition))


def lesser(one: Any, other: Any) -> Traced:
    """Return the lesser of each pair of entries."""
    return where(plain(one) <= plain(other), one, other)


def share_of(part: Any, whole: Traced) -> Traced:
    """Return min(part / whole, 1), which is 1 if there is no whole."""
    is_less = (plain(part) < whole.value) & (whole.value > 0)
    divisor = np.where(is_less, whole.value, np.inf)
    share = np.where(is_less, plain(part), 0) / divisor
    return by_entry(np.where(is_less, share, 1), (part, 1 / divisor), (whole, -share / divisor))


class Derivative:
    """The derivative of some `outputs` by the `inputs` from which they were worked out."""

    def __init__(self, inputs: Sequence[Traced], outputs: Sequence[Traced]) -> None:
        self.inputs = inputs
        self.outputs = outputs
        first = min(each.number for each in inputs)
        found: dict[int, Traced] = {}
        waiting = list(outputs)
        while waiting:
            vector = waiting.pop()
            if vector.number > first and vector.number not in found:
                found[vector.number] = vector
                waiting += [link.source for link in vector.links]
        self._in_order = [found[number] for number in sorted(found)]

    def apply(self, changes: Sequence[Floats]) -> list[Floats]:
        """Return the changes in the outputs for small `changes` in the inputs."""
        known: dict[Traced, Any] = dict(zip(self.inputs, changes, strict=True))
        for vector in self._in_order:
            parts = [link.forward(known[link.source]) for link in vector.links if link[0] in known]
            if parts:
                known[vector] = sum(parts[1:], parts[0])
        return [known.get(each, np.zeros(len(each))) for each in self.outputs]

    def transpose(self, weights: Sequence[Floats]) -> list[Floats]:
        """Return the weights on the inputs that go with some `weights` on the outputs."""
        known: dict[Traced, Any] = {}
        for output, weight in zip(self.outputs, weights, strict=True):
            known[output] = known.get(output, 0) + weight
        for vector in reversed(self._in_order):
            for link in vector.links if vector in known else ():
                known[link.source] = known.get(link.source, 0) + link.backward(known[vector])
        return [known.get(each, np.zeros(len(each))) for each in self.inputs]
