"""The myopic baseline of Alasseur et al. (2019), section 5.2.2."""

from policies.island.method import island_method

METHOD = island_method("genset-myopic", "Gives the genset the cheapest order for the present epoch alone")
