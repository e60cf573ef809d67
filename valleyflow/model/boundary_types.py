"""What each type of boundary reads from the case, and how that becomes its flux law."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from valleyflow.arrays import Floats, Integers
from valleyflow.boundaries import laws
from valleyflow.case.features import KINDS, LINE, POINT, POLYGON
from valleyflow.case.fields import Field, Static, derive
from valleyflow.case.parameters import Rule
from valleyflow.case.units import CONDUCTANCE, FLOW, LENGTH, TIME, VELOCITY
from valleyflow.errors import InputError

ELEVATION = Rule(LENGTH)
WIDTH = Rule(LENGTH, least=0)
RESISTANCE = Rule(TIME, above=0)
Means = Mapping[str, Floats]
Fields = dict[str, Field]


class BoundaryType(ABC):
    """One [[boundary]] entry, on features of a given dimension."""

    is_split_over_layers: ClassVar[bool] = False
    holds_nodes: ClassVar[bool] = False

    def __init__(self, entry: Any, dimension: int) -> None:
        self.entry, self.dimension = entry, dimension

    @abstractmethod
    def rules(self) -> dict[str, Rule]:
        """The values to read, by their keys."""

    def prepare(self, values: Fields, feature_measure: Floats) -> Fields:
        """The fields whose means over a step `terms` needs. A `wet` among them serves `exclude`."""
        return values

    @abstractmethod
    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        """The terms for one step. `measure` is each cell's count, length or area."""

    def gives(self, key: str) -> bool:
        return getattr(self.entry, key) is not None

    def width_rule(self, needed: bool) -> dict[str, Rule]:
        if self.gives("width") and self.dimension != LINE:
            raise InputError(f"has a width, but {KINDS[self.dimension]} take none. Remove it.")
        return (
            {"width": WIDTH} if self.dimension == LINE and (needed or self.gives("width")) else {}
        )


class Flux(BoundaryType):
    is_split_over_layers = True

    def rules(self) -> dict[str, Rule]:
        if self.gives("rate") == self.gives("total"):
            raise InputError("needs either rate or total. Give one of them.")
        if self.gives("total"):
            return {"total": Rule(FLOW)}
        return {"rate": Rule(FLOW.per_length(self.dimension))}

    def prepare(self, values: Fields, feature_measure: Floats) -> Fields:
        if "rate" in values:
            return values
        return {"rate": derive(np.divide, values["total"], Static(feature_measure))}

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        return [laws.Flux(cells, mean["rate"] * measure)]


class Well(Flux):
    def rules(self) -> dict[str, Rule]:
        return {"pumping": Rule(FLOW)}

    def prepare(self, values: Fields, feature_measure: Floats) -> Fields:
        return {"rate": derive(np.divide, values["pumping"], Static(-feature_measure))}


class FixedHead(BoundaryType):
    holds_nodes = True

    def rules(self) -> dict[str, Rule]:
        return {"head": ELEVATION}

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        held = measure > 0
        return [laws.FixedHead(cells[held], np.broadcast_to(mean["head"], cells.shape)[held])]


class Leaky(BoundaryType):
    """A boundary behind a resistance. Its `conductance` is per point, length or area."""

    def rules(self) -> dict[str, Rule]:
        if self.gives("resistance") == self.gives("conductance"):
            raise InputError("needs either resistance or conductance. Give one of them.")
        if self.gives("conductance"):
            conductance = Rule(CONDUCTANCE.per_length(self.dimension), least=0)
            return {"conductance": conductance} | self.width_rule(needed=False)
        return self.resistance_rules("resistance")

    def resistance_rules(self, key: str) -> dict[str, Rule]:
        if self.dimension == POINT:
            raise InputError(f"has a {key}, but points have no contact area. Give a conductance.")
        return {key: RESISTANCE} | self.width_rule(needed=True)

    def prepare(self, values: Fields, feature_measure: Floats) -> Fields:
        width = values.get("width", Static(1))
        for prefix in ("", "infiltration_"):
            if resistance := values.pop(f"{prefix}resistance", None):
                values[f"{prefix}conductance"] = derive(np.divide, width, resistance)
        return values


class GeneralHead(Leaky):
    def rules(self) -> dict[str, Rule]:
        return super().rules() | {"head": ELEVATION}

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        return [laws.GeneralHead(cells, mean["conductance"] * measure, mean["head"])]


class Drain(Leaky):
    def rules(self) -> dict[str, Rule]:
        return super().rules() | {"elevation": ELEVATION}

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        return [laws.Drain(cells, mean["conductance"] * measure, mean["elevation"])]


class River(Leaky):
    """Dry where the stage is blank or below the bed. A step is weighted by its wet time."""

    is_wet: ClassVar[np.ufunc] = np.greater_equal

    def rules(self) -> dict[str, Rule]:
        rules = super().rules() | {"stage": Rule(LENGTH, may_be_blank=True)}
        if self.gives("infiltration_resistance"):
            rules |= self.resistance_rules("infiltration_resistance")
        return rules | ({"bed": ELEVATION} if self.gives("bed") else {})

    def prepare(self, values: Fields, feature_measure: Floats) -> Fields:
        fields = {"bed": Static(-np.inf)} | super().prepare(values, feature_measure)
        wet = derive(self.is_wet, fields["stage"], fields["bed"])
        stage = derive(lambda wet, stage: np.where(wet, stage, np.nan), wet, fields["stage"])
        return fields | {"wet": wet, "stage": stage}

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        gaining = mean["conductance"]
        losing, wet = mean.get("infiltration_conductance", gaining), mean["wet"] * measure
        stage = np.nan_to_num(mean["stage"])
        return [laws.River(cells, gaining * wet, losing * wet, stage, mean["bed"])]


class Wadi(River):
    """A river that is a drain while it is dry."""

    is_wet = np.greater

    def rules(self) -> dict[str, Rule]:
        return super().rules() | {"bed": ELEVATION}

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        dry = np.maximum(1 - mean["wet"], 0) * measure
        drain = [laws.Drain(cells, mean["conductance"] * dry, mean["bed"])] if dry.any() else []
        return [*super().terms(cells, measure, mean), *drain]


class Evapotranspiration(BoundaryType):
    def rules(self) -> dict[str, Rule]:
        if self.dimension == POINT:
            raise InputError(
                f"needs an area, which points lack. Give it {KINDS[POLYGON]} or lines."
            )
        return self.width_rule(needed=True) | {
            "rate": Rule(VELOCITY, least=0),
            "surface": ELEVATION,
            "extinction_depth": Rule(LENGTH, above=0),
        }

    def terms(self, cells: Integers, measure: Floats, mean: Means) -> list[laws.Term]:
        depth = mean["extinction_depth"]
        conductance = measure * (mean.get("width", 1.0) * mean["rate"] / depth)
        return [laws.Evapotranspiration(cells, conductance, mean["surface"], depth)]


TYPES: dict[str, type[BoundaryType]] = {
    "flux": Flux,
    "well": Well,
    "fixed_head": FixedHead,
    "general_head": GeneralHead,
    "river": River,
    "wadi": Wadi,
    "drain": Drain,
    "evapotranspiration": Evapotranspiration,
}
