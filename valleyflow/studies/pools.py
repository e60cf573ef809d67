"""Where a study's runs are done: in this process, in others on this machine, or on a cluster."""

import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path
from typing import Any, Protocol

from valleyflow.common.errors import InputError, RunError
from valleyflow.studies.run_summary import RunSummary
from valleyflow.studies.worker import Job, WorkerFiles, run_job
from valleyflow.version import VERSION

_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CRASHED = "Its worker died each time that it was run, perhaps for want of memory."
_WAIT_SECONDS = 60


class Pool(Protocol):
    """A set of workers that do the runs of one study."""

    def run(self, jobs: Mapping[str, Job]) -> Iterator[tuple[str, RunSummary]]:
        """Yield the key and the summary of each job, as soon as it is done."""

    def close(self) -> None:
        """Release the workers."""


class SerialPool:
    """Does the runs one after another, in this process."""

    def __init__(self, files: WorkerFiles) -> None:
        self.files = files

    def run(self, jobs: Mapping[str, Job]) -> Iterator[tuple[str, RunSummary]]:
        """Yield the key and the summary of each job, in order."""
        return ((key, run_job(self.files, job)) for key, job in jobs.items())

    def close(self) -> None:
        """Do nothing, since there are no workers to release."""


class ProcessPool:
    """Does the runs in worker processes on this machine.

    Each has one thread, since whole runs side by side use the cores better than one run does.
    """

    def __init__(self, files: WorkerFiles, workers: int) -> None:
        self.files = files
        self.workers = workers
        self._executor = self._start()

    def run(self, jobs: Mapping[str, Job]) -> Iterator[tuple[str, RunSummary]]:
        """Yield the key and the summary of each job, as soon as it is done.

        A worker that dies takes the whole pool with it, and any job under way may be the cause.
        So the pool is started again, and those jobs are tried alone. One that kills it then fails.
        """
        waiting = dict(jobs)
        suspects = 0
        while waiting:
            batch = list(waiting)[:1] if suspects else list(waiting)
            try:
                submit = self._executor.submit
                key_of = {submit(run_job, self.files, jobs[key]): key for key in batch}
                for future in as_completed(key_of):
                    summary = future.result()
                    del waiting[key_of[future]]
                    yield key_of[future], summary
                suspects = max(suspects - 1, 0)
            except BrokenExecutor:
                self.close()
                self._executor = self._start()
                if suspects:
                    del waiting[batch[0]]
                    yield batch[0], RunSummary({}, _CRASHED)
                suspects = 0 if suspects else self.workers

    def close(self) -> None:
        """Stop the workers, even in the middle of a run."""
        self._executor.shutdown(kill_workers=True)

    def _start(self) -> Any:
        import loky

        return loky.ProcessPoolExecutor(self.workers, env=dict.fromkeys(_THREAD_LIMITS, "1"))


class DaskPool:
    """Does the runs on the workers of the Dask scheduler at `address`.

    The files go to the scheduler once, in a task, so that a worker's death cannot lose them.
    """

    def __init__(self, files: WorkerFiles, inputs: dict[str, Path], address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("a scheduler needs Dask. Run: pip install distributed") from None
        try:
            self._client = distributed.Client(address, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            message = f"no Dask scheduler answers at {address} ({error}). Check it."
            raise InputError(message) from None
        try:
            self._check_workers(address)
            with warnings.catch_warnings(action="ignore"):  # Dask warns that the task is large.
                self._files = self._client.submit(_identity, files.packed(inputs), pure=False)
        except BaseException:
            self.close()
            raise

    def run(self, jobs: Mapping[str, Job]) -> Iterator[tuple[str, RunSummary]]:
        """Yield the key and the summary of each job. Dask retries a job whose worker dies."""
        import distributed

        submit = self._client.submit
        key_of = {submit(run_job, self._files, job, pure=False): key for key, job in jobs.items()}
        for future in distributed.as_completed(list(key_of), loop=self._client.loop):
            key = key_of.pop(future)
            try:
                yield key, future.result()
            except distributed.KilledWorker:
                yield key, RunSummary({}, _CRASHED)
            except (OSError, distributed.CancelledError) as error:
                message = f"The cluster was lost ({error}). Run the study again to go on."
                raise RunError(message) from None

    def close(self) -> None:
        """Disconnect from the scheduler, and leave the cluster running."""
        self._client.close()

    def _check_workers(self, address: str) -> None:
        """Raise a RunError unless there is a worker, and all have this version of valleyflow."""
        try:
            self._client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except TimeoutError:
            message = f"The scheduler at {address} has had no worker for {_WAIT_SECONDS} s."
            raise RunError(message) from None
        try:
            versions = set(self._client.run(_version).values())
        except ImportError:
            versions = {"none"}
        if versions != {VERSION}:
            found = ", ".join(versions)
            raise RunError(f"Every worker needs valleyflow {VERSION}, but they have {found}.")


def _identity(files: WorkerFiles) -> WorkerFiles:
    return files


def _version() -> str:
    return VERSION
