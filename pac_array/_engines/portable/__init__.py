"""The `portable` engine: the Array API standard and nothing else. On NumPy it is the reference."""
