"""The inner loops of the multigrid solver. One operation handles all the layers of a node.

Each edge is stored once, with its later node. A pass reads the earlier neighbours of a node and
hands its result back to them, so it does the work of two.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from valleyflow.fem.lanes import (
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
ZERO = np.float32(0)
serial = njit(cache=True, error_model="numpy")
parallel = njit(cache=True, error_model="numpy", parallel=True, nogil=True)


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
def factor(lateral: Array, vertical: Array, diagonal: Array, ratio: Array, inverse: Array) -> None:
    """Factor every column, with sums of positive terms only, so that single precision serves."""
    for i in prange(len(lateral)):
        carried = ZERO
        for k in range(lateral.shape[1]):
            excess = lateral[i, k] + diagonal[i, k] + carried
            inverse[i, k] = np.float32(1) / max(excess + vertical[i, k], np.float32(1e-30))
            ratio[i, k] = vertical[i, k] * inverse[i, k]
            carried = ratio[i, k] * excess


@serial
def _sweep(links: Links, columns: Columns, lanes: Lanes, first: int, last: int, step: int) -> Any:
    _, start, neighbour, horizontal, _ = links
    ratio, inverse, b, x, r = columns
    product = spread(ZERO, lanes)
    for i in range(first, last, step):
        right = load(b, i, lanes)
        if step < 0:
            right += load(r, i, lanes)
        for e in range(start[i], start[i + 1]):
            right += load(horizontal, e, lanes) * load(x, neighbour[e], lanes)
        down = load(ratio, i, lanes)
        value = carry_up(down, load(inverse, i, lanes) * carry_down(from_above(down), right))
        store(x, i, value)
        store(r, i, spread(ZERO, lanes))
        product += value * load(b, i, lanes)
        for e in range(start[i], start[i + 1]):
            store(
                r, neighbour[e], load(r, neighbour[e], lanes) + load(horizontal, e, lanes) * value
            )
    return product


@parallel
def sweep(links: Links, columns: Columns, lanes: Lanes, step: int, sums: Array) -> None:
    """One Gauss-Seidel sweep that solves each column exactly. `sums` adds up to b . x.

    Forward (step 1) it starts from x = 0 and leaves the residual in r. Backward r must be zero.
    """
    bounds, parts, count = links.bounds, len(links.bounds) - 1, len(columns.x)
    if step < 0:
        store(sums, parts, _sweep(links, columns, lanes, count - 1, bounds[-1] - 1, step))
    for part in prange(parts):
        first, last = bounds[part], bounds[part + 1]
        if step < 0:
            first, last = last - 1, first - 1
        store(sums, part, _sweep(links, columns, lanes, first, last, step))
    if step > 0:
        store(sums, parts, _sweep(links, columns, lanes, bounds[-1], count, step))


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
def _outflow(links: Links, lanes: Lanes, i: int, here: Any, head: Array, out: Array) -> Any:
    """The flow from a node to its earlier neighbours and between its layers. Debits theirs too."""
    down = load(links.vertical, i, lanes) * (here - from_below(here))
    total = down - from_above(down)
    for e in range(links.start[i], links.start[i + 1]):
        j = links.neighbour[e]
        flow = load(links.horizontal, e, lanes) * (here - load(head, j, lanes))
        store(out, j, load(out, j, lanes) - flow)
        total += flow
    return total


@serial
def _outflows(
    links: Links, lanes: Lanes, node: Array, head: Array, out: Array, first: int, last: int
) -> None:
    for i in range(first, last):
        store(out, node[i], _outflow(links, lanes, i, load(head, node[i], lanes), head, out))


@parallel
def outflow(links: Links, lanes: Lanes, node: Array, head: Array, out: Array) -> None:
    """The net flow out of each cell. `node` and the neighbours are rows of `head` and `out`."""
    bounds = links.bounds
    for part in prange(len(bounds) - 1):
        _outflows(links, lanes, node, head, out, bounds[part], bounds[part + 1])
    _outflows(links, lanes, node, head, out, bounds[-1], len(node))


@serial
def _turn(links: Links, lanes: Lanes, vectors: Any, keep: float, first: int, last: int) -> None:
    diagonal, z, p, q = vectors
    for i in range(first, last):
        here = load(z, i, lanes) + spread(np.float32(keep), lanes) * load(p, i, lanes)
        store(p, i, here)
        store(q, i, _outflow(links, lanes, i, here, p, q) + load(diagonal, i, lanes) * here)


@parallel
def turn(links: Links, lanes: Lanes, vectors: Any, keep: float, sums: Array) -> None:
    """With vectors (diagonal, z, p, q): p = z + keep p, q = A p, and `sums` adds up to p . q."""
    bounds, p, q = links.bounds, vectors[2], vectors[3]
    for part in prange(len(bounds) - 1):
        _turn(links, lanes, vectors, keep, bounds[part], bounds[part + 1])
    _turn(links, lanes, vectors, keep, bounds[-1], len(p))
    for part in prange(len(sums)):
        product = spread(ZERO, lanes)
        for i in range(part * len(p) // len(sums), (part + 1) * len(p) // len(sums)):
            product = product + load(p, i, lanes) * load(q, i, lanes)
        store(sums, part, product)


@parallel
def advance(
    lanes: Lanes, length: float, p: Array, q: Array, x: Array, b: Array, sums: Array
) -> None:
    """x += length p and b -= length q. `sums` receives the largest |p|."""
    for part in prange(len(sums)):
        largest, step = spread(ZERO, lanes), spread(np.float32(length), lanes)
        for i in range(part * len(p) // len(sums), (part + 1) * len(p) // len(sums)):
            store(x, i, load(x, i, lanes) + step * load(p, i, lanes))
            store(b, i, load(b, i, lanes) - step * load(q, i, lanes))
            largest = larger_size(largest, load(p, i, lanes))
        store(sums, part, largest)


@parallel
def copy_rows(source: Array, rows: Array, target: Array) -> None:
    """target[i] = source[rows[i]], across precisions and for the layers that both have."""
    for i in prange(len(rows)):
        for k in range(min(source.shape[1], target.shape[1])):
            target[i, k] = source[rows[i], k]
