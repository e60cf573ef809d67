"""Stream gauges, and the flows measured at them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from valleyflow.case.columns import distinct_names, look_up
from valleyflow.case.scope import Context
from valleyflow.case.values.fields import Field
from valleyflow.case.values.records import column_in
from valleyflow.case.values.series import Timeline
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.features import POINT
from valleyflow.readers.tables import Table

# A record counts in a period if it covers this share of it.
_COVERED = 0.9


@dataclass(frozen=True)
class Gauges:
    """`measured` has the record of each gauge that has one, by its number. Gaps are blank."""

    names: list[str]
    points: Floats
    measured: dict[int, Field]


def read_gauges(context: Context) -> Gauges | None:
    settings = context.settings.observations
    if settings is None or (settings.gauges is None and settings.flows is None):
        return None
    with under_key("observations.gauges"):
        features = context.files.features(settings.gauges).require(POINT)
        names = distinct_names(features.table, "name")
    if settings.flows is None:
        return Gauges(names, Sites.of(features).points, {})
    with under_key("observations.flows"):
        table = context.files.table(settings.flows)
        where = partial(table.place, column="name")
        gauge = look_up(table.labels("name"), names, where, f"in {features.table.name}")
        records = {n: _record(context, table.take(np.flatnonzero(gauge == n))) for n in set(gauge)}
    return Gauges(names, Sites.of(features).points, records)


def mean_measured(record: Field, start: float, end: float) -> float:
    """The mean in an interval, or NaN if too much of it is blank."""
    pieces = [(np.diff(edges), values[:, 0]) for edges, values in record.pieces(start, end)]
    lengths, values = (np.concatenate(of) for of in zip(*pieces, strict=True))
    covered = lengths @ ~np.isnan(values) >= _COVERED * lengths.sum() or np.isinf(start)
    return float(record.mean(start, end)[0]) if covered else np.nan


def _record(context: Context, table: Table) -> Field:
    flows = column_in(context.files.units(), table, "flow", FLOW)[:, None]
    timeline = Timeline.of(table, context.reader.span, filled=True)
    return timeline.field(["flow"], flows, np.zeros(1, int), [None])
