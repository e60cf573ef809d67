"""The compiled inner loops of the multigrid solver.

Arrays have a row for each node or edge and a column for each layer, and one operation handles a
whole row: see `lanes`. A "column" of the model is the cells of one node. A is the matrix of the
linear system, and K its part that comes from the conductances between cells.

Each edge is stored once, with the later of its two nodes. A pass reads the earlier neighbours of a
node and hands its result back to them, so it does the work of two.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from valleyflow.common.jit import compiled, inner, parallel
from valleyflow.fem.solvers.lanes import (
    broadcast,
    carry_down,
    carry_up,
    from_above,
    from_below,
    load,
    max_abs,
    store,
)

Array = np.ndarray
Width = tuple[int, ...]  # Its length is the number of lanes.
ZERO = np.float32(0)
TINY = np.float32(1e-30)
ONE = np.float32(1)


class Links(NamedTuple):
    """The conductances of one level, with the nodes in the order in which they are swept.

    Node i has the edges start[i]:start[i + 1]. Each leads to an earlier `neighbour` and has
    `horizontal` conductances. `vertical` joins each cell to the one below it.

    The ranges of nodes between `bounds` share no edge, so threads can take one each. The nodes
    after the last bound separate those ranges.
    """

    bounds: Array
    start: Array
    neighbour: Array
    horizontal: Array
    vertical: Array


class Columns(NamedTuple):
    """The factors of each node's tridiagonal block, and the vectors of A x = b with residual r.

    `inverse` is 1 / pivot, and `ratio` is the conductance to the cell below over the pivot.
    """

    ratio: Array
    inverse: Array
    b: Array
    x: Array
    r: Array


class SparseRows(NamedTuple):
    """A matrix in compressed sparse row form, which acts alike on every layer."""

    start: Array
    column: Array
    weight: Array


@parallel
def factor(
    lanes: Width, lateral: Array, vertical: Array, diagonal: Array, columns: Columns
) -> None:
    """Factorise the tridiagonal block of every column, into `columns.ratio` and `.inverse`.

    `lateral` is the sum of each cell's horizontal conductances, and `diagonal` its storage and
    boundary terms. Only positive terms are summed, so single precision is enough.
    """
    ratio = columns.ratio
    inverse = columns.inverse
    for i in prange(len(lateral)):
        down = load(vertical, i, lanes)
        own = load(lateral, i, lanes) + load(diagonal, i, lanes) + broadcast(TINY, lanes)
        excess = own
        for _ in range(len(lanes) - 1):  # Each round makes one more layer right.
            excess = own + from_above(excess * (down / (excess + down)))
        store(inverse, i, broadcast(ONE, lanes) / (excess + down))
        store(ratio, i, down / (excess + down))


@njit(inline="always")
def _relax(links: Links, columns: Columns, lanes: Width, i: int, right: Any, edges: range) -> Any:
    """Solve column i for the right-hand side `right`, and add its effect to earlier nodes' r."""
    for e in edges:
        right += load(links.horizontal, e, lanes) * load(columns.x, links.neighbour[e], lanes)
    ratio = load(columns.ratio, i, lanes)
    inverse = load(columns.inverse, i, lanes)
    value = carry_up(ratio, inverse * carry_down(from_above(ratio), right))
    store(columns.x, i, value)
    for e in edges:
        j = links.neighbour[e]
        store(columns.r, j, load(columns.r, j, lanes) + load(links.horizontal, e, lanes) * value)
    return value


@inner
def _forward(links: Links, columns: Columns, lanes: Width, first: int, last: int) -> None:
    for i in range(first, last):
        edges = range(links.start[i], links.start[i + 1])
        _relax(links, columns, lanes, i, load(columns.b, i, lanes), edges)
        store(columns.r, i, broadcast(ZERO, lanes))


@inner
def _backward(links: Links, columns: Columns, lanes: Width, first: int, last: int) -> Any:
    product = broadcast(ZERO, lanes)
    for i in range(last - 1, first - 1, -1):
        # Edges go backward too, or the processor would not fetch them ahead.
        edges = range(np.intp(links.start[i + 1]) - 1, np.intp(links.start[i]) - 1, -1)
        b = load(columns.b, i, lanes)
        product += b * _relax(links, columns, lanes, i, b + load(columns.r, i, lanes), edges)
    return product


@parallel
def sweep_forward(links: Links, columns: Columns, lanes: Width) -> None:
    """Do one Gauss-Seidel sweep that solves each column exactly, as if from x = 0.

    This leaves the residual in r.
    """
    bounds = links.bounds
    for part in prange(len(bounds) - 1):
        _forward(links, columns, lanes, bounds[part], bounds[part + 1])
    _forward(links, columns, lanes, bounds[-1], len(columns.x))


@parallel
def sweep_backward(links: Links, columns: Columns, lanes: Width, sums: Array) -> None:
    """Do one sweep in the reverse order, for which r must be zero. `sums` then adds up to b . x."""
    bounds = links.bounds
    parts = len(bounds) - 1
    store(sums, parts, _backward(links, columns, lanes, bounds[-1], len(columns.x)))
    for part in prange(parts):
        store(sums, part, _backward(links, columns, lanes, bounds[part], bounds[part + 1]))


@parallel
def restrict(rows: SparseRows, lanes: Width, fine: Array, coarse: Array) -> None:
    """Set `coarse` to the product of the restriction matrix `rows` and `fine`."""
    start, column, weight = rows
    for i in prange(len(coarse)):
        total = broadcast(ZERO, lanes)
        for e in range(start[i], start[i + 1]):
            total = total + broadcast(weight[e], lanes) * load(fine, column[e], lanes)
        store(coarse, i, total)


@parallel
def prolong(rows: SparseRows, lanes: Width, coarse: Array, x: Array, r: Array) -> None:
    """Interpolate the coarse correction and add it to x, and clear r for the backward sweep."""
    start, column, weight = rows
    for i in prange(len(x)):
        total = load(x, i, lanes)
        for e in range(start[i], start[i + 1]):
            total = total + broadcast(weight[e], lanes) * load(coarse, column[e], lanes)
        store(x, i, total)
        store(r, i, broadcast(ZERO, lanes))


@njit(inline="always")
def _outflow(links: Links, lanes: Width, i: int, here: Any, head: Array, net: Array) -> Any:
    """Return the flow out of node i's cells to earlier nodes and other layers, and its work.

    `here` holds the node's heads. The work is the sum of flow times drop in head. What the
    neighbours gain is added to their entries in `net`.
    """
    down = load(links.vertical, i, lanes) * (here - from_below(here))
    total = down - from_above(down)
    work = down * (here - from_below(here))
    for e in range(links.start[i], links.start[i + 1]):
        j = links.neighbour[e]
        drop = here - load(head, j, lanes)
        flow = load(links.horizontal, e, lanes) * drop
        store(net, j, load(net, j, lanes) + flow)
        total = total + flow
        work = work + flow * drop
    return total, work


@inner
def _balance(links: Links, lanes: Width, arrays: Any, rate: float, first: int, last: int) -> None:
    nodes, storage, head, start, source, net = arrays
    for i in range(first, last):
        node = nodes[i]
        here = load(head, node, lanes)
        capacity = broadcast(rate, lanes) * load(storage, node, lanes)
        inflow = load(source, node, lanes) + capacity * (load(start, node, lanes) - here)
        store(net, node, inflow - _outflow(links, lanes, i, here, head, net)[0])


@parallel
def balance(links: Links, lanes: Width, arrays: Any, rate: float) -> None:
    """Set net = source + rate storage (start - head) - K head.

    `arrays` is (nodes, storage, head, start, source, net), where `nodes` is the order of the sweep.
    The other arrays and `links.neighbour` use the mesh's own numbering.
    """
    bounds = links.bounds
    for part in prange(len(bounds) - 1):
        _balance(links, lanes, arrays, rate, bounds[part], bounds[part + 1])
    _balance(links, lanes, arrays, rate, bounds[-1], len(links.vertical))


@inner
def _direction(links: Links, lanes: Width, vectors: Any, beta: float, first: int, last: int) -> Any:
    diagonal, z, p, q = vectors
    nothing = product = broadcast(ZERO, lanes)
    for i in range(first, last):
        here = load(z, i, lanes) + broadcast(np.float32(beta), lanes) * load(p, i, lanes)
        store(p, i, here)
        outflow, work = _outflow(links, lanes, i, here, p, q)
        tied = load(diagonal, i, lanes) * here
        store(q, i, nothing - outflow - tied)
        product += work + tied * here
    return product


@parallel
def next_direction(links: Links, lanes: Width, vectors: Any, beta: float, sums: Array) -> None:
    """Set the next search direction of conjugate gradients: p = z + beta p, and q = -A p.

    `vectors` is (diagonal, z, p, q). `sums` then adds up to p . A p.
    """
    bounds = links.bounds
    parts = len(bounds) - 1
    for part in prange(parts):
        store(sums, part, _direction(links, lanes, vectors, beta, bounds[part], bounds[part + 1]))
    store(sums, parts, _direction(links, lanes, vectors, beta, bounds[-1], len(links.vertical)))


@parallel
def advance(
    lanes: Width, length: float, p: Array, q: Array, x: Array, b: Array, sums: Array
) -> None:
    """Step along p: x += length p and b += length q. The maximum of `sums` is then that of |p|."""
    for part in prange(len(sums)):
        largest = broadcast(ZERO, lanes)
        step = broadcast(np.float32(length), lanes)
        for i in range(part * len(p) // len(sums), (part + 1) * len(p) // len(sums)):
            store(x, i, load(x, i, lanes) + step * load(p, i, lanes))
            store(b, i, load(b, i, lanes) + step * load(q, i, lanes))
            largest = max_abs(largest, load(p, i, lanes))
        store(sums, part, largest)


@parallel
def copy_rows(source: Array, rows: Array, target: Array) -> None:
    """Set target[i] = source[rows[i]], across precisions and for the layers that both have."""
    for i in prange(len(rows)):
        for k in range(min(source.shape[1], target.shape[1])):
            target[i, k] = source[rows[i], k]


@compiled
def set_conductances(links: Links, lateral: Array, layers: Array, conductance: Array) -> None:
    """Give some layers new horizontal conductances, and put their sums by node in `lateral`."""
    sums = np.zeros((len(lateral), len(layers)))
    for i in range(len(lateral)):
        for e in range(links.start[i], links.start[i + 1]):
            for k, layer in enumerate(layers):
                links.horizontal[e, layer] = conductance[e, k]
                sums[i, k] += conductance[e, k]
                sums[links.neighbour[e], k] += conductance[e, k]
    for i in range(len(lateral)):
        for k, layer in enumerate(layers):
            lateral[i, layer] = max(sums[i, k], 0.0)
