"""What each type of boundary reads from the case, and how that becomes its flux law."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from valleyflow.case.values.fields import Field, Static, Weighted, derive, product, yearly_pattern
from valleyflow.case.values.formula import select
from valleyflow.case.values.rules import Rule
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, Problem
from valleyflow.common.units import CONDUCTANCE, FLOW, LENGTH, NUMBER, TIME, VELOCITY
from valleyflow.fem import terms as laws
from valleyflow.readers.features import KINDS, LINE, POINT, POLYGON

ELEVATION = Rule(LENGTH)
WIDTH = Rule(LENGTH, least=0)
RESISTANCE = Rule(TIME, above=0)
DRY = -99
_NO_BED = Static(-np.inf)
Means = Mapping[str, Floats]
Fields = dict[str, Field]


class BoundaryType(ABC):
    """One [[boundary]] entry, on features of a given dimension, for the `span` of a run."""

    is_split_over_layers: ClassVar[bool] = False
    holds_nodes: ClassVar[bool] = False

    def __init__(self, entry: Any, dimension: int, span: Span) -> None:
        self.entry, self.dimension, self.span = entry, dimension, span

    @abstractmethod
    def rules(self) -> dict[str, Rule]:
        """The values to read, by their keys."""

    def wet(self, values: Fields) -> Field:
        """1 where and while the boundary has water, for those that exclude it."""
        return Static(1)

    @abstractmethod
    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        """The fields whose means over a step make the terms. Products are formed before means.

        `measure` is each site's count, length or area, and `feature_measure` that of its feature.
        """

    @abstractmethod
    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        """The terms for one step."""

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

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        if "rate" in values:
            return {"flow": product(values["rate"], measure)}
        return {"flow": product(values["total"], measure, Static(1 / feature_measure))}

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        return [laws.Flux(cells, mean["flow"])]


class Well(Flux):
    def rules(self) -> dict[str, Rule]:
        return {"pumping": Rule(FLOW)}

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        return {"flow": product(values["pumping"], measure, Static(-1 / feature_measure))}


class Urban(Well):
    """A town's mean pumping, or else that of its population, spread over the months."""

    def rules(self) -> dict[str, Rule]:
        both = self.gives("population") and self.gives("pumping")
        given = {"pumping": Rule(FLOW, least=0, may_be_blank=both)}
        by_head = {"population": Rule(NUMBER, least=0, may_be_blank=both)}
        by_head["per_capita"] = Rule(FLOW, least=0)
        return given | by_head if both else by_head if self.gives("population") else given

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        mean = values.get("pumping", Static(np.nan))
        if "population" in values:
            estimate = product(values["population"], values["per_capita"])
            mean = derive(select, derive(np.isnan, mean), estimate, mean)
        if any(np.isnan(piece).any() for _, piece in mean.pieces(*self.span)):
            message = "is blank for a town that has no population either. Give one of the two."
            raise InputError(Problem(message, f"boundary.{self.entry.name}.pumping"))
        pumping = product(mean, yearly_pattern(self.entry.monthly_shares))
        return super().prepare({"pumping": pumping}, measure, feature_measure)


class FixedHead(BoundaryType):
    holds_nodes = True

    def rules(self) -> dict[str, Rule]:
        return {"head": ELEVATION}

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        return values | {"acting": derive(np.sign, measure)}

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        return [laws.FixedHead(cells, np.where(mean["acting"] > 0.5, mean["head"], np.nan))]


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

    def conductance(self, values: Fields, *factors: Field, key: str = "resistance") -> Field:
        if key not in values:
            return product(values["conductance"], *factors)
        return product(values.get("width", Static(1)), derive(np.reciprocal, values[key]), *factors)


class GeneralHead(Leaky):
    level = "head"
    law: type[laws.GeneralHead | laws.Drain] = laws.GeneralHead

    def rules(self) -> dict[str, Rule]:
        return super().rules() | {self.level: ELEVATION}

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        conductance = self.conductance(values, measure)
        return {"conductance": conductance, "level": Weighted(values[self.level], conductance)}

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        return [self.law(cells, mean["conductance"], mean["level"])]


class Drain(GeneralHead):
    level, law = "elevation", laws.Drain


class River(Leaky):
    """Dry where the stage is blank, -99 or below the bed. A step is weighted by its wet time."""

    is_wet: ClassVar[np.ufunc] = np.greater_equal

    def rules(self) -> dict[str, Rule]:
        rules = super().rules() | {"stage": Rule(LENGTH, may_be_blank=True)}
        if self.gives("infiltration_resistance"):
            rules |= self.resistance_rules("infiltration_resistance")
        return rules | ({"bed": ELEVATION} if self.gives("bed") else {})

    def wet(self, values: Fields) -> Field:
        def wet(stage: Floats, bed: Floats) -> Floats:
            return self.is_wet(stage, bed) & (stage != DRY)

        return derive(wet, values["stage"], values.get("bed", _NO_BED))

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        wet = self.wet(values)
        gaining = self.conductance(values, measure, wet)
        fields = {"gaining": gaining, "bed": Weighted(values.get("bed", _NO_BED), gaining)}
        if "infiltration_resistance" in values:
            fields["losing"] = self.conductance(values, measure, wet, key="infiltration_resistance")
        return fields | {"stage": Weighted(values["stage"], fields.get("losing", gaining))}

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        gaining, stage = mean["gaining"], np.nan_to_num(mean["stage"])
        return [laws.River(cells, gaining, mean.get("losing", gaining), stage, mean["bed"])]


class Wadi(River):
    """A river that is a drain while it is dry."""

    is_wet = np.greater

    def rules(self) -> dict[str, Rule]:
        return super().rules() | {"bed": ELEVATION}

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        draining = self.conductance(values, measure, derive(np.logical_not, self.wet(values)))
        dry = {"draining": draining, "dry_bed": Weighted(values["bed"], draining)}
        return super().prepare(values, measure, feature_measure) | dry

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        drain = laws.Drain(cells, mean["draining"], mean["dry_bed"])
        return super().terms(cells, mean) + [drain] * bool(drain.conductance.any())


class Stream(Leaky):
    """The bed of a routed stream. Its network and its inflow are read with the other streams'."""

    def rules(self) -> dict[str, Rule]:
        if self.dimension != LINE:
            raise InputError("needs a geometry of lines, drawn downstream. Give it one.")
        rules = super().rules() | {"bed": ELEVATION, "bed_thickness": Rule(LENGTH, least=0)}
        if not self.gives("rating"):
            manning = ["roughness", *["slope"] * self.gives("slope")]
            rules |= {"width": Rule(LENGTH, above=0)} | dict.fromkeys(
                manning, Rule(NUMBER, above=0)
            )
        elif self.gives("roughness") or self.gives("slope"):
            raise InputError(
                "has a rating, so it needs no roughness or slope. Keep one or the other."
            )
        return rules

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        def manning(roughness: Floats, width: Floats, slope: Floats) -> Floats:
            return (roughness / (width * np.sqrt(slope))) ** 0.6

        parts = (values.get(key, Static(1)) for key in ("roughness", "width", "slope"))
        return {
            "conductance": self.conductance(values, measure),
            "bed": values["bed"],
            "width": values.get("width", Static(1)),
            "slope": values.get("slope", Static(0)),
            "floor": derive(np.subtract, values["bed"], values["bed_thickness"]),
            "friction": Static(0) if self.gives("rating") else derive(manning, *parts),
        }

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        return [
            laws.Reaches(cells, mean["conductance"], mean["bed"], mean["floor"], mean["friction"])
        ]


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

    def prepare(self, values: Fields, measure: Field, feature_measure: Floats) -> Fields:
        most = product(values["rate"], values.get("width", Static(1)), measure)
        levels = {key: Weighted(values[key], most) for key in ("surface", "extinction_depth")}
        return levels | {"most": most}

    def terms(self, cells: Integers, mean: Means) -> list[laws.Term]:
        depth = mean["extinction_depth"]
        return [laws.Evapotranspiration(cells, mean["most"] / depth, mean["surface"], depth)]


TYPES: dict[str, type[BoundaryType]] = {
    "flux": Flux,
    "well": Well,
    "urban": Urban,
    "fixed_head": FixedHead,
    "general_head": GeneralHead,
    "river": River,
    "wadi": Wadi,
    "stream": Stream,
    "drain": Drain,
    "evapotranspiration": Evapotranspiration,
}
