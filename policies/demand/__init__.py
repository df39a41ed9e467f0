"""Models of demand, fitted to history."""
