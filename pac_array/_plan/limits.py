"""The sizes that the planner and the engines must agree on."""

# A larger tile does not stay in one core's cache, so threads do better to share it.
SHARED_TILE_BYTES = 2 << 20
# The rows of a direct sum that share their loads, if those of a tile are a multiple of it.
DIRECT_ROWS = 3
# With fewer taps in a row, adding up the lanes of each output would cost more than its terms.
DOT_TAPS = 128
# From this stride on, it costs less than gathering the samples of each phase.
DOT_STRIDE = 6
# Rounding grows with the root of a chain's length. So a row of over two blocks is summed by blocks.
BLOCK_TAPS = 48
# Where terms are added up after they are computed, so many exist at a time, or one result's worth.
PIECE_OUTPUTS = 1 << 22


def uses_dot_products(outputs: int, taps: int, lanes: int, stride: int = 1) -> bool:
    """Return whether a direct sum puts the taps of a row in its lanes.

    It does for lack of outputs, or because gathering the phases of a stride would cost more.
    """
    return (outputs < 2 * lanes and taps >= DOT_TAPS) or (stride >= DOT_STRIDE and taps >= lanes)
