"""How a worker does a study's runs, and how it gets the files if it shares no disk."""

import tempfile
import threading
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from valleyflow.case.cache import BuildCache
from valleyflow.case.files import CaseFiles
from valleyflow.common.errors import InputError, RunError
from valleyflow.postproc.store.layout import STATE
from valleyflow.readers.features import file_with_companions
from valleyflow.runs.reading import check_case
from valleyflow.studies.run_summary import RunSummary, simulate

_ONE_RUN_AT_A_TIME = threading.Lock()
# What `WorkerFiles.set_up` returned for the latest study in this process, under that study's id.
_LATEST_SETUP: dict[str, tuple[BuildCache, Path, Path, Any]] = {}


@dataclass(frozen=True)
class Job:
    """One run to do: the case's `document`, and whether to return a map of the final heads.

    It must not be a tuple or a dictionary, in which Dask would look for the keys of its own tasks.
    """

    document: Mapping[str, Any]
    with_map: bool


@dataclass(frozen=True)
class WorkerFiles:
    """The files that a study's runs need: those in the case's `folder` and in `mesh_folder`.

    Once packed for another machine, it holds their `contents` by relative path instead, and
    `aliases` gives that path for each file name in the case. `study_id` tells a worker whether
    what it built for its last run can be used again.
    """

    folder: Path
    mesh_folder: Path
    contents: dict[str, bytes] | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    study_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    def packed(self, inputs: dict[str, Path]) -> "WorkerFiles":
        """Return a copy that holds the contents of the mesh and of the `inputs`."""
        mesh_files = self.mesh_folder.glob("mesh.*")
        contents = {f"mesh/{path.name}": path.read_bytes() for path in mesh_files}
        aliases = {}
        for number, (name, path) in enumerate(inputs.items()):
            aliases[name] = f"{number}/{path.name}"
            for part in file_with_companions(path):
                contents[f"{number}/{part.relative_to(path.parent).as_posix()}"] = part.read_bytes()
        return WorkerFiles(Path(), Path(), contents, aliases)

    def set_up(self) -> tuple[BuildCache, Path, Path, Any]:
        """Return a new cache, the folders of the case and the mesh, and any temporary directory.

        Packed files are written to that directory, which lasts only while it is referred to.
        """
        if self.contents is None:
            return BuildCache(enabled=True), self.folder, self.mesh_folder, None
        temporary = tempfile.TemporaryDirectory(prefix="valleyflow-")
        root = Path(temporary.name)
        for name, content in self.contents.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
        aliases = {name: root / path for name, path in self.aliases.items()}
        return BuildCache(enabled=True, aliases=aliases), root, root / "mesh", temporary


def run_job(files: WorkerFiles, job: Job) -> RunSummary:
    """Do one run. If it fails, return a summary with the error instead of raising it.

    A process does one run at a time: the cache and the netCDF library cannot serve two.
    """
    with _ONE_RUN_AT_A_TIME:
        try:
            if files.study_id not in _LATEST_SETUP:
                _LATEST_SETUP.clear()
                _LATEST_SETUP[files.study_id] = files.set_up()
            cache, folder, mesh_folder, _ = _LATEST_SETUP[files.study_id]
            return simulate(check_case(job.document, folder, [mesh_folder], cache), job.with_map)
        except InputError as error:
            return RunSummary({}, str(error), error.faults)
        except RunError as error:
            return RunSummary({}, str(error))
        except Exception as error:  # One run must not end a study.
            return RunSummary({}, f"The run broke down: {error!r}")


def input_files(files: CaseFiles, document: Any) -> dict[str, Path]:
    """Return the path for every text in a case, or in its scenarios, that names a file.

    A text that names the folder of an earlier run stands for that run's saved state.
    """
    texts = [text for text in _texts_in(document) if text.strip()]
    texts += [f"{text}/{state}" for text in texts for state in (STATE, f"results/{STATE}")]
    found = {text: files.find(text) for text in texts}
    return {
        name: path
        for name, path in found.items()
        if path and (path.is_file() or path in files.inputs() or path.suffix.lower() == ".gdb")
    }


def _texts_in(setting: Any) -> Iterator[str]:
    if isinstance(setting, dict | list | tuple):
        for part in setting.values() if isinstance(setting, dict) else setting:
            yield from _texts_in(part)
    elif isinstance(setting, str | Path):
        yield str(setting)
