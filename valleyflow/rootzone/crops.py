"""The root zone's crops, calendars and soils.

A name is looked for in the case's own table first, and then in the built-in one under `library/`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import RootZoneKeys
from valleyflow.case.values.columns import distinct_names, indices_of, look_up, require
from valleyflow.common.arrays import Integers
from valleyflow.common.errors import InputError, gather_all, nearest, once, quoted_list, under_key
from valleyflow.readers.table_files import read_table
from valleyflow.readers.tables import Table, TableConventions
from valleyflow.readers.text import canonical
from valleyflow.rootzone import crop_columns
from valleyflow.rootzone.balance.variables import COLUMN, CROP, MONTH, NATIVE, PONDED, URBAN
from valleyflow.rootzone.crop_columns import SOIL_GROUPS, TableColumns

LIBRARY = Path(__file__).parent / "library"
_BUILT_IN = "the built-in table"
_ANY_YEAR = ""  # The year type of the calendar's plain rows.


@dataclass(frozen=True)
class Catalogue:
    """All the crops, or all the soils: those of the case's `table`, if any, and then the built-in.

    `columns` has an entry for each of the `names`. `warn` adds a warning to the case.
    """

    table: Table | None
    names: list[str]
    columns: TableColumns
    warn: Callable[[str], None]

    def find(self, table: Table, column: str) -> Integers:
        """Return the index in this catalogue of each name in another table's column.

        It warns of names that the case's own table lacks, for which built-in values are used.
        """
        source = _BUILT_IN if self.table is None else self.table.name
        where = partial(table.place, column=column)
        rows = look_up(table.labels(column), self.names, where, f"in {source}")
        if self.table is not None and (rows >= len(self.table)).any():
            built_in = np.unique(rows[rows >= len(self.table)])
            names = quoted_list((self.names[row] for row in built_in), 12)
            self.warn(f"{source} lacks {names}, so {_BUILT_IN} is used for that.")
        return rows

    def reject(self, bad_rows: Integers, complaint: str) -> None:
        """Raise an InputError if there are bad rows, naming those of the case's own table first."""
        if self.table is not None:
            require(self.table, ~np.isin(np.arange(len(self.table)), bad_rows), complaint)
        if len(bad_rows):
            raise InputError(f"the built-in '{self.names[bad_rows[0]]}' {complaint}")


class CropTables:
    """The tables of crops, soils and calendars.

    `crops()` and `soils()` return a Catalogue. `calendars()` returns MONTH records, shaped
    (crops, 12), for each type of water year. Each is read when it is first asked for, so that the
    problems of all three can be reported together.
    """

    def __init__(self, files: CaseFiles, settings: RootZoneKeys) -> None:
        self.files = files
        self.settings = settings
        self.crops = once(partial(self._read_catalogue, "crops", "crop", crop_columns.read_crops))
        self.soils = once(partial(self._read_catalogue, "soils", "soil", crop_columns.read_soils))
        self.calendars = once(self._read_calendars)

    def columns(self, crop: Integers, soil: Integers, weather: Integers) -> np.ndarray:
        """Return a COLUMN record for each combination of a crop, a soil and a weather station.

        A soil with no initial water content starts halfway from wilting point to field capacity.
        """
        fields = {name: values[crop] for name, values in self.crops().columns.items()}
        fields |= {name: values[soil] for name, values in self.soils().columns.items()}
        has_ponded_ksat = (fields["kind"] == PONDED) & ~np.isnan(fields["ponded_ksat"])
        initial = fields["initial_water_content"]
        halfway = (fields["wilting_point"] + fields["field_capacity"]) / 2
        fields |= {
            "crop": crop,
            "station": weather,
            "ksat": np.where(has_ponded_ksat, fields["ponded_ksat"], fields["ksat"]),
            "initial_water_content": np.where(np.isnan(initial), halfway, initial),
            "irrigated_fraction": fields["irrigated_fraction"] * (fields["kind"] != NATIVE),
            "curve_number": self._curve_numbers(crop, soil),
            # Each of these is a choice of two, read as 0 or 1.
            "van_genuchten": fields["conductivity_law"],
            "trigger_at_end": fields["trigger_on"],
        }
        records = np.zeros(len(crop), COLUMN)
        for name in COLUMN.names or ():
            records[name] = fields[name]
        return records

    def needs_reference_et(self, used: Integers) -> bool:
        """Return whether any of the crops in use has a crop coefficient, in any month."""
        return any(calendar["kc"][used].any() for calendar in self.calendars().values())

    def require_calendars(self, used: Integers, year_types: Sequence[str] = ()) -> None:
        """Raise an InputError unless each crop in use has twelve months in each type of year.

        By default, the types are those that the calendar names. This also warns of crops that the
        case's own calendar lacks, for which the built-in one is used.
        """
        calendars = self.calendars()
        names = self.crops().names
        table = None if self.settings.calendar is None else self.files.table(self.settings.calendar)
        listed = np.array([], object) if table is None else table.labels("crop")
        listed_crop = indices_of(listed, names)

        def describe_gap(crop: int, year_type: str) -> str:
            # A month with no row has a root depth of 0, which no row may give.
            months = np.flatnonzero(calendars[year_type]["root_depth"][crop] == 0) + 1
            years = f" of '{year_type}' years" if year_type else ""
            when = f"month {', '.join(map(str, months))}{years}"
            typo = nearest(names[crop], listed[listed_crop < 0])
            remedy = f"Is '{typo}' a slip for it?" if typo else "Give each crop twelve rows."
            source = table.name if table else _BUILT_IN
            return f"{source} has no row for '{names[crop]}' in {when}. {remedy}"

        gaps = [
            describe_gap(crop, year_type)
            for year_type in year_types or self._named_year_types() or [_ANY_YEAR]
            for crop in used
            if not calendars[year_type]["root_depth"][crop].all()
        ]
        if gaps:
            with under_key("rootzone.calendar"):
                raise InputError(*gaps)
        unlisted = [names[crop] for crop in np.setdiff1d(used, listed_crop)]
        if table is not None and unlisted:
            self.files.warn(f"{table.name} lacks {quoted_list(unlisted)}, so {_BUILT_IN} is used.")

    def by_water_year(self, years: Sequence[int], used: Integers) -> dict[int, np.ndarray]:
        """Return the calendar of each water year, according to its type in `rootzone.year_types`.

        A year whose type the calendar does not name takes the plain rows, with a warning.
        """
        calendars = self.calendars()
        if not self._named_year_types():
            return dict.fromkeys(years, calendars[_ANY_YEAR])
        with under_key("rootzone.year_types"):
            table = self.files.table(self.settings.year_types)
            row = indices_of(np.array(list(map(str, years)), object), distinct_names(table, "year"))
            if (row < 0).any():
                missing = years[int(row.argmin())]
                raise InputError(f"{table.name} lacks the water year {missing}. Add it.")
            types = dict(zip(years, map(canonical, table.labels("type")[row]), strict=True))
        if other := sorted(set(types.values()) - set(self._named_year_types())):
            self.require_calendars(used, [_ANY_YEAR])
            self.files.warn(
                f"{table.name}: years of type {quoted_list(other)} take the calendar's plain rows."
            )
        return {year: calendars.get(types[year], calendars[_ANY_YEAR]) for year in years}

    def _named_year_types(self) -> list[str]:
        return [year_type for year_type in self.calendars() if year_type != _ANY_YEAR]

    def _curve_numbers(self, crop: Integers, soil: Integers) -> np.ndarray:
        """Return each crop's curve number for its soil's group, or else its general one."""
        columns = self.crops().columns
        general = columns["curve_number"]
        # A soil with no group has the index after the last group's.
        by_group = np.column_stack([*(columns[f"curve_number_{g}"] for g in SOIL_GROUPS), general])
        number = by_group[crop, self.soils().columns["group"][soil]]
        number = np.where(np.isnan(number), general[crop], number)
        if self.settings.method == "daily":
            with under_key("rootzone.crops"):
                self.crops().reject(
                    crop[np.isnan(number)],
                    "has no curve number for some of the soils that it is on. Give curve_number, "
                    "or curve_number_a to _d and a group for each soil.",
                )
        return number

    def _tables(self, key: str) -> list[Table]:
        """Return the case's table under a key of `[rootzone]`, if any, then the built-in one."""
        built_in = read_table(LIBRARY / f"{key}.csv", _BUILT_IN, TableConventions())
        given = getattr(self.settings, key)
        return [built_in] if given is None else [self.files.table(given), built_in]

    def _read_catalogue(
        self, key: str, name_column: str, read: Callable[[CaseFiles, Table], TableColumns]
    ) -> Catalogue:
        """Join the case's table to the built-in one. Where both have a name, the case's is used."""
        names = []
        parts = []
        with under_key(f"rootzone.{key}"):
            tables = self._tables(key)
            for table in tables:
                table_names, part = gather_all(
                    partial(distinct_names, table, name_column), partial(read, self.files, table)
                )
                names += table_names
                parts.append(part)
        first = np.sort(np.unique(list(map(canonical, names)), return_index=True)[1])
        columns = {name: np.concatenate([part[name] for part in parts])[first] for name in parts[0]}
        own_table = tables[0] if len(tables) > 1 else None
        return Catalogue(own_table, [names[row] for row in first], columns, self.files.warn)

    def _read_calendars(self) -> dict[str, np.ndarray]:
        """Return twelve MONTH records for each crop, by type of year.

        Each type starts as a copy of the plain rows, and its own rows then replace some of them.
        Unless a row says otherwise, a crop is irrigated while it has ET, and rice while ponded.
        """
        with under_key("rootzone.calendar"):
            read = partial(crop_columns.read_calendar, self.files)
            readers = [partial(read, table) for table in self._tables("calendar")]
            crops, *tables = gather_all(self.crops, *readers)
        plain = np.zeros((len(crops.names), 12), MONTH)
        calendars = {_ANY_YEAR: plain}
        # The case's rows come last, and a crop that has any keeps none of the built-in ones.
        for rows in reversed(tables):
            crop = indices_of(rows["crop"], crops.names)
            kind = crops.columns["kind"][crop]
            growing = np.where(kind == CROP, rows["kc"] + rows["et"], rows["pond_depth"]) > 0
            rows["irrigate"] = np.where(np.isnan(rows["irrigate"]), growing, rows["irrigate"])
            rows["urban_use"] *= kind == URBAN
            plain[crop[crop >= 0]] = 0
            for year_type in np.unique(rows["year_type"]):  # Sorting puts the plain rows first.
                calendar = calendars.setdefault(year_type, plain.copy())
                chosen = (crop >= 0) & (rows["year_type"] == year_type)
                for name in MONTH.names or ():
                    calendar[name][crop[chosen], rows["month"][chosen]] = rows[name][chosen]
        return calendars
