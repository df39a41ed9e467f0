"""The default for islanded sites. `policies.island.dp` solves it."""

from policies.island.method import island_method

METHOD = island_method("genset-dp", "stochastic DP for the genset, on the default demand model")
