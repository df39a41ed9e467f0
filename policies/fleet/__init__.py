"""Running one job for each site of a folder, on the local cores or a Dask cluster."""
