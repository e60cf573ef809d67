"""Reading units and quantities, and converting them to the units of a case.

DAY, MONTH and YEAR are durations in seconds, of which the last two are averages.
"""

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
    """A physical dimension, as the exponents of length and time. A flow has 3 and -1."""

    length: float = 0
    time: float = 0

    def per_length(self, power: int) -> "Dimension":
        """Return this dimension divided by length to a power: 1 per length, or 2 per area."""
        return Dimension(self.length - power, self.time)

    def unit_name(self, length: str = "length", time: str = "time") -> str:
        """Return the dimension as text in the given words, such as "m3/day"."""
        powers = {length: self.length, time: self.time}
        numerator = [_with_exponent(name, power) for name, power in powers.items() if power > 0]
        denominator = [_with_exponent(name, -power) for name, power in powers.items() if power < 0]
        return "/".join(["*".join(numerator) or "1", *denominator])


def _with_exponent(name: str, power: float) -> str:
    return name if power == 1 else f"{name}{power:g}"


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
    """A unit of measurement.

    `size` is its value in metres and seconds. `per_month` marks a rate such as mm/month, whose
    size assumes an average month, so that callers can correct it to the length of each month.
    """

    size: float
    dimension: Dimension
    per_month: bool = False


# Pint takes half a second to load, so a case that uses only these units does without it.
_LENGTHS = {"m": 1.0, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
_TIMES = {"s": 1.0, "day": DAY, "month": MONTH, "year": YEAR}
_PLAIN_UNITS = {
    "-": Unit(1.0, NUMBER),
    **{name: Unit(size, LENGTH) for name, size in _LENGTHS.items()},
    **{name: Unit(size, TIME) for name, size in _TIMES.items()},
    **{
        f"{_with_exponent(length, power)}/{time}": Unit(
            metres**power / seconds, Dimension(power, -1), time == "month"
        )
        for length, metres in _LENGTHS.items()
        for power in (1, 2, 3)
        for time, seconds in _TIMES.items()
    },
}

_ACRE_FOOT = "acre_feet_international"
_EXTRA_UNITS = (
    f"{_ACRE_FOOT} = 43560 * foot ** 3",
    f"thousand_acre_feet = 1e3 * {_ACRE_FOOT}",
    f"million_acre_feet = 1e6 * {_ACRE_FOOT}",
    "thousand = 1e3",
    "million = 1e6",
    "billion = 1e9",
)
# Hydrologists' abbreviations. Pint lacks some, and reads others as attofeet or femtotons.
_ABBREVIATIONS = {
    "af": _ACRE_FOOT,
    "afy": f"({_ACRE_FOOT}/year)",
    "taf": "thousand_acre_feet",
    "maf": "million_acre_feet",
    "mcm": "(million*meter**3)",
    "bcm": "(billion*meter**3)",
    "cfs": "(foot**3/second)",
    "cfd": "(foot**3/day)",
    "cmd": "(meter**3/day)",
    "lps": "(liter/second)",
    "mld": "(megaliter/day)",
    "cms": "(meter**3/second)",
    "gpm": "(gallon/minute)",
    "gpd": "(gallon/day)",
    "mgd": "(megagallon/day)",
    "mgal": "megagallon",
    "MG": "megagallon",
    "ac": "acre",
    "y": "year",
    "mo": "month",
    "ML": "megaliter",
    "Ml": "megaliter",
    "Gl": "gigaliter",
    "GL": "gigaliter",
}
# Before these units a prefix counts whole areas or volumes: Mft3 is a million cubic feet.
_COUNTED = (
    r"(?i:(?:ft|feet|yd)(?:\^|\*\*)?[23]|gal(?:lons?)?|afy?|cfs|ha|ac(?:res?)?|lit(?:er|re)s?)"
)
_METRE_TO_A_POWER = r"[Mm](?:\^|\*\*)?[23]"
_REPLACEMENTS = (
    (r"\b([kKM]?)(?i:ac(re)?s?[-_ .]?f(oo|ee)?t)\b", r"\1af"),  # acre-ft, ac ft, acre feet
    (rf"\b[kK]({_COUNTED})\b", r"(thousand*\1)"),
    (rf"\bM({_COUNTED}|{_METRE_TO_A_POWER}|yr)\b", r"(million*\1)"),
    (rf"\bG({_COUNTED}|{_METRE_TO_A_POWER})\b", r"(billion*\1)"),
    (r"(?i)\bper\b", "/"),
    (r"^\s*/", "1/"),  # /day
    (r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d)(?!\d)", r"**\1"),  # m3, m^3, s-1
)
_SAFE_SYNTAX = re.compile(r"(1\s*/)?([A-Za-z_%µ]+(\*\*-?\d)?(?![A-Za-z_%µ])|[ /()]|\*(?!\*))+")
# The prefixes that each unit may have. Pint allows any, and so reads md as a thousandth of a day.
_PREFIXES = {
    "meter": ("nano", "micro", "milli", "centi", "deci", "deca", "hecto", "kilo"),
    "liter": ("micro", "milli", "centi", "deci", "hecto", "kilo", "mega", "giga"),
    "second": ("milli",),
    "gallon": ("kilo", "mega"),
    "year": ("kilo",),
    "gram": ("milli", "kilo"),
}
_SUPERSCRIPTS = str.maketrans("⁻¹²³·", "-123*")


@cache
def _pint_registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _EXTRA_UNITS:
        registry.define(definition)
    return registry


def _to_pint_syntax(text: str) -> str:
    """Rewrite a unit so that Pint reads it as a hydrologist means it.

    Pint evaluates arithmetic, so anything but products and ratios of names with one-digit powers
    raises ValueError.
    """
    text = text.translate(_SUPERSCRIPTS)
    for pattern, replacement in _REPLACEMENTS:
        text = re.sub(pattern, replacement, text)
    if not _SAFE_SYNTAX.fullmatch(text):
        raise ValueError(text)
    return re.sub(r"[A-Za-z_]+", _pint_name, text)


def _pint_name(word: re.Match[str]) -> str:
    """Return Pint's name for a word. Letter case matters only in names such as ML and ml.

    A word that Pint could read only with an unusual prefix raises ValueError.
    """
    lower = word[0].lower()
    if abbreviated := _ABBREVIATIONS.get(word[0]) or _ABBREVIATIONS.get(lower):
        return abbreviated
    readings = _pint_registry().parse_unit_name(lower)
    usual = [not prefix or prefix in _PREFIXES.get(unit, ()) for prefix, unit, _ in readings]
    if readings and not any(usual):
        raise ValueError(word[0])
    return lower


@cache
def parse_unit(text: str) -> Unit:
    """Read a unit as hydrogeologists write it: m3/d, ft^2/day, acre-ft/year, cfs.

    It may begin with a multiplier, as in "0.1 mm/day".
    """
    if text in _PLAIN_UNITS:
        return _PLAIN_UNITS[text]
    if scaled := re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d{1,2})?)\s+([^\d\s/.].*)", text):
        unit = parse_unit(scaled[2])
        return unit._replace(size=unit.size * float(scaled[1]))
    try:
        quantity = _pint_registry().Quantity(1.0, _to_pint_syntax(text.strip()))
        powers = dict(quantity.dimensionality)
        size = float(quantity.to_base_units().magnitude)
    except Exception:  # Pint's parser lets many kinds of error through.
        raise InputError(
            f"'{text}' is not a known unit. Write it like m, ft/day, m3/s, acre-ft/year or cfs."
        ) from None
    dimension = Dimension(powers.pop("[length]", 0), powers.pop("[time]", 0))
    if powers:
        raise InputError(f"the unit '{text}' is not made of lengths and times. Choose one that is.")
    if not 0 < size < math.inf:
        raise InputError(f"the unit '{text}' is too large or too small. Choose another.")
    return Unit(size, dimension, per_month=dict(quantity.unit_items()).get("month") == -1)


_SPACED_THOUSANDS = re.compile(r"^\s*[-+]?[1-9]\d{0,2}(?:\s\d{3})+(?!\d)")
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.]|[eE][-+]?\d)\s*(\S.*)", re.DOTALL
)


def split_quantity(text: str) -> tuple[float, str] | None:
    """Return the number and the unit of a text like "20 ft", or None for any other text.

    Spaces may set thousands apart, as in "12 500 m3". The unit may begin with a digit only in
    forms like 1/day.
    """
    text = _SPACED_THOUSANDS.sub(lambda number: "".join(number[0].split()), text)
    match = _QUANTITY.fullmatch(text)
    if not match or re.match(r"\d(?!\s*/)", match[2]):
        return None
    return float(match[1]), match[2].strip()


@dataclass(frozen=True)
class Units:
    """The units of length and time in which a case gives plain numbers and gets its results."""

    length: str = "m"
    time: str = "day"

    @property
    def metres(self) -> float:
        """Return the number of metres in the unit of length."""
        return parse_unit(self.length).size

    @property
    def seconds(self) -> float:
        """Return the number of seconds in the unit of time."""
        return parse_unit(self.time).size

    def unit_name(self, dimension: Dimension) -> str:
        """Return the name of the case's unit for a dimension, such as "m3/day"."""
        return dimension.unit_name(self.length, self.time)

    def factor(self, unit: str | None, wanted: Dimension | None = None) -> float:
        """Return the factor that converts numbers from `unit` to the units of the case.

        Numbers with no unit are in the case's already. If `wanted` is given, the unit must have
        that dimension.
        """
        if unit is None:
            return 1.0
        size, dimension, _ = parse_unit(unit)
        if wanted is not None and dimension != wanted:
            remedy = (
                "Leave it out" if wanted == NUMBER else f"Use one like {self.unit_name(wanted)}"
            )
            raise InputError(
                f"the unit '{unit}' measures {dimension.unit_name()}, "
                f"but this value is in {wanted.unit_name()}. {remedy}."
            )
        return size / (self.metres**dimension.length * self.seconds**dimension.time)

    def quantity(self, given: float | str, wanted: Dimension | None) -> float:
        """Return a number, or a text like "20 ft", in the units of the case."""
        unit = None
        try:
            number = float(given)
        except ValueError:
            number, unit = split_quantity(str(given)) or (math.nan, None)
        if math.isinf(number) or (math.isnan(number) and str(given).lower() != "nan"):
            example = self.unit_name(wanted or LENGTH)
            raise InputError(f"'{given}' is not a quantity. Write a number, or \"20 {example}\".")
        return number * self.factor(unit, wanted)
