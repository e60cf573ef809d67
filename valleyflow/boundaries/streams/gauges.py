"""Stream gauges, and the flows measured at them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from valleyflow.case.keys.section import AnyFile
from valleyflow.case.keys.series import RecordForm
from valleyflow.case.scope import CaseValues
from valleyflow.case.validate import validate
from valleyflow.case.values import Field, Sites
from valleyflow.case.values.columns import distinct_names, look_up
from valleyflow.case.values.dated_rows import DatedRows
from valleyflow.case.values.evidence import Meaning
from valleyflow.case.values.intervals import TableIntervals
from valleyflow.case.values.records import column_conversion
from valleyflow.case.values.series import Timeline
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.features import POINT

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
            records = _read_records(values, keys.flows, names, features.table.name)
    return Gauges(names, Sites.from_features(features).points, records)


def _read_records(
    values: CaseValues, given: AnyFile, names: list[str], gauges_file: str
) -> dict[int, Field]:
    """Return the measured flows of each gauge that has any, by its index among the `names`."""
    files = values.files
    form = validate(RecordForm, given if isinstance(given, dict) else {"file": str(given)})
    table = files.table(form)
    where = partial(table.place, column="name")
    gauge = look_up(table.labels("name"), names, where, f"in {gauges_file}")
    conversion = column_conversion(files.units(), table, "flow", FLOW)
    flows = table.numbers("flow")[:, None] * conversion.factor()
    dated = DatedRows.read(table, np.array(names, object)[gauge])
    meaning = Meaning(form, FLOW, conversion.total_per, fill=np.nan)
    intervals = TableIntervals(dated, flows, meaning, values.span)
    for warning in intervals.remarks(list(dated.series)):
        files.warn(warning)
    records: dict[int, Field] = {}
    for name, series in intervals.by_name.items():
        timeline = Timeline.from_intervals(table, [series], filled=False).extended_to(values.span)
        month_factor = np.ones(1)
        if conversion.per_month:
            timeline, month_factor = timeline.split_at_months()
        record = timeline.field(["flow"], flows, np.zeros(1, int), [None])
        records[names.index(name)] = replace(record, rows=record.rows * month_factor[:, None])
    return records
