"""A cache of compiled functions that never hands back the code of an older source.

Numba's own cache looks only at the file that defines a function. But the machine code also holds
the functions and constants that come from other files, and the order of its arguments' fields.
Here each compiled version is one file, named by a digest of all those. With no index, processes
that compile side by side cannot mix up their files either.

Numba chooses the folder: NUMBA_CACHE_DIR, `__pycache__`, or else the user's cache folder.
"""

import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize, types

_IMPORT = re.compile(r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|.*)")


def with_cache(kernel: Any) -> Any:
    """Return a Numba function with a cache, or without one if no folder can be written."""
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError, OSError):
            kernel._cache = _FunctionCache(kernel.py_func)
    return kernel


class _FunctionCache(caching.FunctionCache):
    """Numba's cache of one function, with `_CodeFiles` in place of its index."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        module = function.__module__
        name = re.sub("[<>]", "", f"{module.rpartition('.')[2]}.{function.__qualname__}")
        stem = f"{name}.{sys.implementation.cache_tag}"
        source = _source_digest(module, Path(function.__code__.co_filename))
        self._cache_file = _CodeFiles(Path(self.cache_path), stem, source)

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(OSError):  # A full disk costs only the time to compile again.
            super().save_overload(signature, code)


class _CodeFiles:
    """The compiled versions of one function, as the files `stem`.`source`.KEY.nbc in `folder`."""

    def __init__(self, folder: Path, stem: str, source: str) -> None:
        self._folder = folder
        self._stem = stem
        self._source = source

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except Exception:  # The file is missing or damaged, or it names a class that has gone.
            return None

    def save(self, key: Any, code: Any) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            if self._source not in path.name:
                path.unlink(missing_ok=True)
        unfinished = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            unfinished.write_bytes(serialize.dumps(code))
            unfinished.replace(self._path(key))
        finally:
            unfinished.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem}.{self._source}.{_digest(_spelled_out(key))}.nbc"


def _spelled_out(key: Any) -> Any:
    """Return Numba's key of argument types and processor as text, with every tuple's fields."""
    if not isinstance(key, tuple | types.BaseTuple):
        return str(key)
    python_class = getattr(key, "instance_class", tuple)
    return [repr(python_class), getattr(key, "fields", ()), *map(_spelled_out, key)]


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


@cache
def _source_digest(module: str, file: Path) -> str:
    """Return a digest of a module and of all that it imports from its package, directly or not."""
    root = file.absolute().parents[module.count(".") + (file.stem == "__init__")]
    package = module.partition(".")[0]
    digests = {"": hashlib.sha256(file.read_bytes()).hexdigest()}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests and name.partition(".")[0] == package:
            digests[name], imported = _read_module(root, name)
            waiting += imported
    return _digest([numba.__version__, sorted(digests.items())])


@cache
def _read_module(root: Path, name: str) -> tuple[str, list[str]]:
    """Return a module's digest and the names that it imports, or blanks if there is no such."""
    path = root.joinpath(*name.split("."))
    for file, package in ((path / "__init__.py", name), (path.with_suffix(".py"), None)):
        if file.is_file():
            source = file.read_bytes()
            names = _imported_names(source.decode(), package or name.rpartition(".")[0])
            return hashlib.sha256(source).hexdigest(), list(names)
    return "", []


def _imported_names(source: str, package: str) -> Iterator[str]:
    """Yield the full name of all that a source imports, be it a module or something in one."""
    for origin, names in _IMPORT.findall(f"\n{source}"):
        words = re.findall(r"\w[\w.]*", names)
        if origin:
            parent = resolve_name(origin, package)
            words = [parent, *(f"{parent}.{word}" for word in words)]
        yield from words
