"""The engines, which carry out plans. No engine imports another."""
