"""The water with which the root zone starts: that of a saved run, of a steady state, or its own."""

import numpy as np

from valleyflow.aquifer.initial_heads import starts_steady
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import RootZoneKeys, VadoseKeys
from valleyflow.case.schedule import Schedule
from valleyflow.case.values import Static
from valleyflow.common.calendar import Span, iso, month_count, water_year
from valleyflow.common.units import DAY, YEAR
from valleyflow.fem.solution import State
from valleyflow.rootzone.balance.variables import STORES
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.grouping import RUN_MEAN, Grouping
from valleyflow.rootzone.land_balance import LandBalance
from valleyflow.rootzone.soil_state import carried_stores, crop_labels

_MOMENT = 1e-3  # Seconds.


def water_years(files: CaseFiles, span: Span) -> range:
    """Return the water years that a span of time overlaps."""
    first, last = water_year(np.subtract(span, [0, _MOMENT]), files.settings.water_year_start)
    return range(first, last + 1)


def start_root_zone(
    balance: LandBalance,
    files: CaseFiles,
    grouping: Grouping,
    saved: State,
    schedule: Schedule | None,
    supplies: Supplies,
) -> None:
    """Give the soil and the vadose zone their water at the start."""
    if schedule is None:
        _start_steady(balance, files)
        return
    if len(saved.get("soil", ())):
        _restart(balance, files, grouping, saved, supplies)
    if balance.root_zone.vadose is not None:
        _start_vadose(balance, files, grouping, schedule)


def _start_steady(balance: LandBalance, files: CaseFiles) -> None:
    # A store that ends as it began passes on all that enters it.
    balance.root_zone.vadose = None
    balance.root_zone.spin_up()
    start, end = balance.span
    length = (end - start) / YEAR
    if abs(length - round(length)) > 0.02 * length:
        files.warn(
            f"rootzone: the steady state is the mean from {iso(start)} to {iso(end)}, which "
            "all its series cover. That is not whole years, so some seasons count for more."
        )
    covers = balance.land.covers
    if len(covers) > 1 and not set(water_years(files, balance.span)) & set(covers):
        files.warn(
            "rootzone.land_use: the steady state's weather is of none of its years, so only "
            "its first or last is used. Choose one with where = { year = ... }."
        )


def _restart(
    balance: LandBalance, files: CaseFiles, grouping: Grouping, saved: State, supplies: Supplies
) -> None:
    """Take the saved stores. If that run ended at this start, they pass to any new crops."""
    start = balance.span[0]
    follows = saved["end"] == start
    last_year, year = water_year(
        np.array([start - _MOMENT, start]), files.settings.water_year_start
    )
    before = grouping.units_in(last_year if follows else year)
    labels = crop_labels(balance.crops, grouping.columns)
    units = grouping.units_in(year)
    balance.root_zone.initial_stores = carried_stores(saved, balance.parcels, before, units, labels)
    keys = files.settings.rootzone or RootZoneKeys()
    is_daily = keys.method == "daily"
    is_supplied = any(not isinstance(field, Static) or field.values.any() for _, field in supplies)
    if not follows:
        return
    if keys.allocation == "monthly":
        if month_count(start - _MOMENT) == month_count(start):
            _warn_of_restart(files, "month", "over which supply is matched to demand")
    elif is_daily and is_supplied and last_year == year:
        _warn_of_restart(files, "water year", "over which supply is shared out")
    elif not is_daily and month_count(start - _MOMENT) == month_count(start):
        _warn_of_restart(files, "month", "which the monthly method balances as a whole")
    elif keys.storm_depth is not None and month_count(start - _MOMENT) == month_count(start):
        _warn_of_restart(files, "month", "whose rain is gathered into storms")
    elif start % DAY:
        _warn_of_restart(files, "day", "which the daily method balances as a whole")


def _warn_of_restart(files: CaseFiles, interval: str, reason: str) -> None:
    files.warn(
        f"time.start_from: this run starts within a {interval}, {reason}. The two runs each take "
        f"their own part, so they differ from one run. Restart at the start of a {interval}."
    )


def _start_vadose(
    balance: LandBalance, files: CaseFiles, grouping: Grouping, schedule: Schedule
) -> None:
    root_zone = balance.root_zone
    given = ((files.settings.rootzone or RootZoneKeys()).vadose or VadoseKeys()).initial_recharge
    stores = root_zone.initial_stores
    if stores is not None and not np.isnan(stores[:, STORES.index("vadose_storage")]).all():
        return
    if given == RUN_MEAN:
        root_zone.balanced_over = schedule.span
    elif given is not None:
        root_zone.initial_recharge = grouping.initial_recharge
    elif starts_steady(files):
        root_zone.balanced_over = schedule.steady_span
    else:
        files.warn(
            "rootzone.vadose.initial_recharge: not given, so the store is taken to start in "
            "balance with the mean percolation so far, for the first year. Give the usual rate, "
            f'or "{RUN_MEAN}" for the mean of the whole run, which later weather then changes.'
        )
