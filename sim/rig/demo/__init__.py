"""The whole product in one process: a synthetic site, its devices, the trainer and the daemon."""
