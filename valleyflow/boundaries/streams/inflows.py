"""The flows that enter the streams at the heads of their lines. They need no mesh."""

import numpy as np
from scipy import sparse

from valleyflow.boundaries.streams import drainage
from valleyflow.boundaries.streams.stream import Stream
from valleyflow.case.files import CaseFiles
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Field, Rule, Sites, apply_matrix
from valleyflow.common.errors import under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.features import LINE, Features


def read_inflow(values: CaseValues, entry: Stream, features: Features) -> Field:
    """Return the inflow at the head of each line. A line with a blank key has none."""
    given = entry.inflow
    inflow = values.read(given, f"boundary.{entry.name}.inflow", Rule(FLOW, at_least=0))
    heads = drainage.start_of(drainage.single_lines(features.geometry)[0])
    sites = Sites.from_features(features, heads)
    key = given.get("key") if isinstance(given, dict) else None
    if not key or not features.table.has(key):
        return inflow.at(sites)
    named = features.table.labels(key) != ""
    fed = np.flatnonzero(named | ~named.any())
    to_all_lines = sparse.eye_array(len(sites), format="csc")[:, fed].tocsr()
    return apply_matrix(to_all_lines, inflow.at(sites.take(fed)))


def line_labels(files: CaseFiles) -> list[str]:
    """Return the names and the keys of the lines of all the streams of a case."""
    labels: list[str] = []
    for entry in files.settings.boundary:
        if isinstance(entry, Stream):
            with under_key(f"boundary.{entry.name}.geometry"):
                features = files.features(entry.geometry)
                labels += list(features.names)
                labels += (
                    list(features.table.labels(entry.downstream.key)) if entry.downstream else []
                )
    return labels


def total_inflows(values: CaseValues) -> list[Field]:
    """Return the sum of the inflows to the lines of each stream of a case."""
    totals = []
    for entry in values.files.settings.boundary:
        if isinstance(entry, Stream):
            with under_key(f"boundary.{entry.name}.geometry"):
                features = values.files.features(entry.geometry).require(LINE)
            summing = sparse.csr_array(np.ones((1, len(features))))
            totals.append(apply_matrix(summing, read_inflow(values, entry, features)))
    return totals
