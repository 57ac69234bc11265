"""The direct sum: its tables, its driver and its kernels."""
