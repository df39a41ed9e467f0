"""The unmodified daemon in closed loop with the plant, and the experiments that are run that way."""
