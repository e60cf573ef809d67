"""Sharing the work of a compiled function among threads.

The work is a list of tasks, in phases. Each thread that calls the function takes the next task
until none is left. The caller starts at once and the helpers join when they can, so a core that is
busy with another program holds up one task at most. Numba's own threads would each be given a
fixed share to wait for, and take much longer to compile.

NUMBA_NUM_THREADS limits the number of threads. Results do not depend on it.
"""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import intrinsic

from valleyflow.common.arrays import Integers
from valleyflow.common.jit import compiled, inner

_TAKEN = 0
_DONE = 1
# So many tasks even out the threads' work, if the items are many and costly.
_MANY_TASKS = 256

if os.name == "nt":
    _give_way = ctypes.windll.kernel32.SwitchToThread  # type: ignore[attr-defined]
else:
    _give_way = ctypes.CDLL(None).sched_yield
binding.add_symbol("valleyflow_give_way", ctypes.cast(_give_way, ctypes.c_void_p).value)
_let_others_run = types.ExternalFunction("valleyflow_give_way", types.intc())


class Job(NamedTuple):
    """Tasks in progress. Task k does an `operation` on the items from `first` to before `last`.

    It may start once `after` tasks are done. `counts` has the numbers taken and done so far.
    """

    operation: Integers
    first: Integers
    last: Integers
    after: Integers
    counts: Integers


class Plan:
    """Tasks in `phases`, each of which is an operation and the bounds of some ranges of items.

    The ranges of one phase are worked on side by side, once all earlier phases are done.
    """

    def __init__(self, *phases: tuple[int, Sequence[int] | Integers]) -> None:
        tasks: list[tuple[int, int, int, int]] = []
        for operation, bounds in phases:
            after = len(tasks)
            tasks += [(operation, first, last, after) for first, last in pairwise(bounds)]
        self._columns = tuple(np.array(tasks, np.intp).reshape(-1, 4).T.copy())
        self._width = max((len(bounds) - 1 for _, bounds in phases), default=0)

    @classmethod
    def over(cls, items: int, parts: int = _MANY_TASKS) -> "Plan":
        """Return the plan for independent items, which are divided evenly into some parts."""
        return cls((0, even_bounds(0, items, parts)))

    def __len__(self) -> int:
        return len(self._columns[0])

    def run(self, function: Any, *arguments: Any) -> None:
        """Do all tasks by `function(job, *arguments)`, which gets them from `next_task`."""
        self.start(function, *arguments)()

    def start(self, function: Any, *arguments: Any) -> Callable[[], None]:
        """Set the helpers to work as in `run`. Return a function that joins in and finishes."""
        job = Job._make((*self._columns, np.zeros(2, np.intp)))
        work = [partial(function, job, *arguments)]
        for _ in range(min(self._width, numba.config.NUMBA_NUM_THREADS) - 1):
            _helpers().submit(_help_with, work)

        def finish() -> None:
            work[0]()
            work.clear()  # A helper that is still busy elsewhere must not keep the arrays alive.
            if job.counts[_DONE] < len(self):
                _finish(job)

        return finish


def even_bounds(first: int, last: int, parts: int) -> Integers:
    """Return the bounds that divide a range into equal parts, or into fewer if it is short."""
    return np.linspace(first, last, max(min(parts, last - first), 1) + 1).astype(np.intp)


def _help_with(work: list[partial[None]]) -> None:
    for call in work:
        call()


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS - 1, "valleyflow")


if hasattr(os, "register_at_fork"):  # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


@intrinsic
def _add_atomically(_: Any, counts: Any, index: Any, amount: Any) -> Any:
    """Add an amount to one of some counts that other threads use too, and return its old value."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(counts)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.intp(counts, types.intp, types.intp), generate


@inner
def _wait_for(counts: Integers, tasks: int) -> None:
    while _add_atomically(counts, _DONE, 0) < tasks:
        _let_others_run()


@compiled
def _finish(job: Job) -> None:
    _wait_for(job.counts, len(job.after))


@inner
def next_task(job: Job, finished: int) -> int:
    """Report a task as `finished`, unless it is -1. Return the next one to do, or -1 if none is."""
    if finished >= 0:
        _add_atomically(job.counts, _DONE, 1)
    task = _add_atomically(job.counts, _TAKEN, 1)
    if task >= len(job.after):
        return -1
    _wait_for(job.counts, job.after[task])
    return task
