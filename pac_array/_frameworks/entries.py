"""The public calls, as a compiler's graph refers to them. Each lists itself here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pac_array._arrays.library import Array


class Entry(NamedTuple):
    """A call of x and h, whose options are plain numbers, strings and tuples."""

    run: Callable[..., Array]
    """Takes x, h and the options."""
    result: Callable[..., tuple[tuple[Any, ...], str]]
    """Gives the shape and dtype of y from the two shapes, the pair of dtypes and the options.

    It must hash no size, since that may be a symbol.
    """


class Kept(NamedTuple):
    """A NumPy array by its name. In inference mode, torch's compiler cannot guard the array."""

    find: Callable[[str], Array]
    name: str


ENTRIES: dict[str, Entry] = {}
