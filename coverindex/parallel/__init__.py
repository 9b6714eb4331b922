"""Spreads work over threads, worker processes or a Dask cluster."""
