"""The arrangements of a tile that are worth costing.

An *arrangement* is all that is decided about a transformed tile before its lengths: the order of
its axes, its line, and its form. The lanes of the vectors lie along the tile's last axis, which
need not be the last axis of the arrays. Axes are named by their indices in the arrays.

An axis is *periodic* if its convolution is circular and the engine can transform its length as it
is. Any other transformed axis must be *padded*, to a length of the planner's choice.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from pac_array._math.numbers import ceil_div
from pac_array._math.radices import SMALL_PRIME
from pac_array._plan.tiles import Form, Line
from pac_array._planner.costs.model import CostModel
from pac_array._planner.lines import padded_line, periodic_lines
from pac_array._planner.tilings import channels_of, is_batch, is_periodic
from pac_array._problem import Problem

# If the lanes lie along a batch axis, a tile takes up to 1, 4 or 32 vectors of that axis.
BATCH_VECTORS = (1, 4, 32)


class Arrangement(NamedTuple):
    """The layout of a tile, without its lengths."""

    order: tuple[int, ...]
    """The axes of the tile, outermost first. The axis of any channels is not among them."""
    line: Line
    form: Form
    largest_prime: int
    """The largest prime factor that the length of an unpadded axis may have."""
    packed_axis: int | None
    """The axis along which real data is packed, if the form is "packed"."""


def list_arrangements(
    problem: Problem, model: CostModel, method: str, prefers_padding: bool
) -> Iterator[Arrangement]:
    """Yield the arrangements worth costing: for each last axis, each line, and each form.

    With `prefers_padding`, a periodic axis is padded if keeping its length would take the kernels
    of a prime above `SMALL_PRIME`. The lines that let the last axis keep its length are then tried
    only if all transformed axes are periodic.
    """
    lanes = model.lanes(problem.dtype)
    largest_prime = model.largest_prime
    if prefers_padding:
        largest_prime = min(largest_prime, SMALL_PRIME)
    transformed = _transformed_axes(problem, method)
    periodic = [index for index in transformed if is_periodic(problem, index, largest_prime)]
    all_periodic = periodic == transformed

    # Complex data is never packed. Real data is, but a packed axis must be padded. So if no axis
    # needs padding, real data is also tried in a form that is not packed.
    unpacked_form: Form | None = None
    if not problem.is_real:
        unpacked_form = "complex"
    elif all_periodic:
        unpacked_form = "complex" if method == "standard" else "hermitian"

    for last_axis, channels in _last_axes(problem, transformed, lanes, method):
        leading_axes = [index for index in transformed if index != last_axis]
        order = (*leading_axes, last_axis)
        if last_axis in transformed:
            padded_lines = [padded_line(lanes, channels)]
        else:
            # A batch axis can be cut anywhere, so its lines are as free as those of a padded axis.
            padded_lines = _batch_lines(problem.y_shape[last_axis], lanes)
        lines = padded_lines
        if all_periodic or (last_axis in periodic and not prefers_padding):
            rows = math.prod([problem.x_shape[index] for index in leading_axes])
            lines = lines + periodic_lines(lanes, channels, problem.x_shape[last_axis], rows)

        for line in dict.fromkeys(lines):  # Each line once, in order.
            if unpacked_form:
                yield Arrangement(order, line, unpacked_form, largest_prime, packed_axis=None)
            if problem.is_real:
                # A packed axis is transformed and padded, so its line must be one for padding.
                can_pack_last = last_axis in transformed and line in padded_lines
                for packed_axis in _packable_axes(order, can_pack_last):
                    yield Arrangement(order, line, "packed", largest_prime, packed_axis)


def _transformed_axes(problem: Problem, method: str) -> list[int]:
    """Return the axes that a tile is transformed along. There is always at least one.

    They are the convolved axes. All methods but "standard" leave out those that act as batch axes,
    because they have one tap and no shift.
    """
    convolved = problem.convolved
    if method == "standard":
        return list(convolved)
    return [index for index in convolved if not is_batch(problem.axes[index])] or [convolved[-1]]


def _last_axes(
    problem: Problem, transformed: list[int], lanes: int, method: str
) -> list[tuple[int, int]]:
    """Return the candidates for a tile's last axis, as pairs ``(axis, channels)``.

    `channels` is 1 for a tile that has none.
    """
    lengths = problem.y_shape
    innermost = transformed[-1]
    longest = max(reversed(transformed), key=lengths.__getitem__)  # The innermost wins a tie.
    candidates = [(innermost, 1)]
    if longest != innermost:
        candidates.append((longest, 1))
    if lanes == 1 or method == "standard":
        return candidates

    # The innermost batch axis that fills a vector, and has nothing added up along it.
    for index in reversed(range(len(lengths))):
        if index not in transformed and problem.axes[index].terms == 1 and lengths[index] >= lanes:
            candidates.append((index, 1))
            break
    # The innermost transformed axis, with the short batch axis that follows it as its channels.
    if innermost == len(lengths) - 2:
        channels = channels_of(problem)
        if channels > 1:
            candidates.append((innermost, channels))
    return candidates


def _batch_lines(length: int, lanes: int) -> list[Line]:
    """Return lines that divide a batch axis of `length` elements evenly, one vector or longer."""
    lines = []
    for vectors in BATCH_VECTORS:
        tiles = ceil_div(length, vectors * lanes)
        lines.append(Line(lanes, max(ceil_div(length, tiles), lanes)))
    return lines


def _packable_axes(order: tuple[int, ...], can_pack_last: bool) -> list[int]:
    """Return the axes along which to try packing real data: the tile's first, and its last."""
    axes = [order[0]] if len(order) > 1 else []
    if can_pack_last:
        axes.append(order[-1])
    return axes
