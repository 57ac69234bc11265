"""What a result promises beyond a plain convolution: exact integers, NaN policies and `rtol`."""
