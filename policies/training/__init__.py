"""Training one site: gathering its history, running the method, and saying what came of it."""
