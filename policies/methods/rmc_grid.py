"""Grid discretisation of Alasseur et al. (2019). `policies.island.regression` solves it."""

from policies.island.method import island_method

METHOD = island_method("rmc-grid", "Plans the genset by regression Monte Carlo at each level of stored energy")
