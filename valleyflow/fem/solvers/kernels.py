"""The inner loops of the multigrid solver. One operation handles all the layers of a node.

Each edge is stored once, with its later node. A pass reads the earlier neighbours of a node and
hands its result back to them, so it does the work of two.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from valleyflow.common.jit import compiled, inner, parallel
from valleyflow.fem.solvers.lanes import (
    carry_down,
    carry_up,
    from_above,
    from_below,
    larger_size,
    load,
    spread,
    store,
)

Array = np.ndarray
Lanes = tuple[int, ...]
ZERO, TINY, ONE = np.float32(0), np.float32(1e-30), np.float32(1)


class Links(NamedTuple):
    """Conductances. The node at place i in a sweep has the edges start[i]:start[i + 1].

    The parts between `bounds` share no edge, so threads can take one each. The rest come last.
    """

    bounds: Array
    start: Array
    neighbour: Array
    horizontal: Array
    vertical: Array


class Columns(NamedTuple):
    """The factors of each node's tridiagonal block, and the vectors of A x = b with residual r."""

    ratio: Array
    inverse: Array
    b: Array
    x: Array
    r: Array


class Rows(NamedTuple):
    """A sparse matrix that acts alike on every layer."""

    start: Array
    column: Array
    weight: Array


@parallel
def factor(
    lanes: Lanes, lateral: Array, vertical: Array, diagonal: Array, columns: Columns
) -> None:
    """Factor every column, with sums of positive terms only, so that single precision serves."""
    ratio, inverse = columns.ratio, columns.inverse
    for i in prange(len(lateral)):
        down = load(vertical, i, lanes)
        own = load(lateral, i, lanes) + load(diagonal, i, lanes) + spread(TINY, lanes)
        excess = own
        for _ in range(len(lanes) - 1):  # Each round makes one more layer right.
            excess = own + from_above(excess * (down / (excess + down)))
        store(inverse, i, spread(ONE, lanes) / (excess + down))
        store(ratio, i, down / (excess + down))


@njit(inline="always")
def _relax(links: Links, columns: Columns, lanes: Lanes, i: int, right: Any, edges: range) -> Any:
    """Solve one column, and hand the result on to its earlier neighbours' entries in r."""
    for e in edges:
        right += load(links.horizontal, e, lanes) * load(columns.x, links.neighbour[e], lanes)
    ratio, inverse = load(columns.ratio, i, lanes), load(columns.inverse, i, lanes)
    value = carry_up(ratio, inverse * carry_down(from_above(ratio), right))
    store(columns.x, i, value)
    for e in edges:
        j = links.neighbour[e]
        store(columns.r, j, load(columns.r, j, lanes) + load(links.horizontal, e, lanes) * value)
    return value


@inner
def _forward(links: Links, columns: Columns, lanes: Lanes, first: int, last: int) -> None:
    for i in range(first, last):
        edges = range(links.start[i], links.start[i + 1])
        _relax(links, columns, lanes, i, load(columns.b, i, lanes), edges)
        store(columns.r, i, spread(ZERO, lanes))


@inner
def _backward(links: Links, columns: Columns, lanes: Lanes, first: int, last: int) -> Any:
    product = spread(ZERO, lanes)
    for i in range(last - 1, first - 1, -1):
        # Edges go backward too, or the processor would not fetch them ahead.
        edges = range(np.intp(links.start[i + 1]) - 1, np.intp(links.start[i]) - 1, -1)
        b = load(columns.b, i, lanes)
        product += b * _relax(links, columns, lanes, i, b + load(columns.r, i, lanes), edges)
    return product


@parallel
def sweep_forward(links: Links, columns: Columns, lanes: Lanes) -> None:
    """One Gauss-Seidel sweep from x = 0 that solves each column exactly. r is its residual."""
    bounds = links.bounds
    for part in prange(len(bounds) - 1):
        _forward(links, columns, lanes, bounds[part], bounds[part + 1])
    _forward(links, columns, lanes, bounds[-1], len(columns.x))


@parallel
def sweep_backward(links: Links, columns: Columns, lanes: Lanes, sums: Array) -> None:
    """One sweep the other way, for which r must be zero. `sums` adds up to b . x."""
    bounds, parts = links.bounds, len(links.bounds) - 1
    store(sums, parts, _backward(links, columns, lanes, bounds[-1], len(columns.x)))
    for part in prange(parts):
        store(sums, part, _backward(links, columns, lanes, bounds[part], bounds[part + 1]))


@parallel
def restrict(rows: Rows, lanes: Lanes, fine: Array, coarse: Array) -> None:
    start, column, weight = rows
    for i in prange(len(coarse)):
        total = spread(ZERO, lanes)
        for e in range(start[i], start[i + 1]):
            total = total + spread(weight[e], lanes) * load(fine, column[e], lanes)
        store(coarse, i, total)


@parallel
def prolong(rows: Rows, lanes: Lanes, coarse: Array, x: Array, r: Array) -> None:
    """Add the coarse correction to x, and clear r for the backward sweep."""
    start, column, weight = rows
    for i in prange(len(x)):
        total = load(x, i, lanes)
        for e in range(start[i], start[i + 1]):
            total = total + spread(weight[e], lanes) * load(coarse, column[e], lanes)
        store(x, i, total)
        store(r, i, spread(ZERO, lanes))


@njit(inline="always")
def _exchange(links: Links, lanes: Lanes, i: int, here: Any, head: Array, net: Array) -> Any:
    """The flow out of a node, to its earlier neighbours and between its layers, and its work.

    What the neighbours gain is added to their entries in `net`.
    """
    down = load(links.vertical, i, lanes) * (here - from_below(here))
    total, work = down - from_above(down), down * (here - from_below(here))
    for e in range(links.start[i], links.start[i + 1]):
        j = links.neighbour[e]
        drop = here - load(head, j, lanes)
        flow = load(links.horizontal, e, lanes) * drop
        store(net, j, load(net, j, lanes) + flow)
        total, work = total + flow, work + flow * drop
    return total, work


@inner
def _balance(links: Links, lanes: Lanes, arrays: Any, rate: float, first: int, last: int) -> None:
    nodes, storage, head, start, source, net = arrays
    for i in range(first, last):
        node = nodes[i]
        here = load(head, node, lanes)
        capacity = spread(rate, lanes) * load(storage, node, lanes)
        inflow = load(source, node, lanes) + capacity * (load(start, node, lanes) - here)
        store(net, node, inflow - _exchange(links, lanes, i, here, head, net)[0])


@parallel
def balance(links: Links, lanes: Lanes, arrays: Any, rate: float) -> None:
    """net = source + rate storage (start - head) - K head, with the rows in the mesh's order."""
    bounds = links.bounds
    for part in prange(len(bounds) - 1):
        _balance(links, lanes, arrays, rate, bounds[part], bounds[part + 1])
    _balance(links, lanes, arrays, rate, bounds[-1], len(links.vertical))


@inner
def _turn(links: Links, lanes: Lanes, vectors: Any, keep: float, first: int, last: int) -> Any:
    diagonal, z, p, q = vectors
    nothing = product = spread(ZERO, lanes)
    for i in range(first, last):
        here = load(z, i, lanes) + spread(np.float32(keep), lanes) * load(p, i, lanes)
        store(p, i, here)
        outflow, work = _exchange(links, lanes, i, here, p, q)
        tied = load(diagonal, i, lanes) * here
        store(q, i, nothing - outflow - tied)
        product += work + tied * here
    return product


@parallel
def turn(links: Links, lanes: Lanes, vectors: Any, keep: float, sums: Array) -> None:
    """With vectors (diagonal, z, p, q): p = z + keep p, q = -A p, and `sums` adds up to p . A p."""
    bounds, parts = links.bounds, len(links.bounds) - 1
    for part in prange(parts):
        store(sums, part, _turn(links, lanes, vectors, keep, bounds[part], bounds[part + 1]))
    store(sums, parts, _turn(links, lanes, vectors, keep, bounds[-1], len(links.vertical)))


@parallel
def advance(
    lanes: Lanes, length: float, p: Array, q: Array, x: Array, b: Array, sums: Array
) -> None:
    """x += length p and b += length q. `sums` receives the largest |p|."""
    for part in prange(len(sums)):
        largest, step = spread(ZERO, lanes), spread(np.float32(length), lanes)
        for i in range(part * len(p) // len(sums), (part + 1) * len(p) // len(sums)):
            store(x, i, load(x, i, lanes) + step * load(p, i, lanes))
            store(b, i, load(b, i, lanes) + step * load(q, i, lanes))
            largest = larger_size(largest, load(p, i, lanes))
        store(sums, part, largest)


@parallel
def copy_rows(source: Array, rows: Array, target: Array) -> None:
    """target[i] = source[rows[i]], across precisions and for the layers that both have."""
    for i in prange(len(rows)):
        for k in range(min(source.shape[1], target.shape[1])):
            target[i, k] = source[rows[i], k]


@compiled
def replace(links: Links, lateral: Array, layers: Array, conductance: Array) -> None:
    """Give some layers new horizontal conductances, and their sums at the nodes."""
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
