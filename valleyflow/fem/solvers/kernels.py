"""The compiled inner loops of the multigrid solver.

Arrays have a row for each node or edge and a column for each layer, and one operation handles a
whole row: see `lanes`. The rows of all levels lie in one array, the finest first. A "column" of the
model is the cells of one node. A is the matrix of the linear system, and K its part that comes from
the conductances between cells.

Each edge is stored once, with the later of its two nodes. A pass reads the earlier neighbours of a
node and hands its result back to them, so it does the work of two.

A function that takes a `job` is run by a Plan, whose tasks are ranges of nodes. It leaves each
task's part of a dot product or a maximum in that task's row of `sums`.
"""

from typing import Any, NamedTuple

import numpy as np

from valleyflow.common.jit import inlined, loop
from valleyflow.common.threads import Job, next_task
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
# The operations of a V-cycle, and those that set up its matrices.
FORWARD, RESTRICT, PROLONG, BACKWARD, STORAGE, FACTOR = range(6)


class Links(NamedTuple):
    """The conductances, with the nodes in the order in which they are swept.

    Node i has the edges start[i]:start[i + 1]. Each leads to an earlier `neighbour` and has
    `horizontal` conductances. `vertical` joins each cell to the one below it.
    """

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


class Diagonal(NamedTuple):
    """Each cell's `storage`, the sum of its `lateral` conductances, and its `ties`.

    The ties are the terms of its storage and its boundaries in A.
    """

    storage: Array
    lateral: Array
    ties: Array


class SparseRows(NamedTuple):
    """A matrix in compressed sparse row form, which acts alike on every layer."""

    start: Array
    column: Array
    weight: Array


@inlined
def _row_times(rows: SparseRows, lanes: Width, i: int, vector: Array) -> Any:
    total = broadcast(ZERO, lanes)
    for e in range(rows.start[i], rows.start[i + 1]):
        total = total + broadcast(rows.weight[e], lanes) * load(vector, rows.column[e], lanes)
    return total


@loop
def set_up(
    job: Job,
    lanes: Width,
    vertical: Array,
    diagonal: Diagonal,
    columns: Columns,
    restriction: SparseRows,
    rate: float,
) -> None:
    """Set ties to `rate` times STORAGE, RESTRICT them, or FACTOR the columns' tridiagonal blocks.

    Only positive terms are summed in the factors, so single precision is enough.
    """
    storage, lateral, ties = diagonal
    task = next_task(job, -1)
    while task >= 0:
        operation = job.operation[task]
        for i in range(job.first[task], job.last[task]):
            if operation == STORAGE:
                store(ties, i, broadcast(np.float32(rate), lanes) * load(storage, i, lanes))
            elif operation == RESTRICT:
                store(ties, i, _row_times(restriction, lanes, i, ties))
            else:
                down = load(vertical, i, lanes)
                own = load(lateral, i, lanes) + load(ties, i, lanes) + broadcast(TINY, lanes)
                excess = own
                for _ in range(len(lanes) - 1):  # Each round makes one more layer right.
                    excess = own + from_above(excess * (down / (excess + down)))
                store(columns.inverse, i, broadcast(ONE, lanes) / (excess + down))
                store(columns.ratio, i, down / (excess + down))
        task = next_task(job, task)


@inlined
def _relax(
    links: Links, columns: Columns, lanes: Width, i: int, right: Any, first: int, last: int, by: int
) -> Any:
    """Solve column i for the right-hand side `right`, and add its effect to earlier nodes' r."""
    for e in range(first, last, by):
        right += load(links.horizontal, e, lanes) * load(columns.x, links.neighbour[e], lanes)
    ratio = load(columns.ratio, i, lanes)
    inverse = load(columns.inverse, i, lanes)
    value = carry_up(ratio, inverse * carry_down(from_above(ratio), right))
    store(columns.x, i, value)
    for e in range(first, last, by):
        j = links.neighbour[e]
        store(columns.r, j, load(columns.r, j, lanes) + load(links.horizontal, e, lanes) * value)
    return value


@loop
def cycle(
    job: Job,
    lanes: Width,
    links: Links,
    columns: Columns,
    restriction: SparseRows,
    prolongation: SparseRows,
    sums: Array,
) -> None:
    """Do the operations of a V-cycle for A x = b.

    FORWARD is a Gauss-Seidel sweep that solves each column exactly, as if from x = 0, and leaves
    the residual in r. RESTRICT makes that the b of the next level. PROLONG adds that level's x to
    this one's, and clears r for the sweep BACKWARD, whose sums are of b . x.
    """
    _, _, b, x, r = columns
    start = links.start
    task = next_task(job, -1)
    while task >= 0:
        operation = job.operation[task]
        first = job.first[task]
        last = job.last[task]
        nothing = product = broadcast(ZERO, lanes)
        if operation == FORWARD:
            for i in range(first, last):
                edges = np.intp(start[i]), np.intp(start[i + 1]), np.intp(1)
                _relax(links, columns, lanes, i, load(b, i, lanes), *edges)
                store(r, i, nothing)
        elif operation == RESTRICT:
            for i in range(first, last):
                store(b, i, _row_times(restriction, lanes, i, r))
        elif operation == PROLONG:
            for i in range(first, last):
                store(x, i, load(x, i, lanes) + _row_times(prolongation, lanes, i, x))
                store(r, i, nothing)
        else:
            for i in range(last - 1, first - 1, -1):
                given = load(b, i, lanes)
                right = given + load(r, i, lanes)
                # Edges go backward too, or the processor would not fetch them ahead.
                edges = np.intp(start[i + 1]) - 1, np.intp(start[i]) - 1, np.intp(-1)
                product += given * _relax(links, columns, lanes, i, right, *edges)
        store(sums, task, product)
        task = next_task(job, task)


@inlined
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


@loop
def balance(job: Job, lanes: Width, links: Links, arrays: Any, rate: float) -> None:
    """Add to net: source + rate storage (start - head) - K head.

    `arrays` is (nodes, storage, head, start, source, net), where `nodes` is the order of the sweep.
    The other arrays and the `links` use the mesh's own numbering.
    """
    nodes, storage, head, start, source, net = arrays
    task = next_task(job, -1)
    while task >= 0:
        for i in range(job.first[task], job.last[task]):
            node = nodes[i]
            here = load(head, node, lanes)
            capacity = broadcast(rate, lanes) * load(storage, node, lanes)
            inflow = load(source, node, lanes) + capacity * (load(start, node, lanes) - here)
            inflow -= _outflow(links, lanes, node, here, head, net)[0]
            store(net, node, load(net, node, lanes) + inflow)
        task = next_task(job, task)


@loop
def next_direction(
    job: Job, lanes: Width, links: Links, vectors: Any, beta: float, sums: Array
) -> None:
    """Set the next search direction of conjugate gradients: p = z + beta p, and q = -A p.

    `vectors` is (ties, z, p, q). The sums are of p . A p.
    """
    ties, z, p, q = vectors
    task = next_task(job, -1)
    while task >= 0:
        nothing = product = broadcast(ZERO, lanes)
        for i in range(job.first[task], job.last[task]):
            here = load(z, i, lanes) + broadcast(np.float32(beta), lanes) * load(p, i, lanes)
            store(p, i, here)
            outflow, work = _outflow(links, lanes, i, here, p, q)
            tied = load(ties, i, lanes) * here
            store(q, i, nothing - outflow - tied)
            product += work + tied * here
        store(sums, task, product)
        task = next_task(job, task)


@loop
def advance(job: Job, lanes: Width, vectors: Any, length: float, sums: Array) -> None:
    """Step along p: x += length p and b += length q. The sums are the maxima of |p|.

    `vectors` is (p, q, x, b).
    """
    p, q, x, b = vectors
    step = broadcast(np.float32(length), lanes)
    task = next_task(job, -1)
    while task >= 0:
        largest = broadcast(ZERO, lanes)
        for i in range(job.first[task], job.last[task]):
            store(x, i, load(x, i, lanes) + step * load(p, i, lanes))
            store(b, i, load(b, i, lanes) + step * load(q, i, lanes))
            largest = max_abs(largest, load(p, i, lanes))
        store(sums, task, largest)
        task = next_task(job, task)


@loop
def copy_rows(job: Job, layers: Width, source: Array, rows: Array, target: Array) -> None:
    """Set target[i] = source[rows[i]] for some layers, across precisions."""
    task = next_task(job, -1)
    while task >= 0:
        for i in range(job.first[task], job.last[task]):
            for k in range(len(layers)):
                target[i, k] = source[rows[i], k]
        task = next_task(job, task)


@loop
def set_conductances(
    links: Links, lateral: Array, first: int, last: int, layers: Width, conductance: Array
) -> None:
    """Give some layers of one level new horizontal conductances, and put their sums in `lateral`.

    The level has the rows from `first` to before `last`, and `conductance` a row for each edge.
    """
    for i in range(np.uint32(first), np.uint32(last)):
        for layer in layers:
            lateral[i, layer] = ZERO
        for e in range(links.start[i], links.start[i + 1]):
            for k, layer in enumerate(layers):
                value = np.float32(conductance[e - links.start[first], k])
                links.horizontal[e, layer] = value
                lateral[links.neighbour[e], layer] += value
                lateral[i, layer] += value
    for i in range(first, last):
        for layer in layers:
            lateral[i, layer] = max(lateral[i, layer], ZERO)
