"""Convolutions of Dask arrays. We build a graph of tasks, and each task runs an engine on NumPy.

In this folder a *chunk* is one of the NumPy arrays that make up a Dask array, and not a chunk of a
split. Dask's own function names call it a block. Start with `convolution.py`.
"""
