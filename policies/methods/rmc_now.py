"""Regress Now of Alasseur et al. (2019). `policies.island.regression` solves it."""

from policies.island.method import island_method

METHOD = island_method("rmc-now", "regression Monte Carlo on this epoch's demand and stored energy")
