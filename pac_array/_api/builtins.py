"""Trying a built-in before the layers, and remembering the built-in that served last.

A built-in checks all of its arguments, and returns None if it was not made for them. So a public
call may try the *latest* built-in before it even builds a key for the cache. A repeated call then
costs one look-up in a dictionary.
"""

from collections.abc import Callable, Hashable

from pac_array._arrays.library import Array
from pac_array._cache import BoundedDict
from pac_array._engines.interface import BoundCall, BuiltinCall

# After a built-in has declined, the layers take this many calls before it is tried again. Data that
# keeps bringing NaNs then wastes little time on attempts.
PAUSED_CALLS = 16
# A built-in finds a NaN only after it has written to `out`. Under any NaN policy but these two,
# the layers may then raise an error, and an error must leave `out` unchanged.
POLICIES_THAT_TAKE_OUT = ("propagate", "unchecked")

Latest = BoundedDict[BuiltinCall]
"""For each set of options, the built-in that took the latest call with them."""


class BuiltinFirst:
    """A bound call that tries a built-in, and uses the layers if the built-in declines.

    `make_layers` takes ``(x, h, out)`` and returns the layers' bound call. It is called when the
    layers are first needed. The built-in is listed in `latest` under `key` until the layers take a
    call.
    """

    def __init__(
        self,
        builtin: BuiltinCall,
        make_layers: Callable[[Array, Array, Array], BoundCall],
        latest: Latest | None = None,
        key: Hashable = None,
    ) -> None:
        self._builtin = builtin
        self._make_layers = make_layers
        self._latest = latest
        self._key = key
        self._layers: BoundCall | None = None
        self._paused_calls = 0

    def __call__(self, x: Array, h: Array, out: Array, workers: int | None) -> Array:
        if self._paused_calls > 0:
            self._paused_calls -= 1
            return self.by_layers(x, h, out, workers)
        y = self._builtin(x, h, out)
        if y is None:
            self._paused_calls = PAUSED_CALLS
            return self.by_layers(x, h, out, workers)
        if self._latest is not None:
            self._latest.keep(self._key, self._builtin)
        return y

    def by_layers(self, x: Array, h: Array, out: Array, workers: int | None) -> Array:
        """Make the call without the built-in. The result has the same bits."""
        if self._latest is not None:
            self._latest.pop(self._key, None)
        if self._layers is None:
            self._layers = self._make_layers(x, h, out)
        return self._layers(x, h, out, workers)
