"""The plain convolution: concrete floats, a plan and an executor."""
