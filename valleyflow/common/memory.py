"""Handing memory that is no longer used back to the system."""

import ctypes
import sys


def release_free_memory() -> None:
    """Return the gaps between the arrays that are in use, which Linux's C library would keep.

    Building a model leaves hundreds of megabytes of such gaps, too scattered to be used again.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
