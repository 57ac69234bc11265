"""The sizes that the planner and the engines must agree on."""

# A larger tile does not stay in one core's cache, so it is quicker for all threads to work on one
# tile together than for each thread to take its own.
SHARED_TILE_BYTES = 2 << 20
# A direct sum computes this many rows of outputs at once, so that they share their loads of x. It
# does that only in a tile whose number of rows is a multiple of this.
DIRECT_ROWS = 3
# A dot product ends by adding up the lanes of a vector. With fewer taps in a row of the filter,
# that would cost more than the products.
DOT_TAPS = 128
# From this stride on, dot products cost less than gathering the samples of each phase.
DOT_STRIDE = 6
# The rounding error of a running sum grows with the square root of its length. So a long sum is
# added up in groups of this many terms. A row of taps counts as long if it fills over two groups.
RUNNING_SUM_TERMS = 48
# The most outputs in a piece. A summed axis is taken a few elements at a time to keep to this, but
# a piece always has at least one element of that axis, however many outputs that makes.
PIECE_OUTPUTS = 1 << 22


def uses_dot_products(outputs: int, taps: int, lanes: int, stride: int = 1) -> bool:
    """Return whether a direct sum computes each output of a row as a dot product.

    The lanes of a vector usually hold consecutive outputs. In a dot product they hold consecutive
    taps. `outputs` and `taps` are the lengths of one row of the tile and of the filter. `stride` is
    the distance, within the tile, between the windows of consecutive outputs.
    """
    if outputs < 2 * lanes and taps >= DOT_TAPS:  # There are too few outputs to fill the lanes.
        return True
    return stride >= DOT_STRIDE and taps >= lanes
