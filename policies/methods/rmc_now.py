"""Regress Now of Alasseur et al. (2019). `policies.island.regression` solves it."""

from policies.island.method import island_method

METHOD = island_method("rmc-now", "Plans the genset by regression Monte Carlo on this epoch's state")
