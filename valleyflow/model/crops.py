"""The root zone's tables of crops, their calendars and soils, in millimetres and days."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from valleyflow.arrays import Integers
from valleyflow.case import schema
from valleyflow.case.catalogue import (
    Choice,
    Number,
    distinct_names,
    look_up,
    places_of,
    read_columns,
    require,
)
from valleyflow.case.files import Files
from valleyflow.case.parameters import Rule
from valleyflow.case.tables import Table
from valleyflow.case.text import MONTH_NUMBERS
from valleyflow.case.units import DAY, LENGTH, NUMBER, VELOCITY
from valleyflow.errors import InputError, gather_all, nearest, once, under_key
from valleyflow.rootzone.records import COLUMN, CROP, KINDS, MONTH, PONDED, URBAN

_NO_YES = ("0", "1", "no", "yes", "false", "true", "auto")
_GROUPS = ("a", "b", "c", "d")
_FRACTION = Rule(NUMBER, least=0, most=1)
_CURVE_NUMBER = Number(Rule(NUMBER, above=0, most=100), np.nan)
_RATE = Rule(VELOCITY, least=0)
_DEPTH = Rule(LENGTH, least=0)

CROP_COLUMNS: dict[str, Number | Choice] = {
    "kind": Choice(KINDS, "crop"),
    "curve_number": _CURVE_NUMBER,
    **{f"curve_number_{group}": _CURVE_NUMBER for group in _GROUPS},
    "trigger_on": Choice(("start", "end"), "start"),
    "trigger_fraction": Number(_FRACTION, 0.5),
    "target_fraction": Number(Rule(NUMBER, above=0), 1.0),
    "min_perc_fraction": Number(_FRACTION, 0.0),
    "return_fraction": Number(_FRACTION, 0.0),
    "reuse_fraction": Number(_FRACTION, 0.0),
    "supply_factor": Number(Rule(NUMBER, least=0), 1.0),
}
CALENDAR_COLUMNS: dict[str, Number | Choice] = {
    "kc": Number(Rule(NUMBER, least=0)),
    "irrigate": Choice(_NO_YES, "auto"),
    "root_depth": Number(Rule(LENGTH, above=0)),
    "pond_depth": Number(Rule(LENGTH), 0.0),
    "pond_return": Number(_RATE, 0.0),
    "pond_reuse": Number(_RATE, 0.0),
    "decomposition": Number(_RATE, 0.0),
    "urban_use": Number(_DEPTH, 0.0),
}
SOIL_COLUMNS: dict[str, Number | Choice] = {
    "conductivity_law": Choice(("campbell", "van_genuchten"), "campbell"),
    "group": Choice((*_GROUPS, "none"), "none"),
    "wilting_point": Number(_FRACTION),
    "field_capacity": Number(_FRACTION),
    "porosity": Number(_FRACTION),
    "pore_size_index": Number(Rule(NUMBER, above=0)),
    "ksat": Number(_RATE),
    "ponded_ksat": Number(_RATE, np.nan),
    "initial_water_content": Number(_FRACTION, np.nan),
}


@dataclass(frozen=True)
class Catalogue:
    """A table of named rows, with its columns read."""

    table: Table
    names: list[str]
    columns: dict[str, np.ndarray]

    def find(self, table: Table, column: str) -> Integers:
        """The row here of each name in another table's column."""
        where = partial(table.place, column=column)
        return look_up(table.labels(column), self.names, where, f"in {self.table.name}")


class CropTables:
    """The three tables. Each is read when asked for, so that their faults come together."""

    def __init__(self, files: Files, settings: schema.RootZone) -> None:
        self.files, self.settings = files, settings
        self.crops = once(self._crops)
        self.soils = once(self._soils)
        self.calendar = once(self._calendar)

    def columns(self, crop: Integers, soil: Integers, weather: Integers) -> np.ndarray:
        """The records that describe some combinations of crop, soil and weather."""
        crops, soils = self.crops().columns, self.soils().columns
        known = {k: v[crop] for k, v in crops.items()} | {k: v[soil] for k, v in soils.items()}
        ponded = (known["kind"] == PONDED) & ~np.isnan(known["ponded_ksat"])
        given_start = known["initial_water_content"]
        known |= {
            "crop": crop,
            "weather": weather,
            "ksat": np.where(ponded, known["ponded_ksat"], known["ksat"]),
            "initial_water_content": np.where(
                np.isnan(given_start), known["field_capacity"], given_start
            ),
            "curve_number": self._curve_numbers(crop, soil),
            "van_genuchten": known["conductivity_law"],
            "trigger_at_end": known["trigger_on"],
        }
        return np.rec.fromarrays([known[name] for name in COLUMN.names or ()], COLUMN).view(
            COLUMN, np.ndarray
        )

    def require_calendars(self, used: Integers) -> None:
        months, names = self.calendar()["root_depth"] > 0, self.crops().names
        table = self.files.table(self.settings.calendar)
        strays = table.labels("crop")[places_of(table.labels("crop"), names) < 0]

        def complain(crop: int) -> str:
            lacking = ", ".join(map(str, np.flatnonzero(~months[crop]) + 1))
            slip = nearest(names[crop], strays)
            remedy = f"Is '{slip}' a slip for it?" if slip else "Give each crop twelve rows."
            return f"{table.name} has no row for '{names[crop]}' in month {lacking}. {remedy}"

        with under_key("rootzone.calendar"):
            if faults := [complain(crop) for crop in np.unique(used) if not months[crop].all()]:
                raise InputError(*faults)

    def _curve_numbers(self, crop: Integers, soil: Integers) -> np.ndarray:
        crops, columns = self.crops(), self.crops().columns
        general = columns["curve_number"]
        by_group = np.column_stack([*(columns[f"curve_number_{g}"] for g in _GROUPS), general])
        number = by_group[crop, self.soils().columns["group"][soil]]
        number = np.where(np.isnan(number), general[crop], number)
        with under_key("rootzone.crops"):
            require(
                crops.table,
                ~np.isin(np.arange(len(general)), crop[np.isnan(number)]),
                "has no curve number for some of the soils that it is on. Give curve_number, or "
                "curve_number_a to _d and a group for each soil.",
            )
        return number

    def _read(self, table: Table, wanted: dict[str, Number | Choice]) -> dict[str, np.ndarray]:
        units = self.files.units()
        columns = read_columns(table, wanted, units, self.files.warn)
        length, time = 1000 * units.metres, units.seconds / DAY
        for name, kind in wanted.items():
            if isinstance(kind, Number):
                columns[name] *= length**kind.rule.dimension.length * time**kind.rule.dimension.time
        return columns

    def _catalogue(self, given: schema.File, name: str, wanted: dict) -> Catalogue:
        table = self.files.table(given)
        names, columns = gather_all(
            partial(distinct_names, table, name), partial(self._read, table, wanted)
        )
        return Catalogue(table, names, columns)

    def _crops(self) -> Catalogue:
        with under_key("rootzone.crops"):
            crops = self._catalogue(self.settings.crops, "crop", CROP_COLUMNS)
            returned, reused = crops.columns["return_fraction"], crops.columns["reuse_fraction"]
            sound = (reused <= returned) & (returned - reused < 1)
            complaint = (
                "needs reuse_fraction <= return_fraction < 1 + reuse_fraction. Correct them."
            )
            require(crops.table, sound, complaint)
        return crops

    def _soils(self) -> Catalogue:
        with under_key("rootzone.soils"):
            soils = self._catalogue(self.settings.soils, "soil", SOIL_COLUMNS)
            wilting, capacity, porosity, start = (
                soils.columns[name]
                for name in ("wilting_point", "field_capacity", "porosity", "initial_water_content")
            )
            require(
                soils.table,
                (wilting < capacity) & (capacity <= porosity) & ~(start > porosity),
                "needs wilting_point < field_capacity <= porosity, and no initial_water_content "
                "above porosity. Correct them.",
            )
        return soils

    def _calendar(self) -> np.ndarray:
        """Twelve MONTH records for each crop. `urban_use` is still a depth for the whole month."""
        with under_key("rootzone.calendar"):
            table = self.files.table(self.settings.calendar)
            month, columns, crops = gather_all(
                partial(_months, table), partial(self._read, table, CALENDAR_COLUMNS), self.crops
            )
            crop = places_of(table.labels("crop"), crops.names)
            first = np.isin(
                np.arange(len(table)), np.unique(crop * 12 + month, return_index=True)[1]
            )
            require(table, first | (crop < 0), "repeats a crop and month. Keep one row for each.")
            complaint = "has pond_reuse above pond_return. Correct them."
            require(table, columns["pond_reuse"] <= columns["pond_return"], complaint)
        kind = crops.columns["kind"][crop]
        growing = np.where(kind == CROP, columns["kc"], columns["pond_depth"]) > 0
        unstated = columns["irrigate"] == _NO_YES.index("auto")
        columns["irrigate"] = np.where(unstated, growing, columns["irrigate"] % 2)
        columns["urban_use"] *= kind == URBAN
        calendar = np.zeros((len(crops.names), 12), MONTH)
        for name, values in columns.items():
            calendar[name][crop[crop >= 0], month[crop >= 0]] = values[crop >= 0]
        return calendar


def _months(table: Table) -> Integers:
    """Months by number or by name, counted from 0."""
    words = table.labels("month")
    numbers = np.array([MONTH_NUMBERS.get(w[:3].lower(), w.lstrip("0")) for w in words], object)
    where = partial(table.place, column="month")
    return look_up(numbers, list(MONTH_NUMBERS.values()), where, "a month")
