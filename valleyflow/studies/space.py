"""A case's parameters as one vector, in which those with `log` are their logarithms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from valleyflow.case.parameters import FittedParameter
from valleyflow.common.arrays import Booleans, Floats
from valleyflow.common.errors import InputError, Problem


@dataclass(frozen=True)
class Space:
    """`prior` is the standard deviation about `start`, or infinite. `scale` is a fair change."""

    names: list[str]
    group: np.ndarray
    log: Booleans
    start: Floats
    present: Floats
    low: Floats
    high: Floats
    prior: Floats
    scale: Floats
    points: Floats

    @classmethod
    def of(cls, fitted_parameters: list[FittedParameter]) -> "Space":
        if not (
            free := [adjustable for adjustable in fitted_parameters if not adjustable.entry.fixed]
        ):
            message = "missing. Add a [[parameter]] that is not fixed."
            raise InputError(Problem(message, "parameter"))
        table = pd.concat(map(_rows, free))
        log = table["log"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            start, present, low, high = (
                np.where(log, np.log10(table[key]), table[key])
                for key in ("start", "present", "low", "high")
            )
        if (outside := table[(present < low - 1e-9) | (present > high + 1e-9)]).size:
            say = "{0.name} is {0.present:g}, outside its bounds. Widen them.".format
            raise InputError(
                *(Problem(say(r), f"parameter.{r.group}") for r in outside.itertuples())
            )
        prior = table["prior"].to_numpy()
        typical = np.where(
            log, 0.5, np.where(np.isfinite(high - low), np.inf, np.abs(start) + (start == 0))
        )
        scale = np.minimum.reduce([prior, (high - low) / 4, typical])
        names, points = list(table["name"]), table[["x", "y"]].to_numpy()
        return cls(
            names, table["group"].to_numpy(), log, start, present, low, high, prior, scale, points
        )

    def natural(self, vector: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.log, 10.0 ** np.where(self.log, vector, 0), vector)

    def numbers(self, vector: Floats) -> dict[str, float]:
        """Rounded, so that the same study on another machine asks for the same runs."""
        return {
            n: float(f"{v:.10g}") for n, v in zip(self.names, self.natural(vector), strict=True)
        }


def _rows(adjustable: FittedParameter) -> pd.DataFrame:
    entry, (low, high) = adjustable.entry, adjustable.bounds
    x, y = adjustable.points.T if adjustable.names != [entry.name] else (np.nan, np.nan)
    columns = {"name": adjustable.names, "start": adjustable.start, "present": adjustable.numbers}
    about = {"group": entry.name, "log": entry.log, "prior": entry.prior or np.inf}
    return pd.DataFrame(columns | about | {"low": low, "high": high, "x": x, "y": y})
