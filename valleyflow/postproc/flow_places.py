"""Recognising a flow from one step to the next, so that work on its cells is done only once."""

import operator
from collections import defaultdict
from dataclasses import replace

import numpy as np

from valleyflow.fem.solution import Flow


class FlowPlaces:
    """Numbers flows by their component, role, footprint and cells. `flows` has one of each kind.

    The list of a step's flows may change, as when a wadi dries, but the same few kinds recur.
    """

    def __init__(self) -> None:
        self.flows: list[Flow] = []
        self._numbers: dict[object, list[int]] = defaultdict(list)

    def number(self, flow: Flow) -> int:
        """Return the number of a flow's place, which is new if no earlier flow had that place."""
        numbers = self._numbers[flow.component, flow.role, flow.footprint]
        known = {number: self.flows[number].cells for number in numbers}
        # Mostly the cells are the very same array, which is quicker to tell.
        for is_same in (operator.is_, np.array_equal):
            for number, cells in known.items():
                if is_same(cells, flow.cells):
                    return number
        numbers.append(len(self.flows))
        self.flows.append(replace(flow, rate=np.empty(0), requested=None, intensity=None))
        return numbers[-1]
