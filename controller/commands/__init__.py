"""Run a site's battery for the lowest bill."""
