"""The numbers of a case's parameters as one vector, for fitting and for random draws."""

import numpy as np
import pandas as pd

from valleyflow.case.parameters import FittedParameter
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, Problem


class ParameterSpace:
    """The numbers of all parameters that are not fixed. Every attribute has an entry for each.

    `names` has their names, `group` the name of each one's [[parameter]], and `points` x and y of
    its zone or pilot point (or NaN). Where `log` is true, the following hold base-10 logarithms:

    - `start` is the starting value, and `current` the value in this case.
    - `low` and `high` are the bounds, which may be infinite.
    - `prior` is the standard deviation about `start`, or infinite if there is no prior.
    - `scale` is the size of a typical change: the least of the prior, a quarter of the range, and
      half a decade (or, without `log` and bounds, the size of the starting value).
    """

    def __init__(self, parameters: list[FittedParameter]) -> None:
        free = [parameter for parameter in parameters if not parameter.entry.fixed]
        if not free:
            message = "missing. Add a [[parameter]] that is not fixed."
            raise InputError(Problem(message, "parameter"))
        require_distinct_names(parameters)
        table = pd.concat(map(_table_of_numbers, free))
        self.names = list(table["name"])
        self.group = table["group"].to_numpy()
        self.points = table[["x", "y"]].to_numpy()
        self.log = table["log"].to_numpy()
        self.prior = table["prior"].to_numpy()
        self.start = self.to_vector(table["start"].to_numpy())
        self.current = self.to_vector(table["current"].to_numpy())
        self.low = self.to_vector(table["low"].to_numpy())
        self.high = self.to_vector(table["high"].to_numpy())
        outside = (self.current < self.low - 1e-9) | (self.current > self.high + 1e-9)
        problems = []
        for row in table[outside].itertuples():
            message = f"{row.name} is {row.current:g}, outside its bounds. Widen them."
            problems.append(Problem(message, f"parameter.{row.group}"))
        if problems:
            raise InputError(*problems)
        width = self.high - self.low
        size = np.where(self.start == 0, 1, np.abs(self.start))
        typical = np.select([self.log, np.isfinite(width)], [0.5, np.inf], size)
        self.scale = np.minimum.reduce([self.prior, width / 4, typical])

    def to_vector(self, values: Floats) -> Floats:
        """Return the vector for values in the case's units, by taking logarithms where `log`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.log, np.log10(values), values)

    def to_values(self, vector: Floats) -> Floats:
        """Return the values of a vector in the case's units, by undoing the logarithms."""
        with np.errstate(over="ignore"):
            return np.where(self.log, 10.0 ** np.where(self.log, vector, 0), vector)

    def named_values(self, vector: Floats) -> dict[str, float]:
        """Return the values of a vector by name, in the case's units.

        They are rounded, so that the same study on another machine asks for the same runs.
        """
        pairs = zip(self.names, self.to_values(vector), strict=True)
        return {name: float(f"{value:.10g}") for name, value in pairs}


def require_distinct_names(parameters: list[FittedParameter]) -> None:
    """Raise an InputError if names differ only in case, since they would be given one number."""
    first_names: dict[str, str] = {}
    for name in (parameter.entry.name for parameter in parameters):
        first = first_names.setdefault(name.lower(), name)
        if first != name:
            message = f"a study cannot tell this name from '{first}'. Choose a new one."
            raise InputError(Problem(message, f"parameter.{name}"))


def _table_of_numbers(parameter: FittedParameter) -> pd.DataFrame:
    """Return a row for each number of one parameter, in the case's units."""
    entry = parameter.entry
    low, high = parameter.bounds
    x, y = (np.nan, np.nan) if parameter.names == [entry.name] else parameter.points.T
    table = pd.DataFrame({"name": parameter.names, "group": entry.name, "x": x, "y": y})
    table = table.assign(start=parameter.start, current=parameter.numbers, low=low, high=high)
    return table.assign(log=entry.log, prior=entry.prior or np.inf)
