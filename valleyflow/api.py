"""A case, as Python programs use it."""

import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from valleyflow.case.document import changed, find_case_file, read_document
from valleyflow.errors import InputError, suggest
from valleyflow.model import run as jobs
from valleyflow.postproc.demand import Demand
from valleyflow.postproc.folder import staging
from valleyflow.postproc.results import Results

Folder = str | os.PathLike[str]


class Case:
    """The contents of a case.toml, as nested dictionaries, and the folder where its paths start.

    Bad input raises InputError, with every fault. A run that fails raises RunError.
    """

    def __init__(self, settings: Mapping[str, Any], folder: Folder = ".") -> None:
        self.settings: dict[str, Any] = copy.deepcopy(dict(settings))
        self.folder = Path(folder).absolute()

    @classmethod
    def load(cls, path: Folder) -> "Case":
        """Read a case from its folder, or from a TOML file."""
        file = find_case_file(Path(path))
        return cls(read_document(file), file.parent)

    def __repr__(self) -> str:
        return f"<Case {self.settings.get('title', '')!r} in {self.folder}>"

    def with_changes(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with new values at keys like "layer.2.kh" or "boundary.streams.resistance".

        None removes a key.
        """
        return Case(changed(self.settings, changes), self.folder)

    def check(self) -> list[str]:
        """Read all the input without solving or writing, and return the warnings."""
        return jobs.check(self.settings, self.folder).files.warnings

    def mesh(self, out: Folder | None = None) -> dict[str, Any]:
        """Write the mesh and its picture. Returns mesh.json, with `reused` and `warnings`."""
        return jobs.mesh(self.settings, self.folder, self._out(out))

    def run(
        self, out: Folder | None = None, *, progress: Callable[[str, int, int], None] | None = None
    ) -> Results:
        """Solve the case. `progress` is told the stage, the periods done and their number."""
        jobs.run(self.settings, self.folder, self._out(out), progress or (lambda *_: None))
        return Results(self._out(out))

    def demand(
        self,
        out: Folder | None = None,
        *,
        unit: str | None = None,
        progress: Callable[[str, int, int], None] | None = None,
    ) -> Demand:
        """Balance the land surface and root zone alone, in a `unit` of volume like "acre-ft".

        `out` defaults to the folder `demand` in the case's.
        """
        from valleyflow.model.demand import demand

        folder = self.folder / "demand" if out is None else Path(out)
        return demand(self.settings, self.folder, folder, unit, progress or (lambda *_: None))

    def export(self, to: str, out: Folder | None = None) -> list[str]:
        """Write the model for another program, "modflow6", and return the warnings.

        `out` defaults to a folder of that name in the case's.
        """
        from valleyflow.export.modflow6 import write_modflow6

        if to != "modflow6":
            raise InputError(f"a case cannot be exported to '{to}'. {suggest(to, ['modflow6'])}")
        model = jobs.check(self.settings, self.folder)
        with staging(self.folder / to if out is None else Path(out)) as stage:
            write_modflow6(model, stage)
        return model.files.warnings

    def _out(self, out: Folder | None) -> Path:
        return self.folder / jobs.RESULTS_FOLDER if out is None else Path(out)
