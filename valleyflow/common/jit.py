"""The decorators that compile loops with Numba.

All of them cache the machine code, so that a function is compiled once on each machine. All follow
NumPy in that a division by zero gives infinity or NaN instead of raising an error. `parallel`
also shares the `prange` loops of a function among threads.
"""

from collections.abc import Callable
from typing import Any

from numba import njit

from valleyflow.common.code_cache import with_cache


def _decorator(**options: bool) -> Callable[[Callable[..., Any]], Any]:
    return lambda function: with_cache(njit(function, error_model="numpy", **options))


compiled = _decorator()
# For a function that allocates no array, and so can skip counting references to its arguments.
inner = _decorator(_nrt=False)
parallel = _decorator(parallel=True, nogil=True)
