"""Stream gauges, and the flows measured at them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Field, Sites
from valleyflow.case.values.columns import distinct_names, look_up
from valleyflow.case.values.records import column_in_case_units
from valleyflow.case.values.series import Timeline
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.features import POINT
from valleyflow.readers.tables import Table

# A record counts in a period if it covers this share of it.
_COVERED = 0.9


@dataclass(frozen=True)
class Gauges:
    """`measured` has the record of each gauge that has one, by the gauge's index. Gaps are NaN."""

    names: list[str]
    points: Floats
    measured: dict[int, Field]

    def mean_measured(self, gauge: int, start: float, end: float) -> float:
        """Return a gauge's mean flow between two instants, or NaN if too much of it is missing."""
        if (record := self.measured.get(gauge)) is None:
            return np.nan
        pieces = [(np.diff(edges), flows[:, 0]) for edges, flows in record.pieces(start, end)]
        lengths, flows = map(np.concatenate, zip(*pieces, strict=True))
        covered = lengths @ ~np.isnan(flows) >= _COVERED * lengths.sum() or np.isinf(start)
        return float(record.mean(start, end)[0]) if covered else np.nan


def read_gauges(values: CaseValues) -> Gauges | None:
    """Read observations.gauges and observations.flows, if the case has them."""
    keys = values.files.settings.observations
    if keys is None or (keys.gauges is None and keys.flows is None):
        return None
    with under_key("observations.gauges"):
        features = values.files.features(keys.gauges).require(POINT)
        names = distinct_names(features.table, "name")
    records = {}
    if keys.flows is not None:
        with under_key("observations.flows"):
            table = values.files.table(keys.flows)
            where = partial(table.place, column="name")
            gauge = look_up(table.labels("name"), names, where, f"in {features.table.name}")
            for index in set(gauge):
                records[index] = _record(values, table.take(np.flatnonzero(gauge == index)))
    return Gauges(names, Sites.from_features(features).points, records)


def _record(values: CaseValues, table: Table) -> Field:
    flows = column_in_case_units(values.files.units(), table, "flow", FLOW)[:, None]
    timeline = Timeline.from_table(table, values.span, filled=True)
    return timeline.field(["flow"], flows, np.zeros(1, int), [None])
