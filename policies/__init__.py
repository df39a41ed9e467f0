"""What to do with the battery, as pure computation."""

__all__: list[str] = []
