"""The default for islanded sites. `policies.island.dp` solves it."""

from policies.island.method import island_method

METHOD = island_method("genset-dp", "Times the genset's starts and stops by the demand and sun that are likely to come")
