"""Keeping the daemon small enough for a gateway."""

import ctypes
import importlib
import sys

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8


def import_structlog_without_rich() -> None:
    """structlog imports Rich if it can: 5 MB, for coloured tracebacks that the daemon never prints."""
    if "rich" in sys.modules:
        return
    sys.modules["rich"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("structlog")
    finally:
        del sys.modules["rich"]


def keep_heap_small() -> None:
    """Under glibc, have all threads share one heap, and large buffers go straight back to the system."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 128 * 1024)


def return_freed_memory() -> None:
    """glibc holds on to what loading a policy has freed, unless it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
