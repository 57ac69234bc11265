"""Functions that work on the arrays of any library, built on array-api-compat.

`library.py` lists what we need from a library beyond the Array API standard, `libraries/` supplies
it, and `dispatch.py` finds the right library for an array. `versions.py` refuses a library that is
too old. The other modules handle dtypes, devices, boundaries, strides and sums.
"""
