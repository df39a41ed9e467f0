"""The simulated site, backtests and studies."""

__all__: list[str] = []
