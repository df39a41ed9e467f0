"""The myopic baseline of Alasseur et al. (2019), section 5.2.2."""

from policies.island.method import island_method

METHOD = island_method("genset-myopic", "the cheapest genset order for the present epoch alone")
