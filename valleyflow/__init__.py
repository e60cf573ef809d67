"""A finite-element regional groundwater model for irrigated valleys.

The public interface is what `__all__` lists. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from valleyflow.common.errors import InputError, RunError
from valleyflow.version import VERSION as __version__

if TYPE_CHECKING:
    from valleyflow.api import Case
    from valleyflow.postproc.store.demand import Demand
    from valleyflow.postproc.store.study import Study
    from valleyflow.results import Results

__all__ = ["Case", "Demand", "InputError", "Results", "RunError", "Study", "__version__"]

# These load on first use, so that `valleyflow --help` answers at once.
_HOMES = {
    "Case": "valleyflow.api",
    "Demand": "valleyflow.postproc.store.demand",
    "Results": "valleyflow.results",
    "Study": "valleyflow.postproc.store.study",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'valleyflow' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
