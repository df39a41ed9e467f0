"""The deterministic baseline of Alasseur et al. (2019), algorithm 4."""

from policies.island.method import island_method

METHOD = island_method("genset-deterministic", "Plans the genset for the mean demand, as if that were certain")
