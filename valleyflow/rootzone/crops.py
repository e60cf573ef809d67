"""The root zone's crops, calendars and soils: the case's own, and then the built-in ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from valleyflow.case import schema
from valleyflow.case.columns import distinct_names, indices_of, look_up, require
from valleyflow.case.files import CaseFiles
from valleyflow.common.arrays import Integers
from valleyflow.common.errors import InputError, gather_all, nearest, once, quoted_list, under_key
from valleyflow.readers.table_files import read_table
from valleyflow.readers.tables import Spelling, Table
from valleyflow.readers.text import canonical
from valleyflow.rootzone import crop_columns
from valleyflow.rootzone.balance.variables import COLUMN, CROP, MONTH, NATIVE, PONDED, URBAN
from valleyflow.rootzone.crop_columns import Columns

LIBRARY = Path(__file__).parent / "library"
_BUILT_IN = "the built-in table"


@dataclass(frozen=True)
class Catalogue:
    """Named rows with their columns read. The first ones are the rows of the case's `table`."""

    table: Table | None
    names: list[str]
    columns: Columns
    warn: Callable[[str], None]

    def find(self, table: Table, column: str) -> Integers:
        """The row here of each name in another table's column."""
        source = _BUILT_IN if self.table is None else self.table.name
        where = partial(table.place, column=column)
        rows = look_up(table.labels(column), self.names, where, f"in {source}")
        if self.table is not None and len(borrowed := np.unique(rows[rows >= len(self.table)])):
            names = quoted_list((self.names[row] for row in borrowed), 12)
            self.warn(f"{source} lacks {names}, so {_BUILT_IN} is used for that.")
        return rows

    def require(self, bad_rows: Integers, complaint: str) -> None:
        if self.table is not None:
            require(self.table, ~np.isin(np.arange(len(self.table)), bad_rows), complaint)
        if len(bad_rows):
            raise InputError(f"the built-in '{self.names[bad_rows[0]]}' {complaint}")


class CropTables:
    """The three tables. Each is read when asked for, so that their faults come together."""

    def __init__(self, files: CaseFiles, settings: schema.RootZoneKeys) -> None:
        self.files, self.settings, self.by_day = files, settings, settings.method == "daily"
        self.crops = once(partial(self._catalogue, "crops", "crop", crop_columns.read_crops))
        self.soils = once(partial(self._catalogue, "soils", "soil", crop_columns.read_soils))
        self.calendars = once(self._calendars)

    def columns(self, crop: Integers, soil: Integers, weather: Integers) -> np.ndarray:
        """The records that describe some combinations of crop, soil and weather."""
        crops, soils = self.crops().columns, self.soils().columns
        known = {k: v[crop] for k, v in crops.items()} | {k: v[soil] for k, v in soils.items()}
        ponded = (known["kind"] == PONDED) & ~np.isnan(known["ponded_ksat"])
        start = known["initial_water_content"]
        half_full = (known["wilting_point"] + known["field_capacity"]) / 2
        known |= {
            "crop": crop,
            "weather": weather,
            "ksat": np.where(ponded, known["ponded_ksat"], known["ksat"]),
            "initial_water_content": np.where(np.isnan(start), half_full, start),
            "irrigated_fraction": known["irrigated_fraction"] * (known["kind"] != NATIVE),
            "curve_number": self._curve_numbers(crop, soil),
            "van_genuchten": known["conductivity_law"],
            "trigger_at_end": known["trigger_on"],
        }
        records = np.zeros(len(crop), COLUMN)
        for name in COLUMN.names or ():
            records[name] = known[name]
        return records

    def needs_reference_et(self, used: Integers) -> bool:
        return any(calendar["kc"][used].any() for calendar in self.calendars().values())

    def require_calendars(self, used: Integers, kinds: Sequence[str] = ()) -> None:
        """Each crop in use needs twelve months, in every type of year."""
        calendars, names = self.calendars(), self.crops().names
        table = None if self.settings.calendar is None else self.files.table(self.settings.calendar)
        listed = np.array([], object) if table is None else table.labels("crop")

        def complain(crop: int, kind: str) -> str:
            lacking = ", ".join(
                map(str, np.flatnonzero(calendars[kind]["root_depth"][crop] == 0) + 1)
            )
            slip = nearest(names[crop], listed[indices_of(listed, names) < 0])
            remedy = f"Is '{slip}' a slip for it?" if slip else "Give each crop twelve rows."
            when = f"month {lacking}" + f" of '{kind}' years" * bool(kind)
            source = table.name if table else _BUILT_IN
            return f"{source} has no row for '{names[crop]}' in {when}. {remedy}"

        kinds = kinds or [kind for kind in calendars if kind] or [""]
        lacking = [(c, k) for k in kinds for c in used if not calendars[k]["root_depth"][c].all()]
        with under_key("rootzone.calendar"):
            if lacking:
                raise InputError(*(complain(*pair) for pair in lacking))
        if table is not None and len(borrowed := np.setdiff1d(used, indices_of(listed, names))):
            self.files.warn(
                f"{table.name} lacks {quoted_list(names[c] for c in borrowed)}, "
                f"so {_BUILT_IN} is used."
            )

    def by_water_year(self, years: Sequence[int], used: Integers) -> dict[int, np.ndarray]:
        """The calendar for each of some water years, by its type."""
        calendars = self.calendars()
        if len(calendars) == 1:
            return dict.fromkeys(years, calendars[""])
        with under_key("rootzone.year_types"):
            table, kinds = self.files.table(self.settings.year_types), list(calendars)[1:]
            row = indices_of(np.array(list(map(str, years)), object), distinct_names(table, "year"))
            if (row < 0).any():
                raise InputError(
                    f"{table.name} lacks the water year {years[int(row.argmin())]}. Add it."
                )
            types = dict(zip(years, map(canonical, table.labels("type")[row]), strict=True))
        if plain := sorted(set(types.values()) - set(kinds)):
            self.require_calendars(used, [""])
            self.files.warn(
                f"{table.name}: years of type {quoted_list(plain)} take the calendar's plain rows."
            )
        return {year: calendars.get(kind, calendars[""]) for year, kind in types.items()}

    def _curve_numbers(self, crop: Integers, soil: Integers) -> np.ndarray:
        columns = self.crops().columns
        general = columns["curve_number"]
        by_group = np.column_stack(
            [*(columns[f"curve_number_{g}"] for g in crop_columns.GROUPS), general]
        )
        number = by_group[crop, self.soils().columns["group"][soil]]
        number = np.where(np.isnan(number), general[crop], number)
        with under_key("rootzone.crops"):
            self.crops().require(
                crop[np.isnan(number) & self.by_day],
                "has no curve number for some of the soils that it is on. Give curve_number, or "
                "curve_number_a to _d and a group for each soil.",
            )
        return number

    def _tables(self, key: str) -> list[Table]:
        built_in = read_table(LIBRARY / f"{key}.csv", _BUILT_IN, Spelling())
        given = getattr(self.settings, key)
        return [built_in] if given is None else [self.files.table(given), built_in]

    def _catalogue(
        self, key: str, name: str, read: Callable[[CaseFiles, Table], Columns]
    ) -> Catalogue:
        with under_key(f"rootzone.{key}"):
            tables = self._tables(key)
            parts = [
                gather_all(partial(distinct_names, t, name), partial(read, self.files, t))
                for t in tables
            ]
        names = np.array([name for of_table, _ in parts for name in of_table], object)
        keep = np.sort(np.unique(list(map(canonical, names)), return_index=True)[1])
        columns = {k: np.concatenate([of[k] for _, of in parts])[keep] for k in parts[0][1]}
        return Catalogue(
            tables[0] if len(tables) > 1 else None, list(names[keep]), columns, self.files.warn
        )

    def _calendars(self) -> dict[str, np.ndarray]:
        """Twelve MONTH records for each crop, by type of year. Those for any year are under ""."""
        with under_key("rootzone.calendar"):
            read = (
                partial(crop_columns.read_calendar, self.files, t) for t in self._tables("calendar")
            )
            crops, *tables = gather_all(self.crops, *read)
        calendars = {"": np.zeros((len(crops.names), 12), MONTH)}
        # The case's rows come last, and a crop that has any keeps none of the built-in ones.
        for rows in reversed(tables):
            crop = indices_of(rows["crop"], crops.names)
            kind = crops.columns["kind"][crop]
            growing = np.where(kind == CROP, rows["kc"] + rows["et"], rows["pond_depth"]) > 0
            rows["irrigate"] = np.where(np.isnan(rows["irrigate"]), growing, rows["irrigate"])
            rows["urban_use"] *= kind == URBAN
            calendars[""][crop[crop >= 0]] = 0
            for year_type in np.unique(rows["year_type"]):
                calendar = calendars.setdefault(year_type, calendars[""].copy())
                chosen = (crop >= 0) & (rows["year_type"] == year_type)
                for name in MONTH.names or ():
                    calendar[name][crop[chosen], rows["month"][chosen]] = rows[name][chosen]
        return calendars
