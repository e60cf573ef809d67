"""The files that a study's runs need, and how they get to a worker that has no disk in common."""

import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from valleyflow.case.cache import BuildCache
from valleyflow.case.files import CaseFiles
from valleyflow.postproc.store.layout import STATE
from valleyflow.readers.features import file_with_companions

_MESH = "mesh"


@dataclass(frozen=True)
class Workplace:
    """The case's `folder` and one that holds its mesh, or else the `contents` of what is in them.

    `aliases` gives the place among the contents of each name in the case.
    """

    folder: Path
    meshes: Path
    contents: dict[str, bytes] | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def packed(self, named: dict[str, Path]) -> "Workplace":
        contents = {
            f"{_MESH}/{path.name}": path.read_bytes() for path in self.meshes.glob("mesh.*")
        }
        aliases = {}
        for number, (name, path) in enumerate(named.items()):
            aliases[name] = f"{number}/{path.name}"
            for part in file_with_companions(path):
                contents[f"{number}/{part.relative_to(path.parent).as_posix()}"] = part.read_bytes()
        return Workplace(Path(), Path(), contents, aliases)

    def set_up(self) -> tuple[BuildCache, Path, Path, Any]:
        """A memory, the two folders, and what must be kept for as long as they are used."""
        if self.contents is None:
            return BuildCache(enabled=True), self.folder, self.meshes, None
        scratch = tempfile.TemporaryDirectory(prefix="valleyflow-")
        root = Path(scratch.name)
        for name, content in self.contents.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
        aliases = {name: root / place for name, place in self.aliases.items()}
        return BuildCache(enabled=True, aliases=aliases), root, root / _MESH, scratch


def named_files(files: CaseFiles, document: Any) -> dict[str, Path]:
    """Every text in a case that names a file. Its scenarios' are among them."""
    texts = [text for text in _texts(document) if text.strip()]
    texts += [f"{text}/{rest}" for text in texts for rest in (STATE, f"results/{STATE}")]
    found = {text: files.find(text) for text in texts}
    return {
        name: path
        for name, path in found.items()
        if path and (path.is_file() or path in files.inputs() or path.suffix.lower() == ".gdb")
    }


def _texts(thing: Any) -> Iterator[str]:
    if isinstance(thing, dict | list | tuple):
        for part in thing.values() if isinstance(thing, dict) else thing:
            yield from _texts(part)
    elif isinstance(thing, str | Path):
        yield str(thing)
