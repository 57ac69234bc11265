"""The cache that holds plans, tables and work arrays between calls.

It is thread-safe and bounded in bytes. It evicts by the second-chance rule, which approximates
"least recently used": the oldest entry goes, unless it has been used since it joined the queue.
Such an entry joins the queue again.
"""

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

# This many bytes hold both work arrays of a 2^22-point complex128 call, and so spare the next such
# call their page faults.
CAPACITY = 256 << 20
# The size that is counted for the Python objects of each entry.
ENTRY_BYTES = 4096

IMPORTED_AT = time.time()
"""When the package began to load. A source file that is newer may not be the code that runs.

The store of compiled kernels needs this time, but is itself imported much later.
"""

T = TypeVar("T")


class _Slot:
    __slots__ = ("nbytes", "used", "value")

    def __init__(self, value: Any, nbytes: int) -> None:
        self.value = value
        self.nbytes = nbytes
        self.used = False


class Cache:
    """A mapping that evicts old entries to stay within `capacity` bytes.

    Keys are compared by Python code, so another thread may run in the middle of any lookup. A plain
    lookup survives that, but reordering an `OrderedDict` does not. A hit therefore takes no lock
    and only marks its entry as used. Eviction later moves a marked entry to the back of the queue.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.on_clear: list[Callable[[], None]] = []
        """The functions that `clear` calls, to free idle memory that is kept elsewhere."""
        self.reset()

    def reset(self) -> None:
        """Start empty with a new lock. A forked child must, since the old lock may be held."""
        self._lock = threading.RLock()
        self._slots: OrderedDict[Hashable, _Slot] = OrderedDict()
        self.nbytes = 0

    def get(self, key: Hashable) -> Any:
        """Return the value of `key`, or None."""
        slot = self._slots.get(key)
        if slot is None:
            return None
        slot.used = True
        return slot.value

    def take(self, key: Hashable) -> Any:
        """Remove and return the value of `key`, or return None."""
        with self._lock:
            slot = self._slots.pop(key, None)
            if slot is None:
                return None
            self.nbytes -= slot.nbytes
        return slot.value

    def put(self, key: Hashable, value: T, nbytes: int = 0) -> T:
        """Keep `value` if it fits, and return it. Its size is `nbytes` plus any `value.nbytes`."""
        size = ENTRY_BYTES + getattr(value, "nbytes", 0) + nbytes
        if size <= self.capacity:
            with self._lock:
                self.take(key)
                while self._slots and self.nbytes + size > self.capacity:
                    oldest, slot = self._slots.popitem(last=False)
                    if slot.used:
                        slot.used = False
                        self._slots[oldest] = slot
                    else:
                        self.nbytes -= slot.nbytes
                self._slots[key] = _Slot(value, size)
                self.nbytes += size
        return value

    def build(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``make(*arguments)``, from the cache if it is there."""
        value: T | None = self.get((make, *arguments))
        return self.put((make, *arguments), make(*arguments)) if value is None else value

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._slots = OrderedDict()
            self.nbytes = 0
        for release in self.on_clear[:]:
            release()


class BoundedDict(dict[Hashable, T]):
    """A small dictionary that is emptied when it is full.

    An object keeps its own few jobs or bound calls in one. A hit is a plain `dict.get`, with none
    of the bookkeeping of `Cache`.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity

    def keep(self, key: Hashable, value: T) -> T:
        """Store a value and return it."""
        if len(self) >= self._capacity and key not in self:
            self.clear()
        self[key] = value
        return value


cache = Cache(CAPACITY)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=cache.reset)
