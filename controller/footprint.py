"""Keeping the daemon small enough for a gateway."""

import ctypes
import importlib
import sys


def import_structlog_without_rich() -> None:
    """structlog imports Rich if it can: 5 MB, for coloured tracebacks that the daemon never prints."""
    if "rich" in sys.modules:
        return
    sys.modules["rich"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("structlog")
    finally:
        del sys.modules["rich"]


def return_freed_memory() -> None:
    """glibc holds on to what loading a policy has freed, unless it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
