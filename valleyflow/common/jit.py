"""How loops are compiled: once for each machine, and with NumPy's rules for dividing by zero."""

from numba import njit

compiled = njit(cache=True, error_model="numpy")
# For a function that makes no array, and so need not count the references to those it is given.
inner = njit(cache=True, error_model="numpy", _nrt=False)
parallel = njit(cache=True, error_model="numpy", parallel=True, nogil=True)
