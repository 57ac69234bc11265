"""The `cuda` engine: the butterflies printed as CUDA C, and launched through CuPy."""
