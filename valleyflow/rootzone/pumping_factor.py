"""What rootzone.pumping_factor does to the budgets of the land, in a run and in `demand` alike.

    applied = surface_water + pumping - excess_pumping

The crops get what they need whatever the factor. Below 1, the water that is not pumped is counted
as surface water. Above 1, what is pumped beyond the need is `excess_pumping`, which leaves.
"""

from itertools import pairwise

import numpy as np

from valleyflow.case.values import Field
from valleyflow.common.arrays import Floats
from valleyflow.rootzone.balance.years import SolvedYear

FACTOR_TERMS = ("surface_water", "pumping", "excess_pumping")


def changes_per_need(factor: Floats) -> Floats:
    """Return the change in the FACTOR_TERMS for each unit of need, shaped (places, terms)."""
    return np.column_stack([np.maximum(1 - factor, 0), factor - 1, np.maximum(factor - 1, 0)])


def factor_changes(
    year: SolvedYear, factor: Field, start: float, end: float
) -> tuple[Floats, Floats]:
    """Return the changes in the part of an interval that lies in a year, as depths in mm.

    There are two arrays, shaped (parcels, FACTOR_TERMS) and (land units, FACTOR_TERMS).
    """
    land = year.forcing.land
    on_parcels = np.zeros((len(land.parcel_area), len(FACTOR_TERMS)))
    on_units = np.zeros((len(land.area), len(FACTOR_TERMS)))
    for edges, factors in factor.pieces(*np.clip([start, end], *year.forcing.span)):
        for span, values in zip(pairwise(edges), factors, strict=False):
            if (values == 1).all():
                continue
            need = (year.pumping @ year.forcing.weights(*span))[:, None]
            changes = changes_per_need(values)
            on_parcels += land.cover @ need * changes
            on_units += land.cover.T @ (land.parcel_area[:, None] * changes) * need
    return on_parcels, on_units / np.where(land.area > 0, land.area, 1)[:, None]


def add_changes(table: Floats, terms: tuple[str, ...], changes: Floats) -> None:
    """Add changes in the FACTOR_TERMS, in place, to a table that has a column for each term."""
    table[:, [terms.index(term) for term in FACTOR_TERMS]] += changes
