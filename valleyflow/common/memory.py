"""Handing memory that is no longer used back to the system."""

import ctypes
import sys

_M_ARENA_MAX = -8


def release_free_memory() -> None:
    """Return the gaps between the arrays that are in use, which Linux's C library would keep.

    Building a model leaves hundreds of megabytes of such gaps, too scattered to be used again.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def share_one_heap() -> None:
    """Make all threads take memory from one heap, since Linux's C library gives no other back.

    This holds for the whole process, so it is for a program to choose, and not for a library.
    """
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_ARENA_MAX, 1)
