"""The largest factor on pumping at which every well stays above its threshold."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from valleyflow.boundaries.registry import boundary_entries
from valleyflow.common.calendar import instants
from valleyflow.common.errors import InputError, Problem
from valleyflow.postproc.store.study import Study
from valleyflow.simulation.model import Model
from valleyflow.studies.runner import Runner
from valleyflow.studies.scenarios import multiplied

_LARGEST, _PRECISION = 64.0, 1e-3


def safe_yield(runner: Runner, keys: Sequence[str], since: str | None) -> Study:
    """Heads are taken to fall as pumping rises, and a run that fails counts as unsafe."""
    model, wells = runner.model, runner.outputs.wells
    if wells is None or np.isnan(wells.thresholds).all():
        message = "has no thresholds. Add a column `threshold`, with the lowest head allowed."
        raise InputError(Problem(message, "observations.wells"))
    keys, first = list(keys) or pumping_keys(model), _first(model, since)
    trials, outcomes = {}, {}

    def margin(factor: float) -> float:
        factor, label = float(f"{factor:.6g}"), f"factor {factor:.6g}"
        if factor not in trials:
            document = multiplied(runner.base, dict.fromkeys(keys, factor))
            outcomes[factor] = runner.run({label: document}, f"Trying a {label}")
            outcome = outcomes[factor][label]
            if outcome.error and "case.toml" in outcome.error:
                raise InputError(outcome.error)
            judged = np.full((1, len(wells.names)), -np.inf)
            if not outcome.error:
                judged = outcome.heads[outcome.times >= first]
            trials[factor] = judged.min(axis=0) - wells.thresholds
        return max(float(np.nanmin(trials[factor])), -1e6)

    low, high = 0.0, 1.0
    while margin(high) >= 0 and high < _LARGEST:
        low, high = high, 2 * high
    if margin(high) < 0 <= margin(low):
        brentq(margin, low, high, xtol=_PRECISION / 2, rtol=1e-9)
    least = {factor: np.nanmin(margins) for factor, margins in sorted(trials.items())}
    best = max((factor for factor, of in least.items() if of >= 0), default=None)
    margins = trials[best or 0.0]
    runner.pass_on_warnings(outcomes[best or 0.0])
    limiting = wells.names[int(np.nanargmin(margins))]
    if best is None:
        model.files.warn(f"'{limiting}' falls below its threshold even with no pumping.")
    elif best == _LARGEST:
        model.files.warn(f"No well falls below its threshold at {_LARGEST:g} times the pumping.")
    columns = {
        "name": wells.names,
        "threshold": wells.thresholds,
        "lowest": wells.thresholds + margins,
    }
    tables = {
        "wells": pd.DataFrame(columns | {"margin": margins}).dropna().sort_values("margin"),
        "trials": pd.DataFrame(least.items(), columns=["factor", "margin"]),
    }
    findings = {"factor": best, "limiting_well": limiting, "keys": keys}
    return runner.publish(tables, findings, lambda *_: None)


def pumping_keys(model: Model) -> list[str]:
    settings = model.files.settings
    keys = ["rootzone.pumping_factor"] * (settings.rootzone is not None)
    for entry in boundary_entries(settings):
        if entry.is_well:
            names = [n for n in ("pumping", "population") if getattr(entry, n, None) is not None]
            keys += [f"boundary.{entry.name}.{name}" for name in names]
    if not keys:
        raise InputError("the case has no wells, towns or root zone. Name the keys to multiply.")
    return keys


def _first(model: Model, since: str | None) -> float:
    """The heads at the start are given, so they are not judged."""
    if not model.schedule:
        return -np.inf
    try:
        first = (
            model.span[0]
            if since is None
            else float(instants(pd.Timestamp.fromisoformat(str(since))))
        )
    except ValueError:
        raise InputError(f"'{since}' is not a date. Write it as 2020-01-31.") from None
    if first > model.span[1]:
        raise InputError(f"{since} is after the end of the run. Choose an earlier date.")
    return max(first, model.span[0] + 1e-3)
