"""A GPU for the tests: CUDA C runs on the CPU, behind a stand-in for CuPy."""
