"""The transform of one tile: its tables, its driver and its kernels."""
