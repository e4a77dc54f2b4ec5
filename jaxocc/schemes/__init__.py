"""A whole recording scheme: FastOcc for every species, on a dask.distributed cluster."""
