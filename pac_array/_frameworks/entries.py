"""The public calls that a compiled or exported torch graph can run, listed by name.

A graph stores only the name of a call and its options (see `torch_ops.py`). This folder may not
import the modules that define the calls, so they add themselves to `ENTRIES` on being imported.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pac_array._arrays.library import Array


class Entry(NamedTuple):
    """One public call on x and h. A transform has no filter, and is given an empty h.

    The options are stored as JSON, so they must be numbers, strings, None, or tuples of those.
    """

    run: Callable[..., Array]
    """``run(x, h, *options)`` makes the call and returns y."""
    result_type: Callable[..., tuple[tuple[Any, ...], str]]
    """``result_type(x_shape, h_shape, (x_dtype, h_dtype), *options)`` gives y's shape and dtype.

    It must not hash a size, since torch may pass a symbol for one.
    """


class FilterReference(NamedTuple):
    """A reference to a NumPy filter, which ``find(name)`` returns.

    `torch.compile` gets this in place of the array. The compiler adds a check, or *guard*, for each
    input that a graph depends on, and in inference mode it cannot guard a NumPy array.
    """

    find: Callable[[str], Array]
    name: str


ENTRIES: dict[str, Entry] = {}
