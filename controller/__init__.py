"""The daemon: read, decide, guard, write."""

__all__: list[str] = []
