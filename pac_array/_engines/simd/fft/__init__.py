"""The transform of one tile: its tables, its driver and its kernels.

Start with `driver.py`, which is the recursion, and `kernels.py`, which is one stage of it.
"""
