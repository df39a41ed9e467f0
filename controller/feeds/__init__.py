"""Prices and forecasts in the running daemon."""
