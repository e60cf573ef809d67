"""The budget of the whole basin: land, streams, lakes and aquifer, by water year and by zone.

It is kept by double entry. Water that passes from one part to another is booked out of the one and
into the other, in the same zone. What a part of a zone then has left over has crossed its border.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.boundaries.transfers import AQUIFER, LAKES, LAND, STREAMS
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import water_year, water_year_edges
from valleyflow.postproc.budgets.aquifer import BALANCE_LIMIT
from valleyflow.postproc.budgets.basin_entries import BasinEntries, Entry
from valleyflow.postproc.budgets.regions import Regions
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.postproc.store.spreadsheet import write_table
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep

PARTS = (LAND, STREAMS, LAKES, AQUIFER)
OTHER_ZONES = "other zones"
_COLUMNS = ["zoning", "zone", "water_year", "part", "component", "counterpart", "inflow", "outflow"]
# By part, component and counterpart: the inflow and the outflow of each zone.
_Accounts = dict[tuple[str, str, str], Floats]


class BasinLedger:
    """The accounts of some `regions`, for each water year. A steady state has the year None."""

    def __init__(self, model: Model, regions: Regions) -> None:
        self.model = model
        self.regions = regions
        self.years: dict[int | None, _Accounts] = defaultdict(self._new_accounts)
        self._entries = BasinEntries(model, regions)
        self._period = self._new_accounts()

    def add(self, step: SolvedStep) -> None:
        """Book the flows of a step that the aquifer's own budget does not tell."""
        self.regions.add(step)
        for entry in self._entries.of_step(step):
            self._book(entry, step.duration)

    def end_period(self, period: Period) -> None:
        """Book the aquifer's flows, and divide the period among its water years by time."""
        volumes, exchange = self.regions.aquifer_budget()
        for entry in self._entries.of_aquifer(volumes):
            self._book(entry, 1.0)
        if exchange is not None:
            self._period[AQUIFER, OTHER_ZONES, OTHER_ZONES] += exchange
        for year, share in self._shares(period):
            for key, both_ways in self._period.items():
                self.years[year][key] += share * both_ways
        self._period = self._new_accounts()

    def table(self) -> pd.DataFrame:
        """Return the rows of basin_budget.csv. Accounts that are always empty are left out."""
        for accounts in self.years.values() if self.regions.zoning else ():
            self._add_border_flows(accounts)
        keys = list(dict.fromkeys(key for accounts in self.years.values() for key in accounts))
        keys.sort(key=lambda key: PARTS.index(key[0]))
        volumes = np.array([[accounts[key] for key in keys] for accounts in self.years.values()])
        volumes = volumes.transpose(3, 0, 1, 2)
        is_used = np.broadcast_to(np.any(volumes, axis=(1, 3), keepdims=True), volumes.shape)[
            ..., 0
        ]
        zone, year, key = np.nonzero(is_used)
        columns = (
            np.full(len(zone), self.regions.zoning, object),
            np.array(self.regions.zones, object)[zone],
            np.array(list(self.years), object)[year],
            *np.array(keys, object)[key].T,
            *volumes[is_used].T,
        )
        return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))

    def _new_accounts(self) -> _Accounts:
        return defaultdict(lambda: np.zeros((2, len(self.regions.zones))))

    def _book(self, entry: Entry, duration: float) -> None:
        part, component, counterpart, both_ways = entry
        self._period[part, component, counterpart] += both_ways * duration
        if counterpart in PARTS:
            self._period[counterpart, component, part] += both_ways[::-1] * duration

    def _shares(self, period: Period) -> list[tuple[int | None, float]]:
        if not self.model.schedule:
            return [(None, 1.0)]
        first_month = self.model.files.settings.water_year_start
        edges = water_year_edges(period.start, period.end, first_month)
        shares = np.diff(edges.clip(period.start, period.end)) / (period.end - period.start)
        years = water_year(edges[:-1], first_month).tolist()
        return [(year, share) for year, share in zip(years, shares, strict=True) if share > 0]

    def _add_border_flows(self, accounts: _Accounts) -> None:
        """Add the net flow of each part on the surface across each zone's border."""
        for part in (LAND, STREAMS, LAKES):
            own = [both_ways for key, both_ways in accounts.items() if key[0] == part]
            inflow, outflow = sum(own, np.zeros((2, len(self.regions.zones))))
            lacking = (outflow - inflow) * (np.abs(outflow - inflow) > 1e-9 * inflow)
            accounts[part, OTHER_ZONES, OTHER_ZONES] = np.maximum([lacking, -lacking], 0)


class BasinRecorder(Recorder):
    """Writes basin_budget.csv. The first of its `regions` is the whole basin."""

    def __init__(self, model: Model, folder: OutputFolder, regions: list[Regions]) -> None:
        self.model = model
        self._path = folder.path / "basin_budget.csv"
        self._ledgers = [BasinLedger(model, each) for each in regions]

    def add(self, step: SolvedStep) -> None:
        """Add a step to each ledger."""
        for ledger in self._ledgers:
            ledger.add(step)

    def end_period(self, period: Period) -> None:
        """Close the period in each ledger."""
        for ledger in self._ledgers:
            ledger.end_period(period)

    def conclude(self) -> dict[str, Any]:
        """Write the table, and return the worst error of any part of the basin in any year."""
        tables = [ledger.table() for ledger in self._ledgers]
        write_table(self._path, pd.concat(tables))
        sums = tables[0].groupby(["part", "water_year"], dropna=False)[["inflow", "outflow"]].sum()
        # A part that has next to no water is not judged by its rounding errors.
        turnover = sums.max(axis=1).clip(lower=1e-9 * sums.max(axis=None))
        errors = ((sums["inflow"] - sums["outflow"]).abs() / turnover).fillna(0)
        for part, error in errors.groupby("part").max().items():
            if error > BALANCE_LIMIT and part != AQUIFER:  # The aquifer has its own warning.
                self.model.files.warn(
                    f"The budget of the {part} closes only to {error:.1e} in its worst water "
                    "year. See basin_budget.csv."
                )
        return {"basin_balance_error": float(np.max(errors.to_numpy(), initial=0))}
