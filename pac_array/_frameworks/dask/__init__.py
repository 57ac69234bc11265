"""Convolutions of Dask arrays. Dask schedules, and each task runs an engine on its chunk."""
