"""The stack of layers on the mesh: its surfaces, where each is present, and their properties."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from valleyflow.aquifer.layer import Layer
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Sites
from valleyflow.common.arrays import Booleans, Floats, Integers
from valleyflow.common.errors import InputError, Problem, gather_all, once
from valleyflow.mesh.basin import Basin


class Layers:
    """The layers from the top down, indexed from 0. Each value is read when it is first needed.

    `surfaces()` returns the land surface and then each layer's bottom, shaped (nodes, layers + 1).
    `present()` returns whether each layer is there, shaped (nodes, layers).
    """

    def __init__(self, values: CaseValues, basin: Basin) -> None:
        self.values = values
        self.basin = basin
        self.files = values.files
        self._layers: list[Layer] = []
        top = values.scope["top"]
        for number, entry in enumerate(self.files.settings.layer, 1):
            self._layers.append(Layer(values, number, entry, top))
            top = self._layers[-1].properties["bottom"]
        self.confined = np.array([not layer.is_convertible for layer in self], bool)
        self.surfaces = once(self._surfaces)
        self.present = once(self._present)

    def __len__(self) -> int:
        return len(self._layers)

    def __iter__(self) -> Iterator[Layer]:
        return iter(self._layers)

    def __getitem__(self, index: int) -> Layer:
        return self._layers[index]

    @property
    def least_thickness(self) -> float:
        """The thickness below which a layer is absent, in the case's unit of length."""
        return self[0].least_thickness

    def require_some(self) -> None:
        """Raise an InputError if the case has no layer."""
        if not self._layers:
            raise InputError(Problem("missing. Add a [[layer]] with thickness and kh.", "layer"))

    def indices(self, numbers: list[int] | Floats) -> list[int]:
        """Return the indices of layers that a user has numbered from 1."""
        self.require_some()
        for number in numbers:
            if number not in range(1, len(self) + 1):
                raise InputError(f"there is no layer {number:g}. Choose from 1 to {len(self)}.")
        if len(set(numbers)) < len(numbers):
            raise InputError("a layer is listed twice. List each once.")
        return [int(number) - 1 for number in numbers]

    def nearest_present(self, nodes: Integers, index: int) -> Integers:
        """Return that layer at each node, or if it is absent the next one, looking down first."""
        present = self.present()[nodes]
        if present[:, index].all():
            return np.full(len(nodes), index)
        order = np.r_[index : len(self), index - 1 : -1 : -1]
        return order[np.argmax(present[:, order], axis=1)]

    def at(self, name: str, sites: Sites) -> Floats:
        """Return a property at some sites, shaped (sites, layers)."""
        return np.column_stack(gather_all(*(partial(layer.at, name, sites) for layer in self)))

    def storage_coefficients(self, sites: Sites) -> Floats:
        """Return sy in convertible layers and storativity in others, or 1 in a steady run."""
        if self.files.settings.time is None:
            return np.ones((len(sites), len(self)))
        keys = np.where(self.confined, "storativity", "sy").tolist()
        return np.column_stack(
            [layer.at(key, sites) for layer, key in zip(self, keys, strict=True)]
        )

    def surfaces_at(self, sites: Sites) -> Floats:
        """Return the land surface and each layer's bottom, shaped (sites, layers + 1)."""
        # A problem in one surface is a problem in all those below it, so these are not gathered.
        top = self.values.land_surface().fixed_at(sites)
        surfaces = [top, *(layer.at("bottom", sites) for layer in self)]
        gather_all(*(partial(layer.present, sites) for layer in self))
        return np.column_stack(surfaces)

    def _surfaces(self) -> Floats:
        self.values.land_surface()  # A missing value is reported even if there is no mesh.
        return self.surfaces_at(self.basin.nodes())

    def _present(self) -> Booleans:
        return -np.diff(self.surfaces(), axis=1) > self.least_thickness
