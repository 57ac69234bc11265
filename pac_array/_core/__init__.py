"""The engines, and the convolution of floats that joins a plan to an executor."""
