"""Checkpoints: the heads after each step, from which an interrupted run goes on.

A resumed run goes through the saved steps again, but takes their heads instead of solving for
them. So every result, down to the particles, comes out as if the run had never stopped.
"""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from valleyflow.case.cache import fingerprint
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import InputError, quoted_list
from valleyflow.postproc.store.folder import PRIVATE_FOLDER, read_report, write_report
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import SavedStep

_INPUTS = "inputs.json"
# For each step: its start, its end, its iterations and a checksum, and then the heads.
_STEPS = "steps.bin"
_HEADER = 4
_VERSION = "the version of valleyflow"


def checkpoint_folder(out: Path) -> Path:
    """Return the folder that holds the checkpoints of a run into `out`."""
    return out / PRIVATE_FOLDER / "checkpoint"


class Checkpoints:
    """The saved steps of one run. `upcoming` is the next step that is already solved, if any.

    `report` is the run's run.json so far. With `resume`, its inputs must be the saved ones.
    """

    def __init__(self, folder: Path, model: Model, report: dict[str, Any], resume: bool) -> None:
        self.folder = folder
        self.resumed = 0
        inputs = {f"[{key}]": fingerprint(part) for key, part in report["case"].items()}
        inputs |= report["inputs"] | {_VERSION: report["versions"]["valleyflow"]}
        if earlier := read_report(folder, _INPUTS) if resume else {}:
            _require_same_inputs(earlier, inputs)
        else:
            if resume:
                model.files.warn(
                    "There was no checkpoint to resume, so the run started from its beginning."
                )
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            model.meshed.write(folder)
            (folder / _STEPS).touch()
            write_report(folder / _INPUTS, inputs)
        self._cells = model.initial_head.size
        self._file = (folder / _STEPS).open("r+b", buffering=0)
        self._writer = ThreadPoolExecutor(1)
        self._writing = self._writer.submit(lambda: None)
        self.upcoming = self._read()
        steps = len(model.schedule.all_step_edges()) if model.schedule else 0
        self._is_writing = bool(steps) and model.files.settings.checkpoints
        needed = 8 * self._cells * steps
        if self._is_writing and needed > shutil.disk_usage(folder).free / 3:
            model.files.warn("The disk has too little room for checkpoints, so none are kept.")
            self._is_writing = False

    def advance(self) -> None:
        """Go on to the next saved step, since the run has taken the `upcoming` one."""
        self.upcoming = self._read()
        self.resumed += 1

    def add(self, step: SavedStep) -> None:
        """Save a step that has just been solved. It is written while the next one is solved."""
        if not self._is_writing:
            return
        self._writing.result()
        self._writing = self._writer.submit(self._write, step)

    def _write(self, step: SavedStep) -> None:
        header = np.array([*step.span, step.iterations, 0.0])
        header.view(np.uint64)[-1] = _checksum(header) ^ _checksum(step.head)
        for array in (header, step.head):
            unwritten = array.data.cast("B")
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]

    def close(self) -> None:
        """Close the file, and keep it."""
        self._writer.shutdown()
        self._file.close()

    def discard(self) -> None:
        """Remove the checkpoints, once the run's results are in place."""
        self.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self) -> SavedStep | None:
        """A step that was still being written when the run stopped is cut off."""
        position = self._file.tell()
        record = np.fromfile(self._file, float, _HEADER + self._cells)
        if len(record) == _HEADER + self._cells and record[0] < record[1] and not _checksum(record):
            start, end, iterations, _ = record[:_HEADER]
            return SavedStep((start, end), int(iterations), record[_HEADER:])
        self._file.seek(position, os.SEEK_SET)
        self._file.truncate()
        return None


def _require_same_inputs(earlier: dict[str, Any], inputs: dict[str, Any]) -> None:
    if earlier.get(_VERSION) != inputs[_VERSION]:
        raise InputError(
            f"the run cannot be resumed, for its checkpoint is from valleyflow "
            f"{earlier.get(_VERSION)}, and this is {inputs[_VERSION]}. Finish it with that "
            "version, or run without --resume."
        )
    if changed := [key for key in inputs | earlier if inputs.get(key) != earlier.get(key)]:
        raise InputError(
            f"the run cannot be resumed, for its inputs have changed: {quoted_list(changed)}. "
            "Undo that, or run without --resume."
        )


def _checksum(numbers: Floats) -> np.uint64:
    return np.bitwise_xor.reduce(numbers.view(np.uint64))
