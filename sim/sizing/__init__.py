"""Which battery pays best: a backtest for each size, priced over the battery's life."""
