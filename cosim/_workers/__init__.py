"""The processes that plants run in, here or on a Dask cluster, and their clean-up."""
