"""Safe yield: the largest factor on pumping at which every well stays above its threshold."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from valleyflow.boundaries.registry import boundary_entries
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, Problem
from valleyflow.postproc.store.study import Study
from valleyflow.simulation.model import Model
from valleyflow.studies.run_summary import RunSummary
from valleyflow.studies.runner import StudyRunner, require_any_success, require_success
from valleyflow.studies.scenarios import with_factors

_MAX_FACTOR = 64.0
_PRECISION = 1e-3


def find_safe_yield(runner: StudyRunner, keys: Sequence[str], since: str | None) -> Study:
    """Find the largest safe factor on the values at some `keys`, or by default on all pumping.

    A well's margin is its lowest head from the date `since`, less its threshold, or else its
    max_subsidence less its greatest subsidence, whichever is smaller. A factor is safe if no margin
    is negative. Heads are taken to fall as pumping rises, and a run that fails counts as unsafe.
    """
    wells = runner.outputs.wells
    limits_subsidence = wells and runner.model.subsides and np.isfinite(wells.max_subsidence).any()
    if wells is None or (np.isnan(wells.thresholds).all() and not limits_subsidence):
        message = (
            "has no thresholds. Add a column `threshold`, with the lowest head allowed, or with "
            "interbeds a column `max_subsidence`."
        )
        raise InputError(Problem(message, "observations.wells"))
    keys = list(keys) or _pumping_keys(runner.model)
    first_time = _first_judged_time(runner.model, since)
    limits = wells.max_subsidence if limits_subsidence else np.full(len(wells.names), np.nan)
    margins_at = {}
    extremes_at = {}
    runs_at: dict[float, RunSummary] = {}

    def least_margin(factor: float) -> float:
        label = f"factor {factor:.6g}"
        factor = float(f"{factor:.6g}")
        if factor not in margins_at:
            document = with_factors(runner.base, dict.fromkeys(keys, factor))
            run = runner.run({label: document}, f"Trying a {label}")[label]
            runs_at[factor] = run
            if any(problem.key for problem in run.problems):
                raise InputError(*run.problems)
            lowest = np.full(len(wells.names), -np.inf)
            greatest = -lowest
            if not run.error:
                lowest = run.heads[run.times >= first_time].min(axis=0)
                greatest = run.subsidence[run.times >= first_time].max(axis=0)
            extremes_at[factor] = lowest, greatest
            margins_at[factor] = np.fmin(lowest - wells.thresholds, limits - greatest)
        return max(float(np.nanmin(margins_at[factor])), -1e6)

    _search(least_margin)
    trials = {factor: np.nanmin(margins) for factor, margins in sorted(margins_at.items())}
    best = max((factor for factor, margin in trials.items() if margin >= 0), default=None)
    _check_failures(runner, runs_at, best)
    margins = margins_at[best or 0.0]
    runner.pass_on_warnings({f"factor {best or 0:.6g}": runs_at[best or 0.0]})
    limiting_well = wells.names[int(np.nanargmin(margins))]
    if best is None:
        runner.files.warn(f"'{limiting_well}' falls below its threshold even with no pumping.")
    elif best == _MAX_FACTOR:
        runner.files.warn(f"No well falls below its threshold at {best:g} times the pumping.")
    table = pd.DataFrame({"name": wells.names, "threshold": wells.thresholds})
    lowest, greatest = extremes_at[best or 0.0]
    table = table.assign(lowest=lowest, margin=margins)
    if limits_subsidence:
        table = table.assign(max_subsidence=limits, subsidence=greatest)
    tables = {
        "wells": table.dropna(subset="margin").sort_values("margin"),
        "trials": pd.DataFrame(trials.items(), columns=["factor", "margin"]),
    }
    return runner.publish(tables, {"factor": best, "limiting_well": limiting_well, "keys": keys})


def _check_failures(
    runner: StudyRunner, runs_at: dict[float, RunSummary], best: float | None
) -> None:
    """Raise a RunError if failed runs leave no answer, and warn if one sets the `best` factor."""
    if best is None:
        require_success(runs_at[0.0], "the run with a factor of 0")
        return
    pumped = {f"factor {factor:.6g}": run for factor, run in runs_at.items() if factor > 0}
    require_any_success(pumped, "run with a factor above 0")
    above = min((factor for factor in runs_at if factor > best), default=best)
    if runs_at[above].error:
        runner.files.warn(
            f"The factor is limited by a run that failed at {above:.6g}, and not by a threshold. "
            "The safe yield may be larger."
        )


def _search(margin: Callable[[float], float]) -> None:
    """Try factors: double them until the margin is negative, and then close in on its zero."""
    safe = 0.0
    factor = 1.0
    while margin(factor) >= 0 and factor < _MAX_FACTOR:
        safe = factor
        factor *= 2
    if margin(factor) < 0 <= margin(safe):
        brentq(margin, safe, factor, xtol=_PRECISION / 2, rtol=1e-9)


def _pumping_keys(model: Model) -> list[str]:
    """Return the keys that set the pumping of the root zone, the wells and the towns."""
    settings = model.files.settings
    keys = [] if settings.rootzone is None else ["rootzone.pumping_factor"]
    for entry in boundary_entries(settings):
        for name in ("pumping", "population"):
            if entry.is_well and getattr(entry, name, None) is not None:
                keys.append(f"boundary.{entry.name}.{name}")
    if not keys:
        raise InputError("the case has no wells, towns or root zone. Name the keys to multiply.")
    return keys


def _first_judged_time(model: Model, since: str | None) -> float:
    """Return the instant from which heads count. Those at the start are given, so they never do."""
    if not model.schedule:
        return -np.inf
    start, end = model.span
    try:
        first = start if since is None else float(instants(pd.Timestamp.fromisoformat(str(since))))
    except ValueError:
        raise InputError(f"'{since}' is not a date. Write it as 2020-01-31.") from None
    if first > end:
        raise InputError(f"{since} is after the end of the run. Choose an earlier date.")
    return max(first, start + 1e-3)
