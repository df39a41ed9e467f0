"""Simulate, backtest and size a site."""
