"""The list of the types of boundary, and the schema of case.toml that includes their keys."""

import operator
from functools import cache, reduce
from pkgutil import resolve_name
from typing import Annotated, Any, cast

from pydantic import Field, create_model

from valleyflow.boundaries.base import BoundaryType
from valleyflow.case.keys.section import Entries
from valleyflow.case.schema import Settings

TYPES = [
    "valleyflow.boundaries.flux:Flux",
    "valleyflow.boundaries.well:Well",
    "valleyflow.boundaries.urban:Urban",
    "valleyflow.boundaries.mountain_front:MountainFront",
    "valleyflow.boundaries.fixed_head:FixedHead",
    "valleyflow.boundaries.general_head:GeneralHead",
    "valleyflow.boundaries.river:River",
    "valleyflow.boundaries.wadi:Wadi",
    "valleyflow.boundaries.streams.stream:Stream",
    "valleyflow.boundaries.drain:Drain",
    "valleyflow.boundaries.evapotranspiration:Evapotranspiration",
    "valleyflow.boundaries.lakes.lake:Lake",
    "valleyflow.boundaries.multi_aquifer_well:MultiAquiferWell",
    "valleyflow.boundaries.interbeds:Interbeds",
]


def case_schema() -> type[Settings]:
    """Return the schema of case.toml, in which each [[boundary]] is one of the TYPES."""
    return _schema_with(tuple(TYPES))


def boundary_entries(settings: Settings) -> list[BoundaryType]:
    """Return the [[boundary]] entries of settings that were checked against `case_schema`."""
    return cast(list[BoundaryType], settings.boundary)


@cache
def _schema_with(types: tuple[str, ...]) -> type[Settings]:
    any_type: Any = reduce(operator.or_, map(resolve_name, types))
    entries = Entries[Annotated[any_type, Field(discriminator="type")]]
    return create_model("CaseKeys", __base__=Settings, boundary=(entries, []))
