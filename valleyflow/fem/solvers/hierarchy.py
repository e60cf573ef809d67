"""All the levels of the multigrid solver, laid end to end in the arrays that its kernels take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.threads import even_bounds
from valleyflow.fem.flow_matrix import FlowMatrix, sum_at_ends
from valleyflow.fem.solvers.coarsening import LevelGraph
from valleyflow.fem.solvers.kernels import Links, SparseRows

# Most nodes take their values from at most so many of the next level.
_USUAL_ENTRIES = 3


class Level(NamedTuple):
    """The rows of one level, as the bounds of ranges that threads can take one each.

    The `parts` share no edge, and the `seam` has the nodes that separate them. `even` divides all
    the rows evenly.
    """

    parts: Integers
    seam: Integers
    even: Integers


@dataclass(frozen=True)
class Hierarchy:
    """The `links` of all `levels` in single precision, with the sums of each cell's `lateral` ones.

    `restriction` and `prolongation` take values to each row from the next finer and the next
    coarser level. `order` lists the mesh's nodes in the order of the finest level's rows.
    If any layers vary, `galerkin` holds for each level the matrix that gives its conductances from
    those of the level before, or for the finest level from those in the mesh's order.
    """

    levels: list[Level]
    links: Links
    lateral: np.ndarray
    restriction: SparseRows
    prolongation: SparseRows
    order: Integers
    galerkin: list[sparse.csr_array]


class _Ordered(NamedTuple):
    """A level by itself: its nodes and its edges in the order of the sweep, and its own links."""

    order: Integers
    bounds: Integers
    edges: Integers
    links: Links


def build_hierarchy(matrix: FlowMatrix, width: int) -> Hierarchy:
    """Coarsen a matrix until no edge is left. Rows are padded with zeros to a `width`."""
    graph = LevelGraph(matrix.shape[0], matrix.edges, matrix.greatest_horizontal)
    varies = len(matrix.varying_layers) > 0
    vertical = matrix.vertical
    ordered = [_in_sweep_order(graph, vertical)]
    finest = ordered[0]
    galerkin = [sparse.eye_array(len(graph.edges), format="csr")[finest.edges]] if varies else []
    prolongations = []
    while len(graph.edges):
        coarse_graph, prolongation = graph.coarsened()
        vertical = prolongation.T @ vertical
        fine = ordered[-1]
        coarse = _in_sweep_order(coarse_graph, vertical)
        if varies:
            to_coarse = graph.galerkin_map(coarse_graph, prolongation)
            galerkin.append(to_coarse[coarse.edges][:, fine.edges])
        prolongations.append(prolongation[fine.order][:, coarse.order])
        ordered.append(coarse)
        graph = coarse_graph
    lateral = padded([_lateral(level.links) for level in ordered], width)
    links = _end_to_end([level.links for level in ordered], width)
    transfers = _transfers(prolongations, len(lateral), len(finest.order))
    levels = list(_levels(ordered))
    return Hierarchy(levels, links, lateral, *transfers, finest.order, galerkin)


def padded(parts: list[Floats], width: int) -> np.ndarray:
    """Return the rows of some arrays as one, in single precision and padded with zeros."""
    rows = np.zeros((sum(map(len, parts)), width), np.float32)
    np.concatenate(parts, out=rows[:, : parts[0].shape[1]], casting="same_kind")
    return rows


def _in_sweep_order(graph: LevelGraph, vertical: Floats) -> _Ordered:
    order, bounds = graph.sweep_order()
    one, other = np.argsort(order)[graph.edges].T
    later = np.maximum(one, other)
    edges = np.argsort(later, kind="stable")
    start = _starts(later, graph.nodes)
    neighbour = np.minimum(one, other)[edges].astype(np.uint32)
    links = Links(start, neighbour, graph.conductance.take(edges, 0), vertical.take(order, 0))
    return _Ordered(order.astype(np.uint32), bounds, edges, links)


def exact_links(matrix: FlowMatrix) -> Links:
    """Return the matrix's own conductances, in the order of the mesh's nodes. They may be none."""
    later, earlier = matrix.edges[: None if matrix.horizontal.any() else 0].T
    start = _starts(later, matrix.shape[0])
    return Links(start, earlier.astype(np.uint32), matrix.horizontal, matrix.vertical)


def _starts(later: Integers, nodes: int) -> Integers:
    return np.append(0, np.bincount(later, minlength=nodes).cumsum()).astype(np.uint32)


def _levels(ordered: list[_Ordered]) -> Iterator[Level]:
    first = 0
    for level in ordered:
        last = first + len(level.order)
        parts = first + level.bounds
        yield Level(parts, np.array([parts[-1], last]), even_bounds(first, last, len(parts) - 1))
        first = last


def _end_to_end(levels: list[Links], width: int) -> Links:
    first_nodes = np.cumsum([0, *(len(level.vertical) for level in levels[:-1])])
    counts = np.concatenate([[0], *(np.diff(level.start) for level in levels)])
    neighbours = [level.neighbour + first for level, first in zip(levels, first_nodes, strict=True)]
    return Links(
        counts.cumsum().astype(np.uint32),
        np.concatenate(neighbours).astype(np.uint32),
        padded([level.horizontal for level in levels], width),
        padded([level.vertical for level in levels], width),
    )


def _lateral(links: Links) -> Floats:
    nodes = len(links.vertical)
    edges = np.column_stack([np.repeat(np.arange(nodes), np.diff(links.start)), links.neighbour])
    return sum_at_ends(edges, nodes, links.horizontal)


def _transfers(
    prolongations: list[sparse.csr_array], rows: int, finest_rows: int
) -> tuple[SparseRows, SparseRows]:
    """Return the restriction and the prolongation, as square matrices over all the rows."""
    blocks = sparse.block_diag([sparse.csr_array((0, finest_rows)), *prolongations], "csr")
    blocks.resize(rows, rows)
    return _sparse_rows(blocks.T), _padded_rows(_sparse_rows(blocks))


def _sparse_rows(matrix: sparse.sparray) -> SparseRows:
    rows = matrix.tocsr().sorted_indices()
    return SparseRows(
        rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(np.float32)
    )


def _padded_rows(rows: SparseRows) -> SparseRows:
    """Fill up short rows with zeros, since a processor loses time where their lengths vary."""
    counts = np.diff(rows.start).astype(np.intp)
    padding = np.where(counts > 0, np.maximum(_USUAL_ENTRIES - counts, 0), 0)
    at = np.repeat(rows.start[1:].astype(np.intp), padding)
    start = rows.start + np.append(0, padding.cumsum()).astype(np.uint32)
    return SparseRows(
        start, np.insert(rows.column, at, rows.column[at - 1]), np.insert(rows.weight, at, 0)
    )
