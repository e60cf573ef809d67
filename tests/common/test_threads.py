"""Plans of tasks: each is done once, and after those of the earlier phases."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from builders import node_heads

from valleyflow.common import threads
from valleyflow.common.threads import Plan, even_bounds, next_task


@numba.njit(nogil=True)
def add_mirror_image(job, values):
    """Phase p adds to row p + 1 the reverse of row p, which other tasks must have finished."""
    task = next_task(job, -1)
    while task >= 0:
        phase = job.operation[task]
        for i in range(job.first[task], job.last[task]):
            values[phase + 1, i] += values[phase, -1 - i] + 1
        task = next_task(job, task)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_task_is_done_once_and_after_the_earlier_phases(monkeypatch, count):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)
    items = 50_000
    plan = Plan(*((phase, even_bounds(0, items, 7)) for phase in range(40)))
    for _ in range(10):
        values = np.zeros((41, items), int)
        values[0] = np.arange(items)
        plan.run(add_mirror_image, values)
        assert np.array_equal(values[-1], np.arange(items) + 40)


def test_a_plan_can_be_started_and_finished_later(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    first, second = np.zeros((2, 2, 1000), int)
    finish = Plan.over(1000).start(add_mirror_image, first)
    Plan.over(1000).run(add_mirror_image, second)
    finish()
    assert first[1].tolist() == second[1].tolist() == [1] * 1000


def test_a_plan_may_have_no_items():
    values = np.zeros((2, 3), int)
    Plan.over(0).run(add_mirror_image, values)
    assert not values.any()


def test_heads_do_not_depend_on_the_number_of_threads(site, monkeypatch):
    site.settings["mesh"]["size"] = 5  # The mesh is large enough to be swept in parts.
    site.settings["solver"] = {"method": "multigrid"}
    site.add("rain", "flux", rate=0.002)
    site.add("seepage", "drain", elevation="top - 10 + x / 500", resistance=50)
    heads = []
    for count in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)
        heads.append(node_heads(site.run())[2])
    assert heads[0].size > 12_000
    assert np.array_equal(*heads)


def test_a_helper_that_is_busy_elsewhere_keeps_no_arrays_alive(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    values = np.zeros((2, 1000), int)
    Plan.over(1000).run(add_mirror_image, values.copy())  # The compiler may keep its arguments.
    with ThreadPoolExecutor(1) as helper:
        release = threading.Event()
        helper.submit(release.wait, 10)
        monkeypatch.setattr(threads, "_helpers", lambda: helper)
        Plan.over(1000).run(add_mirror_image, values)
        reference = weakref.ref(values)
        del values
        is_freed = reference() is None
        release.set()
    assert is_freed
