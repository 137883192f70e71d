"""Where independent fits run: on threads, on an executor or on a Dask cluster."""
