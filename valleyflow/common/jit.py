"""The decorators that compile loops with Numba.

All follow NumPy in that a division by zero gives infinity or NaN instead of raising an error.
"""

from collections.abc import Callable
from typing import Any

from numba import njit

from valleyflow.common.code_cache import with_cache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It is cached, and lets other threads run meanwhile."""
    return with_cache(njit(function, nogil=True, **_OPTIONS))


def loop(function: Callable[..., Any]) -> Any:
    """Do the same as `compiled`, for a function that allocates no array and returns none.

    It can skip counting references, which is slow when threads share the arrays.
    """
    return with_cache(njit(function, nogil=True, _nrt=False, **_OPTIONS))


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates no array, and that only compiled functions may call."""
    return njit(function, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Do the same as `inner`, for a function whose arguments cost more to pass than it to run."""
    return njit(function, _nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
