"""Fixed heads that meet at a node, which can have only one head."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from valleyflow.aquifer.layers import Layers
from valleyflow.boundaries.base import BoundaryType, Fields
from valleyflow.case.values import Field, apply_matrix, derive, product
from valleyflow.common.arrays import Floats, Integers
from valleyflow.mesh.placement import Placement

# Heads that differ by less than this many metres are not reported.
_NOTICEABLE = 0.01


def mean_where_features_meet(
    layers: Layers, entry: BoundaryType, placement: Placement, fields: Fields
) -> Fields:
    """Return a fixed head's fields, in which features that hold the same node take their mean."""
    _, node, count = np.unique(placement.node, return_inverse=True, return_counts=True)
    if count.max() == 1 or fields["head"].width == 1:
        return fields
    by_node = sparse.csr_array((np.ones(len(node)), (node, np.arange(len(node)))))
    together = sparse.csr_array(by_node.T @ by_node)
    total = apply_matrix(together, product(fields["head"], fields["acting"]))
    holding = apply_matrix(together, fields["acting"])
    mean = derive(lambda total, holding: total / np.maximum(holding, 1), total, holding)
    gap = _greatest(layers, product(derive(np.subtract, fields["head"], mean), fields["acting"]))
    if gap.max() > _NOTICEABLE / 2 / layers.files.units().metres:
        where = placement.sites.describe(int(np.argmax(gap)))
        layers.files.warn(
            f"boundary.{entry.name}: features with different heads hold the same node, as at "
            f"{where}. It takes their mean. To let one prevail, list it as an earlier boundary."
        )
    return fields | {"head": mean}


def report_shared_nodes(layers: Layers, held: Sequence[tuple[str, Integers, Fields]]) -> None:
    """Warn where the order of fixed heads decides a head. Each has a name, cells and fields."""
    for (name, cells, fields), (other, other_cells, other_fields) in combinations(held, 2):
        shared, own, theirs = np.intersect1d(cells, other_cells, return_indices=True)
        if name == other or not len(shared):
            continue
        first = _held_heads(fields, own, len(cells))
        second = _held_heads(other_fields, theirs, len(other_cells))
        gap = _greatest(layers, derive(np.subtract, first, second))
        if gap.max() > _NOTICEABLE / layers.files.units().metres:
            where = layers.basin.nodes().describe(int(shared[np.argmax(gap)]) // len(layers))
            layers.files.warn(
                f"boundary.{name} and boundary.{other} fix different heads at the same node, as at "
                f"{where}. Their order decides: '{name}' is first, and holds it."
            )


def _held_heads(fields: Fields, sites: Integers, count: int) -> Field:
    """Return the heads at some of the sites, with NaN while they are not held."""
    chosen = sparse.eye_array(count, format="csr")[sites]
    head, acting = (apply_matrix(chosen, fields[key]) for key in ("head", "acting"))
    return derive(lambda head, acting: np.where(acting > 0, head, np.nan), head, acting)


def _greatest(layers: Layers, field: Field) -> Floats:
    """Return each place's greatest magnitude during the run."""
    pieces = field.pieces(*layers.values.span)
    return np.max([np.abs(np.nan_to_num(values)).max(axis=0) for _, values in pieces], axis=0)
