"""The experiments of the paper, on any backend. Run ``python -m bench.device --help``."""
