"""What all sections of case.toml share: their base class, and the types of their keys."""

import datetime
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def lower_case(given: Any) -> Any:
    """Return a choice in lower case, however it was typed."""
    return given.strip().lower() if isinstance(given, str) else given


def _no_number(given: Any) -> Any:
    if isinstance(given, int | float):
        raise ValueError("write a date, like 2020-10-01")
    return given


def _some_positive(shares: list[float]) -> list[float]:
    if min(shares) < 0 or not sum(shares):
        raise ValueError("should have no negative share, and some positive one")
    return shares


MonthlyShares = Annotated[
    list[float], Field(min_length=12, max_length=12), AfterValidator(_some_positive)
]
Entry = TypeVar("Entry")
# A list, for which a single entry may stand.
Entries = Annotated[list[Entry], BeforeValidator(_listed)]
# A physical value in any of its forms, and a file's name or its FileForm.
AnyValue = Any
AnyFile = Any
Quantity = float | str
Date = Annotated[
    datetime.datetime, BeforeValidator(_no_number), AfterValidator(lambda d: d.replace(tzinfo=None))
]
LayerNumbers = Annotated[Entries[Annotated[int, Field(ge=1)]], Field(min_length=1)]
Selection = dict[str, Entries[str | float]]


class Section(BaseModel):
    """A table of case.toml. It cannot be changed, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, given: Any) -> Any:
        """pydantic would take true for 1. As text it is refused, unless a boolean is wanted."""

        def as_text(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(as_text, value))
            return str(value).lower() if isinstance(value, bool) else value

        return {k: as_text(v) for k, v in given.items()} if isinstance(given, dict) else given
