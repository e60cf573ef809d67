"""A cache that the runs of a study share, so that only what has changed is built again."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import shapely

Built = TypeVar("Built")


class BuildCache:
    """The parts of a model that earlier runs have built. It assumes that files do not change.

    Nothing is stored unless `enabled` is true. On a worker that was sent copies of the case's
    files, `aliases` gives the path of the copy for each file name in the case.
    """

    def __init__(self, enabled: bool = False, aliases: Mapping[str, Path] | None = None) -> None:
        self.enabled = enabled
        self.aliases = aliases
        self._stored: dict[str, dict[str, Any]] = defaultdict(dict)

    def get_or_build(
        self, kind: str, inputs: Any, make: Callable[[], Built], capacity: int = 1
    ) -> Built:
        """Return the item of this kind that was made from the same inputs, or else `make()` it.

        Of each kind, only the `capacity` items that were last used are stored.
        """
        if not self.enabled:
            return make()
        stored = self._stored[kind]
        key = fingerprint(inputs)
        # Inserting an item again moves it to the end, so the first is the longest unused.
        stored[key] = stored.pop(key) if key in stored else make()
        if len(stored) > capacity:
            del stored[next(iter(stored))]
        return stored[key]


def fingerprint(inputs: Any) -> str:
    """Return a SHA-256 digest of any nesting of settings, numbers and arrays of geometries."""

    def serialisable(item: Any) -> Any:
        if hasattr(item, "model_dump"):
            return dict(item)
        if isinstance(item, np.ndarray) and item.dtype == object:
            return hashlib.sha256(b"".join(shapely.to_wkb(item))).hexdigest()
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    text = json.dumps(inputs, default=serialisable, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
