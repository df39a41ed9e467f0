"""Making glibc give freed memory back, so that a long-lived process does not grow. Elsewhere this does nothing."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def keep_heap_small(large_bytes: int) -> None:
    """Have all threads share one heap, and have large buffers go straight back to the system when they are freed.

    Unless it is told, glibc raises its idea of large as it goes, and the gaps that such buffers leave are then kept.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, large_bytes)
        mallopt(_M_TRIM_THRESHOLD, 2 * large_bytes)


def return_freed_memory() -> None:
    """Call after work that has freed much memory, such as replacing a policy. glibc keeps it unless it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
