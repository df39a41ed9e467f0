"""Islanded sites in simulation: the replay and its baselines, and the plant with its genset."""
