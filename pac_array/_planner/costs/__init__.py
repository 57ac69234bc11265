"""A model of each engine's running time, by which the planner compares plans."""
