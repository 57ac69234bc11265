"""The direct sum on the CPU: its tables, its driver and its kernels.

`tile.py` writes the tables of a tile and chooses one of five kernels, which `driver.py` calls.

    dense.py         any filter, with consecutive outputs in the lanes
    dot_products.py  any filter with long rows, with consecutive taps in the lanes
    sparse.py        only the taps in a list, which may be symmetric or antisymmetric pairs
    box_down.py      a box filter (equal taps) down the columns
    box_along.py     a box filter along the rows

`summation.py` and `accumulators.py` hold what the kernels have in common.
"""
