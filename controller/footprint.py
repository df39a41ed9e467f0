"""Making glibc give freed memory back, so that the daemon does not grow over the years. Elsewhere this does nothing."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
# glibc raises its own value as it goes unless it is set. This is just above the 256 kB that asyncio takes for each read
# from a socket, which would otherwise come from the system and go back to it every time.
_LARGE_BUFFER_BYTES = 264 * 1024


def keep_heap_small() -> None:
    """Have all threads share one heap, and have large buffers go straight back to the system when they are freed."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BUFFER_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGE_BUFFER_BYTES)


def return_freed_memory() -> None:
    """Call after work that has freed much memory, such as replacing a policy. glibc keeps it unless it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
