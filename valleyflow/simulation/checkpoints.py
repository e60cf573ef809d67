"""A journal of the heads after each step, from which an interrupted run goes on.

A resumed run goes through the journal's steps again, but takes their heads instead of solving for
them. So every result, down to the particles, comes out as if the run had never stopped.
"""

import os
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from valleyflow.case.cache import fingerprint
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span
from valleyflow.common.errors import InputError, quoted_list
from valleyflow.postproc.store.folder import PRIVATE, read_report, write_report
from valleyflow.simulation.build import Model

_HEAD = 4
_INPUTS, _STEPS = "inputs.json", "steps.bin"


def checkpoint_folder(out: Path) -> Path:
    return out / PRIVATE / "checkpoint"


class Entry(NamedTuple):
    span: Span
    iterations: int
    head: Floats


class Checkpoints:
    """`waiting` is the next step that is already solved, if there is one."""

    def __init__(self, folder: Path, model: Model, report: dict[str, Any], resume: bool) -> None:
        self.folder, self._size = folder, model.aquifer.initial_head.size + _HEAD
        inputs = {f"[{key}]": fingerprint(part) for key, part in report["case"].items()}
        inputs |= report["inputs"] | {"the version of valleyflow": report["versions"]["valleyflow"]}
        earlier = read_report(folder, _INPUTS) if resume else {}
        if earlier and (
            changed := [k for k in inputs | earlier if inputs.get(k) != earlier.get(k)]
        ):
            raise InputError(
                f"the run cannot be resumed, for its inputs have changed: {quoted_list(changed)}. "
                "Undo that, or run without --resume."
            )
        if resume and not earlier:
            model.files.warn(
                "There was no checkpoint to resume, so the run started from its beginning."
            )
        if not earlier:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            model.meshed.write(folder)
            (folder / _STEPS).touch()
            write_report(folder / _INPUTS, inputs)
        self._file = (folder / _STEPS).open("r+b", buffering=0)
        self.resumed, self.waiting = 0, self._read()
        steps = len(model.schedule.all_step_edges()) if model.schedule else 0
        self._writes = bool(steps) and model.files.settings.checkpoints
        if self._writes and 8 * self._size * steps > shutil.disk_usage(folder).free / 3:
            model.files.warn("The disk has too little room for checkpoints, so none are kept.")
            self._writes = False

    def take(self) -> Entry:
        assert self.waiting is not None
        entry, self.waiting = self.waiting, self._read()
        self.resumed += 1
        return entry

    def add(self, entry: Entry) -> None:
        if self._writes:
            header = np.array([*entry.span, entry.iterations, 0.0])
            header.view(np.uint64)[-1] = _checksum(header) ^ _checksum(entry.head)
            header.tofile(self._file)
            entry.head.tofile(self._file)

    def close(self) -> None:
        self._file.close()

    def discard(self) -> None:
        self.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self) -> Entry | None:
        """What was being written when the run stopped is cut off."""
        place = self._file.tell()
        record = np.fromfile(self._file, float, self._size)
        if len(record) == self._size and record[0] < record[1] and not _checksum(record):
            return Entry((record[0], record[1]), int(record[2]), record[_HEAD:])
        self._file.seek(place, os.SEEK_SET)
        self._file.truncate()
        return None


def _checksum(numbers: Floats) -> np.uint64:
    return np.bitwise_xor.reduce(numbers.view(np.uint64))
