"""Islanded sites: the dispatch rule, its demand models and its solvers."""
