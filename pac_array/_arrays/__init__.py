"""Functions that work on the arrays of any library, built on array-api-compat.

`library.py` lists what we need from a library beyond the Array API standard, `libraries/` supplies
it, and `dispatch.py` finds the right library for an array. The other modules use that to handle
dtypes, devices, boundaries, strides and sums.
"""
