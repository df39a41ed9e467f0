"""How to talk to devices."""

__all__: list[str] = []
