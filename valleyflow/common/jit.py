"""The decorators that compile loops with Numba.

All of them cache the machine code, so that a function is compiled once on each machine. All follow
NumPy in that a division by zero gives infinity or NaN instead of raising an error. `parallel`
also shares the `prange` loops of a function among threads.
"""

from numba import njit

compiled = njit(cache=True, error_model="numpy")
# For a function that allocates no array, and so can skip counting references to its arguments.
inner = njit(cache=True, error_model="numpy", _nrt=False)
parallel = njit(cache=True, error_model="numpy", parallel=True, nogil=True)
