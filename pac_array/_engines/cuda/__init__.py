"""The `cuda` engine: it traces the butterflies into CUDA C, and launches that through CuPy.

The tests compile its kernels with NVRTC and run them on an emulator. No GPU has run them.
"""
