"""Where a study's runs are done: here, in processes on this machine, or on a Dask cluster."""

import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path
from typing import Any, Protocol

from valleyflow.common.errors import InputError, RunError
from valleyflow.studies.member import Outcome, run_member
from valleyflow.studies.workplace import Workplace
from valleyflow.version import VERSION

Jobs = Mapping[str, tuple[Mapping[str, Any], bool]]
_THREADS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CRASHED = "Its worker died each time that it was run, perhaps for want of memory."
_WAIT = 60


class Pool(Protocol):
    def run(self, jobs: Jobs) -> Iterator[tuple[str, Outcome]]:
        """The outcome of each job, as it is done."""

    def close(self) -> None: ...


class OwnProcess:
    def __init__(self, workplace: Workplace) -> None:
        self.workplace = workplace

    def run(self, jobs: Jobs) -> Iterator[tuple[str, Outcome]]:
        return ((key, run_member(self.workplace, *job)) for key, job in jobs.items())

    def close(self) -> None:
        pass


class LocalProcesses:
    """Workers have one thread each: whole runs side by side use the cores better than one does."""

    def __init__(self, workplace: Workplace, workers: int) -> None:
        self.workplace, self.workers = workplace, workers
        self._executor = self._start()

    def run(self, jobs: Jobs) -> Iterator[tuple[str, Outcome]]:
        """A worker that dies takes the pool with it. The first jobs left are then tried alone."""
        waiting, suspects = dict(jobs), 0
        while waiting:
            batch = list(waiting)[: 1 if suspects else None]
            try:
                futures = {
                    self._executor.submit(run_member, self.workplace, *waiting[k]): k for k in batch
                }
                for future in as_completed(futures):
                    outcome = future.result()
                    del waiting[futures[future]]
                    yield futures[future], outcome
                suspects = max(suspects - 1, 0)
            except BrokenExecutor:
                self.close()
                self._executor = self._start()
                if suspects:
                    del waiting[batch[0]]
                    yield batch[0], Outcome({}, _CRASHED)
                suspects = 0 if suspects else self.workers

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)

    def _start(self) -> Any:
        import loky

        return loky.ProcessPoolExecutor(self.workers, env=dict.fromkeys(_THREADS, "1"))


class Cluster:
    """The files go to the scheduler once, in a task, so that a worker's death cannot lose them."""

    def __init__(self, workplace: Workplace, named: dict[str, Path], address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("a scheduler needs Dask. Run: pip install distributed") from None
        self._distributed = distributed
        try:
            self._client = distributed.Client(address, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}). Check it."
            ) from None
        try:
            self._check_workers(address)
            with warnings.catch_warnings(action="ignore"):  # That the task is large.
                self._workplace = self._client.submit(_same, workplace.packed(named), pure=False)
        except BaseException:
            self.close()
            raise

    def run(self, jobs: Jobs) -> Iterator[tuple[str, Outcome]]:
        submit, distributed = self._client.submit, self._distributed
        # Dask would look for its own tasks among the keys of a plain dictionary.
        futures = {
            submit(_run_boxed, self._workplace, _Box(job), pure=False): k for k, job in jobs.items()
        }
        for future in distributed.as_completed(list(futures), loop=self._client.loop):
            key = futures.pop(future)
            try:
                yield key, future.result()
            except distributed.KilledWorker:
                yield key, Outcome({}, _CRASHED)
            except (OSError, distributed.CancelledError) as error:
                raise RunError(
                    f"The cluster was lost ({error}). Run the study again to go on."
                ) from None

    def close(self) -> None:
        self._client.close()

    def _check_workers(self, address: str) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_WAIT)
        except TimeoutError:
            raise RunError(f"The scheduler at {address} has had no worker for {_WAIT} s.") from None
        try:
            versions = set(self._client.run(_version).values())
        except ImportError:
            versions = {"none"}
        if versions != {VERSION}:
            raise RunError(
                f"Every worker needs valleyflow {VERSION}, but they have {', '.join(versions)}."
            )


class _Box:
    def __init__(self, job: tuple[Mapping[str, Any], bool]) -> None:
        self.job = job


def _run_boxed(workplace: Workplace, box: _Box) -> Outcome:
    return run_member(workplace, *box.job)


def _same(workplace: Workplace) -> Workplace:
    return workplace


def _version() -> str:
    return VERSION
