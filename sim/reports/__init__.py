"""The HTML reports of backtests and sweeps. Needs the `reports` extra."""
