"""Unit names, and conversion to the units of a case."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from valleyflow.common.errors import InputError

DAY = 86_400.0
YEAR = 365.25 * DAY
MONTH = YEAR / 12


class Dimension(NamedTuple):
    """Powers of length and time."""

    length: float = 0
    time: float = 0

    def per_length(self, power: int) -> "Dimension":
        return Dimension(self.length - power, self.time)

    def spell(self, length: str = "length", time: str = "time") -> str:
        powers = {length: self.length, time: self.time}
        named = {n + (f"{abs(p):g}" if abs(p) != 1 else ""): p for n, p in powers.items()}
        above = "*".join(name for name, power in named.items() if power > 0)
        below = [name for name, power in named.items() if power < 0]
        return "/".join([above or "1", *below])


NUMBER = Dimension()
LENGTH = Dimension(length=1)
TIME = Dimension(time=1)
AREA = Dimension(length=2)
VOLUME = Dimension(length=3)
PER_LENGTH = Dimension(length=-1)
VELOCITY = Dimension(length=1, time=-1)
CONDUCTANCE = Dimension(length=2, time=-1)
FLOW = Dimension(length=3, time=-1)


class Unit(NamedTuple):
    """A unit, by its size in metres and seconds."""

    size: float
    dimension: Dimension
    per_month: bool = False


# Pint takes half a second to load, which a case in plain units need not pay.
_PLAIN = {
    "m": Unit(1.0, LENGTH),
    "ft": Unit(0.3048, LENGTH),
    "day": Unit(DAY, TIME),
    "month": Unit(MONTH, TIME),
    "year": Unit(YEAR, TIME),
    "-": Unit(1.0, NUMBER),
}

# The field's abbreviations. Pint lacks some, and reads others as attofeet or femtotons.
_ACRE_FOOT = "acre_feet_international"
_DEFINITIONS = (
    f"{_ACRE_FOOT} = 43560 * foot ** 3",
    f"thousand_acre_feet = 1e3 * {_ACRE_FOOT}",
    f"million_acre_feet = 1e6 * {_ACRE_FOOT}",
    "million_cubic_metres = 1e6 * meter ** 3",
)
_WORDS = {
    "af": _ACRE_FOOT,
    "afy": f"({_ACRE_FOOT}/year)",
    "taf": "thousand_acre_feet",
    "maf": "million_acre_feet",
    "mcm": "million_cubic_metres",
    "cfs": "(foot**3/second)",
    "cms": "(meter**3/second)",
    "gpm": "(gallon/minute)",
    "gpd": "(gallon/day)",
    "mgd": "(megagallon/day)",
    "mgal": "megagallon",
    "ac": "acre",
    "y": "year",
    "mo": "month",
    "ML": "megaliter",
    "Ml": "megaliter",
    "Gl": "gigaliter",
    "GL": "gigaliter",
}
_SPELLINGS = (
    (r"(?i)\bac(re)?s?[-_ .]?f(oo|ee)?t\b", "af"),
    (r"\bM[Mm](\^|\*\*)?3", "mcm"),
    (r"(?i)\bper\b", "/"),
    (r"^\s*/", "1/"),
    (r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d)(?!\d)", r"**\1"),
)
_SAFE = re.compile(r"(1\s*/)?([A-Za-z_%µ]+(\*\*-?\d)?(?![A-Za-z_%µ])|[ /()]|\*(?!\*))+")
_SUPERSCRIPTS = str.maketrans("⁻¹²³·", "-123*")


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _for_pint(text: str) -> str:
    text = text.translate(_SUPERSCRIPTS)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    if not _SAFE.fullmatch(text):
        raise ValueError(text)
    return re.sub(
        r"[A-Za-z_]+", lambda w: _WORDS.get(w[0]) or _WORDS.get(w[0].lower(), w[0].lower()), text
    )


@cache
def parse_unit(text: str) -> Unit:
    """Read a unit as hydrogeologists write it: m3/d, ft^2/day, acre-ft/year, cfs."""
    if text in _PLAIN:
        return _PLAIN[text]
    if scaled := re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d{1,2})?)\s+([^\d\s/.].*)", text):
        unit = parse_unit(scaled[2])
        return unit._replace(size=unit.size * float(scaled[1]))
    try:
        one = _registry().Quantity(1.0, _for_pint(text.strip()))
        powers = dict(one.dimensionality)
        size = float(one.to_base_units().magnitude)
    except Exception:  # Pint's parser lets many kinds of error through.
        raise InputError(
            f"'{text}' is not a known unit. Write it like m, ft/day, m3/s, acre-ft/year or cfs."
        ) from None
    dimension = Dimension(powers.pop("[length]", 0), powers.pop("[time]", 0))
    if powers:
        raise InputError(f"the unit '{text}' is not made of lengths and times. Choose one that is.")
    if not 0 < size < math.inf:
        raise InputError(f"the unit '{text}' is too large or too small. Choose another.")
    return Unit(size, dimension, dict(one.unit_items()).get("month") == -1)


_THOUSANDS = re.compile(r"^\s*[-+]?[1-9]\d{0,2}(?:\s\d{3})+(?!\d)")
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.]|[eE][-+]?\d)\s*(\S.*)", re.DOTALL
)


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and the unit of a text like "20 ft", or None if it has not that shape."""
    text = _THOUSANDS.sub(lambda whole: "".join(whole[0].split()), text)
    match = _QUANTITY.fullmatch(text)
    if not match or re.match(r"\d(?!\s*/)", match[2]):
        return None
    return float(match[1]), match[2].strip()


@dataclass(frozen=True)
class Units:
    """The units of a case: those of its plain numbers and of its results."""

    length: str = "m"
    time: str = "day"

    @property
    def metres(self) -> float:
        return parse_unit(self.length).size

    @property
    def seconds(self) -> float:
        return parse_unit(self.time).size

    def spell(self, dimension: Dimension) -> str:
        return dimension.spell(self.length, self.time)

    def factor(self, unit: str | None, wanted: Dimension | None = None) -> float:
        """What to multiply numbers in `unit` by, after checking that it measures `wanted`."""
        if unit is None:
            return 1.0
        size, dimension, _ = parse_unit(unit)
        if wanted is not None and dimension != wanted:
            remedy = "Leave it out" if wanted == NUMBER else f"Use one like {self.spell(wanted)}"
            raise InputError(
                f"the unit '{unit}' measures {dimension.spell()}, "
                f"but this value is in {wanted.spell()}. {remedy}."
            )
        return size / (self.metres**dimension.length * self.seconds**dimension.time)

    def quantity(self, given: float | str, wanted: Dimension | None) -> float:
        """A number, or a text like "20 ft", in the units of the case."""
        try:
            number, unit = float(given), None
        except ValueError:
            number, unit = split_quantity(str(given)) or (math.nan, None)
        if math.isinf(number) or (math.isnan(number) and str(given).lower() != "nan"):
            example = self.spell(wanted or LENGTH)
            raise InputError(f"'{given}' is not a quantity. Write a number, or \"20 {example}\".")
        return number * self.factor(unit, wanted)
