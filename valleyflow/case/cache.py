"""What one run of a study leaves for the next, so that only what has changed is built again."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import shapely

Kept = TypeVar("Kept")


class BuildCache:
    """It assumes that files do not change. `aliases` say where those that were sent here are."""

    def __init__(self, keeps: bool = False, aliases: Mapping[str, Path] | None = None) -> None:
        self.keeps, self.aliases = keeps, aliases
        self._kept: dict[str, dict[Hashable, Any]] = defaultdict(dict)

    def recall(self, kind: str, about: Any, make: Callable[[], Kept], most: int = 1) -> Kept:
        """What was made for the same `about`, if it is among the `most` recent of its kind."""
        if not self.keeps:
            return make()
        kept, key = self._kept[kind], fingerprint(about)
        kept[key] = kept.pop(key) if key in kept else make()
        if len(kept) > most:
            del kept[next(iter(kept))]
        return kept[key]


def fingerprint(about: Any) -> str:
    """A digest of settings, numbers and arrays of geometries."""

    def plain(thing: Any) -> Any:
        if hasattr(thing, "model_dump"):
            return dict(thing)
        if isinstance(thing, np.ndarray) and thing.dtype == object:
            return hashlib.sha256(b"".join(shapely.to_wkb(thing))).hexdigest()
        return thing.tolist() if isinstance(thing, np.ndarray | np.generic) else str(thing)

    return hashlib.sha256(json.dumps(about, default=plain, sort_keys=True).encode()).hexdigest()
