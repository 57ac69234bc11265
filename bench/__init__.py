"""Benchmarks of pac_array. Run ``python -m bench --help`` in a checkout."""
