"""The tables of `valleyflow demand`: the land's volumes by district, crop, field and basin."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from valleyflow.case.files import CaseFiles
from valleyflow.case.values import Field
from valleyflow.common.arrays import Floats, Integers, sum_by
from valleyflow.common.calendar import Span, dates_of, month_starts, water_year
from valleyflow.postproc.store.demand import FIELD_TERMS
from valleyflow.rootzone.balance.variables import CROP_TERMS, DISTRICT_TERMS, PUMPING, RECHARGE
from valleyflow.rootzone.channels import CHANNEL_TERMS, Conveyance
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.pumping_factor import add_changes, factor_changes
from valleyflow.rootzone.supply import warn_of_unused
from valleyflow.simulation.build import STORAGE_CHANGE

_OF_FIELDS = [CROP_TERMS.index(term) for term in FIELD_TERMS]
Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class DemandBudget:
    """A case's land surface, whose volumes times `factor` are in the `unit` that was asked for.

    `given_flows` has the inflows of those boundaries that need no aquifer, and `measured_storage`
    the storage that measured heads show, by instant.
    """

    files: CaseFiles
    balance: LandBalance
    conveyance: Conveyance
    pumping_factor: Field
    given_flows: dict[str, Field]
    measured_storage: pd.Series
    unit: str
    factor: float

    @property
    def edges(self) -> Floats:
        """The instants between which the months lie."""
        start, end = self.balance.span
        return np.r_[start, month_starts(start, end), end]

    @property
    def years(self) -> Integers:
        """The water year of each month."""
        return water_year(self.edges[:-1], self.files.settings.water_year_start)

    def tables(self, on_month: Callable[[int, Floats], None]) -> Tables:
        """Solve the months. `on_month` gets each index and its volumes, shaped (fields, terms)."""
        land = self.balance.land
        districts, crops, fields = self._solve_months(on_month)
        unused = districts[..., DISTRICT_TERMS.index("unused_supply")].sum(axis=0)
        warn_of_unused(self.files, land.districts, unused, self.unit, self.balance.requests)
        budgets = self.conveyance.budgets
        volumes = [self._volumes(budget) for budget in budgets.values()]
        channels = np.reshape(volumes, (-1, len(self.years), len(CHANNEL_TERMS))).swapaxes(0, 1)
        crop_names = [self.balance.crops[crop] for crop in land.crops]
        monthly = {
            "district": self._table("district", land.districts, districts, DISTRICT_TERMS),
            "crop": self._table("crop", crop_names, crops, CROP_TERMS),
            "channel": self._table("channel", list(budgets), channels, CHANNEL_TERMS),
        }
        tables = {f"{name}_by_month": table for name, table in monthly.items()}
        tables |= {f"{name}_by_year": _by_year(table, name) for name, table in monthly.items()}
        return tables | {"field_by_year": fields} | self._basin(districts.sum(axis=1), channels)

    def _solve_months(
        self, on_month: Callable[[int, Floats], None]
    ) -> tuple[Floats, Floats, pd.DataFrame]:
        """Return the volumes by month for districts and for crops, and the fields' by year."""
        land = self.balance.land
        count = len(land.features)
        years, year_of_month = np.unique(self.years, return_inverse=True)
        fields = np.zeros((len(years), count, len(FIELD_TERMS)))
        to_fields = sparse.eye_array(count, format="csc")[:, self.balance.parcels.polygon]
        districts = []
        crops = []
        for month, span in enumerate(pairwise(self.edges)):
            by_district, by_crop, by_parcel = self._month(span)
            districts.append(by_district)
            crops.append(by_crop)
            by_field = to_fields @ by_parcel * self.factor
            fields[year_of_month[month]] += by_field
            on_month(month, by_field)
        labels = {
            "field": np.tile(land.features.names, len(years)),
            "district": np.tile(np.array(land.districts, object)[land.district], len(years)),
            "water_year": np.repeat(years, count),
        }
        table = _labelled(labels, fields, FIELD_TERMS)
        return np.array(districts) * self.factor, np.array(crops) * self.factor, table

    def _month(self, span: Span) -> tuple[Floats, Floats, Floats]:
        """Return one month's volumes by district, by crop and by parcel."""
        root_zone = self.balance.root_zone
        (year,) = root_zone.years_over(*span)
        units = year.forcing.land
        depths, by_district = year.budget(*span)
        depths = np.pad(depths, ((0, 0), (0, len(CROP_TERMS) - depths.shape[1])))
        by_parcel = units.cover @ depths[:, _OF_FIELDS]
        on_parcels, on_units = factor_changes(year, self.pumping_factor, *span)
        add_changes(by_parcel, FIELD_TERMS, on_parcels)
        add_changes(depths, CROP_TERMS, on_units)
        add_changes(by_district, DISTRICT_TERMS, units.to_districts @ on_units)
        grown = self.balance.land.crops
        crop = np.searchsorted(grown, root_zone.columns["crop"][units.column])
        by_crop = np.column_stack(
            [sum_by(crop, units.area * each, len(grown)) for each in depths.T]
        )
        return by_district, by_crop, by_parcel * units.parcel_area[:, None]

    def _volumes(self, rates: Field) -> Floats:
        durations = np.diff(self.edges) / self.files.units().seconds
        return rates.means(self.edges) * durations[:, None] * self.factor

    def _table(
        self, kind: str, names: list[str], volumes: Floats, terms: tuple[str, ...]
    ) -> pd.DataFrame:
        """Return a table of volumes that are shaped (months, names, terms)."""
        month = np.repeat(np.arange(len(self.years)), len(names))
        dates = dates_of(self.edges)
        labels = {
            kind: np.tile(np.array(names, object), len(self.years)),
            "start": dates[month],
            "end": dates[month + 1],
            "water_year": self.years[month],
        }
        return _labelled(labels, volumes, terms)

    def _basin(self, land: Floats, channels: Floats) -> Tables:
        """Net recharge is the change in storage of a closed basin."""
        seepage = channels[..., CHANNEL_TERMS.index("seepage")]
        inside = seepage - channels[..., CHANNEL_TERMS.index("seepage_outside")]
        parts = {
            RECHARGE: land[:, DISTRICT_TERMS.index("recharge")],
            PUMPING: -land[:, DISTRICT_TERMS.index("pumping")],
        }
        by_channel = zip(self.conveyance.budgets, inside.T, strict=True)
        parts |= {name: volumes for name, volumes in by_channel if volumes.any()}
        parts |= {name: self._volumes(flow).sum(axis=1) for name, flow in self.given_flows.items()}
        parts[STORAGE_CHANGE] = change = np.sum(list(parts.values()), axis=0)
        monthly = self._table(
            "component", list(parts), np.column_stack([*parts.values()]), ("net",)
        )
        return {
            "basin_by_month": monthly,
            "basin_by_year": _by_year(monthly, "component"),
            "storage": self._storage(np.r_[0, np.cumsum(change)]),
        }

    def _storage(self, stored: Floats) -> pd.DataFrame:
        """The measured storage is set to start on the curve of the balance."""
        edges = self.edges
        measured = self.measured_storage[edges[0] : edges[-1]] * self.factor
        if len(measured):
            measured += np.interp(measured.index[0], edges, stored) - measured.iloc[0]
        times = np.union1d(edges, measured.index)
        columns = {
            "date": dates_of(times),
            "water_balance": np.interp(times, edges, stored),
            "water_table_fluctuation": measured.reindex(times).to_numpy(),
        }
        return pd.DataFrame(columns)


def _labelled(labels: dict, volumes: Floats, terms: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame(labels | dict(zip(terms, volumes.reshape(-1, len(terms)).T, strict=True)))


def _by_year(monthly: pd.DataFrame, name: str) -> pd.DataFrame:
    groups = monthly.drop(columns=["start", "end"]).groupby([name, "water_year"], sort=False)
    return groups.sum().reset_index()
