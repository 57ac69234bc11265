"""What a result promises beyond a plain convolution: exact integers, and the NaN policies."""
