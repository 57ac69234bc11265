"""Make an operation one node in the graph of a *framework*: torch, JAX or Dask.

The folders below this one know nothing of such graphs. Start with `bridges.py`.
"""
