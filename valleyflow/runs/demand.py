"""The surface and root-zone balance alone, with no aquifer: who pumps and recharges how much."""

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.boundaries.placing import check_names, total_flow
from valleyflow.case.files import CaseFiles
from valleyflow.case.scope import Context
from valleyflow.common.arrays import Floats, sum_by
from valleyflow.common.calendar import dates_of, month_starts, water_year
from valleyflow.common.errors import InputError, Problem, gather_all, quoted_list
from valleyflow.common.units import VOLUME, YEAR
from valleyflow.postproc.budgets.aquifer import PUMPING, RECHARGE, STORAGE_CHANGE
from valleyflow.postproc.observations.basin_storage import measured_storage
from valleyflow.postproc.store import demand as files_of
from valleyflow.postproc.store.demand import Demand
from valleyflow.postproc.store.folder import protect_inputs, staging, write_report
from valleyflow.postproc.store.gis import write_layer
from valleyflow.readers.features import POLYGON
from valleyflow.rootzone.balance.land_units import LandUnits
from valleyflow.rootzone.balance.variables import BUDGET_TERMS, DISTRICT_TERMS
from valleyflow.rootzone.channels import CHANNEL_TERMS, Conveyance
from valleyflow.rootzone.coupling import pumping_factor, warn_of_unused
from valleyflow.rootzone.surface import Fields, Surface
from valleyflow.runs.run import Progress, read_case
from valleyflow.version import FORMAT, VERSION

_OF_FIELDS = [BUDGET_TERMS.index(term) for term in files_of.FIELD_TERMS]
Tables = dict[str, pd.DataFrame]


def demand(
    document: Mapping[str, Any], folder: Path, out: Path, unit: str | None, progress: Progress
) -> Demand:
    progress("Reading", 0, 0)
    balance = read_case(document, folder, lambda files: Balance(files, [folder / "results"], unit))
    protect_inputs(out, files_of.FILE_NAMES, balance.files.inputs(), "demand")
    with staging(out, files_of.REPORT) as stage:
        tables = balance.solve(stage, progress)
        progress("Writing", 0, 0)
        files_of.write_tables(stage, tables)
        balance.draw(stage, tables)
        report = balance.report() | {"files": sorted(path.name for path in stage.iterdir())}
        write_report(stage / files_of.REPORT, report)
    return Demand(out, report, tables)


class Balance:
    """A case read for its balance by month. `factor` takes its volumes to the unit asked for."""

    def __init__(self, files: CaseFiles, earlier_results: list[Path], unit: str | None) -> None:
        needs = {"time": "a start and an end", "rootzone": "the land and its weather"}
        if lacking := [key for key in needs if getattr(files.settings, key) is None]:
            raise InputError(*(Problem(f"missing. Demand needs {needs[k]}.", k) for k in lacking))
        self.files, context = files, Context(files, earlier_results)
        surface = Surface(context, monthly_results=True)
        self.fields: Fields
        self.conveyance: Conveyance
        self.fields, self.conveyance, self.measured, self.factor, _, *totals = gather_all(
            surface.fields,
            surface.conveyance,
            lambda: measured_storage(context, surface.land()),
            lambda: 1 / files.units().factor(unit, VOLUME),
            partial(check_names, files.settings),
            *(partial(total_flow, context, entry) for entry in files.settings.boundary),
        )
        self.unit = unit or files.units().spell(VOLUME)
        named = dict(zip((entry.name for entry in files.settings.boundary), totals, strict=True))
        self.totals = {name: total for name, total in named.items() if total is not None}
        if left_out := [name for name in named if name not in self.totals]:
            files.warn(
                "The basin's balance leaves out what needs the aquifer: "
                f"{quoted_list(left_out, 12)}."
            )
        if files.settings.diversion:
            files.warn(
                "Diversions are taken to get all they ask for. Only a run knows the streams."
            )
        self._pumping_factor = pumping_factor(surface)
        start, end = self.fields.span
        self.edges = np.r_[start, month_starts(start, end), end]
        self.years = water_year(self.edges[:-1], files.settings.water_year_start)

    def solve(self, stage: Path, progress: Progress) -> Tables:
        land = self.fields.land
        with closing(
            files_of.FieldsFile(stage, land.features.names, self.edges, self.unit)
        ) as file:
            districts, crops, fields = self._solve_months(file.append, progress)
        unused = districts[..., DISTRICT_TERMS.index("unused_supply")].sum(axis=0)
        warn_of_unused(self.files, land.districts, unused, self.unit)
        channels = [self._volumes(budget) for budget in self.conveyance.budgets.values()]
        by_channel = np.reshape(channels, (-1, len(self.years), len(CHANNEL_TERMS))).swapaxes(0, 1)
        monthly = {
            "district": self._table("district", land.districts, districts, DISTRICT_TERMS),
            "crop": self._table(
                "crop", [self.fields.crops[c] for c in land.crops], crops, BUDGET_TERMS
            ),
            "channel": self._table(
                "channel", list(self.conveyance.budgets), by_channel, CHANNEL_TERMS
            ),
        }
        tables = {f"{name}_by_month": table for name, table in monthly.items()}
        for name, table in monthly.items():
            yearly = table.drop(columns=["start", "end"]).groupby([name, "water_year"], sort=False)
            tables[f"{name}_by_year"] = yearly.sum().reset_index()
        return tables | {"field_by_year": fields} | self._basin(districts.sum(axis=1), by_channel)

    def _solve_months(
        self, store: Callable[[Floats], None], progress: Progress
    ) -> tuple[Floats, Floats, pd.DataFrame]:
        """Volumes by month for districts and crops, and by year for fields."""
        zone, parcels, land = self.fields.root_zone, self.fields.parcels, self.fields.land
        districts, crops, used, count = [], [], land.crops, len(land.features)
        years, year_of = np.unique(self.years, return_inverse=True)
        fields = np.zeros((len(years), count, len(_OF_FIELDS)))
        of_polygon = sparse.eye_array(count, format="csc")[:, parcels.polygon]
        for month, span in enumerate(pairwise(self.edges)):
            (year,) = zone.years_over(*span)
            units, (depths, volumes) = year.forcing.land, year.budget(*span)
            on_parcels = units.cover @ depths[:, _OF_FIELDS] * units.piece_area[:, None]
            self._scale_pumping(span, units, depths, volumes, on_parcels)
            crop = np.searchsorted(used, zone.columns["crop"][units.column])
            crops.append(
                np.column_stack([sum_by(crop, units.area * d, len(used)) for d in depths.T])
            )
            districts.append(volumes)
            on_fields = of_polygon @ on_parcels
            store(on_fields * self.factor)
            fields[year_of[month]] += on_fields * self.factor
            progress("Solving the root zone", month + 1, len(self.years))
        labels = {
            "field": np.tile(land.features.names, len(years)),
            "district": np.tile(np.array(land.districts, object)[land.district], len(years)),
            "water_year": np.repeat(years, count),
        }
        table = pd.DataFrame(
            labels
            | dict(zip(files_of.FIELD_TERMS, fields.reshape(-1, len(_OF_FIELDS)).T, strict=True))
        )
        return np.array(districts) * self.factor, np.array(crops) * self.factor, table

    def _scale_pumping(
        self,
        span: tuple[float, float],
        units: LandUnits,
        depths: Floats,
        volumes: Floats,
        on_parcels: Floats,
    ) -> None:
        """What `pumping_factor` takes from the pumping becomes surface water, in each table."""
        cut = np.broadcast_to(1 - self._pumping_factor.mean(*span), len(on_parcels))
        if not cut.any():
            return
        cut_area = (units.piece_area * cut) @ units.cover
        saved = depths[:, BUDGET_TERMS.index("pumping")] * cut_area / np.maximum(units.area, 1e-300)
        _spare_pumping(depths, BUDGET_TERMS, saved)
        _spare_pumping(volumes, DISTRICT_TERMS, units.to_districts @ saved)
        terms = files_of.FIELD_TERMS
        _spare_pumping(on_parcels, terms, cut * on_parcels[:, terms.index("pumping")])

    def _volumes(self, rates: Any) -> Floats:
        durations = np.diff(self.edges) / self.files.units().seconds
        return rates.means(self.edges) * durations[:, None] * self.factor

    def _table(
        self, kind: str, names: list[str], volumes: Floats, terms: tuple[str, ...]
    ) -> pd.DataFrame:
        month, dates = np.repeat(np.arange(len(self.years)), len(names)), dates_of(self.edges)
        labels = {
            kind: np.tile(np.array(names, object), len(self.years)),
            "start": dates[month],
            "end": dates[month + 1],
            "water_year": self.years[month],
        }
        return pd.DataFrame(
            labels | dict(zip(terms, volumes.reshape(-1, len(terms)).T, strict=True))
        )

    def _basin(self, land: Floats, channels: Floats) -> Tables:
        """Net recharge, which is the change in storage of a closed basin."""
        seepage, outside = (
            channels[..., CHANNEL_TERMS.index(t)] for t in ("seepage", "seepage_outside")
        )
        parts = {
            RECHARGE: land[:, DISTRICT_TERMS.index("recharge")],
            PUMPING: -land[:, DISTRICT_TERMS.index("pumping")],
            **{
                n: v
                for n, v in zip(self.conveyance.budgets, (seepage - outside).T, strict=True)
                if v.any()
            },
            **{name: self._volumes(total).sum(axis=1) for name, total in self.totals.items()},
        }
        change = np.sum(list(parts.values()), axis=0)
        volumes = np.column_stack([*parts.values(), change])[..., None]
        monthly = self._table("component", [*parts, STORAGE_CHANGE], volumes, ("net",))
        yearly = monthly.groupby(["component", "water_year"], sort=False)["net"].sum().reset_index()
        stored = np.r_[0, np.cumsum(change)]
        measured = self.measured[self.edges[0] : self.edges[-1]] * self.factor
        if len(measured):
            measured += np.interp(measured.index[0], self.edges, stored) - measured.iloc[0]
        times = np.union1d(self.edges, measured.index)
        storage = {
            "date": dates_of(times),
            "water_balance": np.interp(times, self.edges, stored),
            "water_table_fluctuation": measured.reindex(times).to_numpy(),
        }
        return {
            "basin_by_month": monthly,
            "basin_by_year": yearly,
            "storage": pd.DataFrame(storage),
        }

    def draw(self, stage: Path, tables: Tables) -> None:
        from valleyflow.postproc.report.pictures import draw_balance, draw_fields

        land, parcels, units = self.fields.land, self.fields.parcels, self.files.units()
        count, years = len(land.features), np.ptp(self.edges) / YEAR
        volumes = (
            tables["field_by_year"][list(files_of.FIELD_TERMS)]
            .to_numpy()
            .reshape(-1, count, len(_OF_FIELDS))
        )
        means = pd.DataFrame(volumes.sum(axis=0) / years, columns=list(files_of.FIELD_TERMS))
        area = sum_by(parcels.polygon, parcels.area, count)
        about = {"field": land.features.names, "area": area, "geometry": land.features.geometry}
        crs = land.features.crs.to_wkt() if land.features.crs else None
        write_layer(stage / files_of.MAP, "fields", means.assign(**about), POLYGON, crs)
        depths = means[["pumping", "recharge"]].div(
            np.where(area > 0, area, np.nan) * self.factor, axis=0
        )
        title, frame = self.files.settings.title, self.files.frame()
        draw_fields(
            land.features.geometry,
            depths,
            f"{units.length} a year",
            title,
            frame,
            stage / files_of.MAPS,
        )
        draw_balance(
            tables["basin_by_year"], tables["storage"], self.unit, title, stage / files_of.CHART
        )

    def report(self) -> dict[str, Any]:
        start, end = (str(date) for date in dates_of(self.edges[[0, -1]]).astype("datetime64[D]"))
        about = {"format": FORMAT, "version": VERSION, "title": self.files.settings.title}
        return about | {
            "unit": self.unit,
            "start": start,
            "end": end,
            "years": np.ptp(self.edges) / YEAR,
            "inputs": self.files.hashes(),
            "warnings": self.files.warnings,
        }


def _spare_pumping(table: Floats, terms: tuple[str, ...], amount: Floats) -> None:
    table[:, terms.index("pumping")] -= amount
    table[:, terms.index("surface_water")] += amount
