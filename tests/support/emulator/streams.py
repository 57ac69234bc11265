"""Devices, streams and memory for the stand-in for CuPy. They are as unhelpful as CUDA allows.

The default stream does its work at once. Any other stream is *late*: it does nothing until somebody
waits for it. Memory holds NaNs until it is written. Freed memory is filled with NaNs again, as soon
as the stream that allocated it could reuse it.
"""

import collections
import contextlib
import dataclasses
import itertools
import weakref

import numpy as np

_by_pointer = weakref.WeakValueDictionary()
_pointers = itertools.count()


class Stream:
    def __init__(self, non_blocking=True):
        self.ptr = next(_pointers)
        self._queue = collections.deque()
        _by_pointer[self.ptr] = self

    def __enter__(self):
        state.streams.append(self)
        return self

    def __exit__(self, *_):
        state.streams.pop()

    @classmethod
    def from_external(cls, stream):
        return _by_pointer[stream.__cuda_stream__()[1]]

    @property
    def is_late(self):
        return self.ptr > 0

    @property
    def done(self):
        return not self._queue

    def enqueue(self, work):
        if self.is_late:
            self._queue.append(work)
        else:
            work()

    def drain(self):
        while self._queue:
            with np.errstate(all="ignore"):
                self._queue.popleft()()

    def synchronize(self):
        state.waits += 1
        self.drain()


@dataclasses.dataclass
class State:
    """The emulator's settings, and a record of what it has done."""

    backwards: bool = False
    """Whether threads and thread blocks run from the last to the first."""
    edit: object = None
    """A function that changes each source before it is built."""
    devices: list = dataclasses.field(default_factory=lambda: [0])
    streams: list = dataclasses.field(default_factory=lambda: [Stream()])
    allocators: list = dataclasses.field(default_factory=list)
    """These three are stacks, whose last entry is the current one."""
    launches: list = dataclasses.field(default_factory=list)
    """The source of each kernel that was launched."""
    addresses: set = dataclasses.field(default_factory=set)
    """The addresses of the arrays that kernels were given."""
    waits: int = 0
    """How often the host has waited for a stream or a device."""


state = State()


def get_current_stream():
    return state.streams[-1]


def ExternalStream(ptr, device_id=-1):
    return _by_pointer[ptr]


class Device:
    def __init__(self, device=None):
        self.id = state.devices[-1] if device is None else getattr(device, "id", device)

    def __eq__(self, other):  # This leaves it unhashable, as CuPy's is.
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        state.devices.append(self.id)

    def __exit__(self, *_):
        state.devices.pop()

    def synchronize(self):
        state.waits += 1
        for stream in list(_by_pointer.values()):
            stream.drain()


class PythonFunctionAllocator:
    """Calls its two functions for each allocation and release. The bytes still come from NumPy."""

    def __init__(self, malloc_func, free_func):
        self._malloc, self._free = malloc_func, free_func

    def malloc(self, size):
        device = Device().id
        lease = Memory()
        weakref.finalize(lease, self._free, self._malloc(size, device), device)
        return lease


@contextlib.contextmanager
def using_allocator(allocator):
    state.allocators.append(allocator)
    try:
        yield
    finally:
        state.allocators.pop()


def fill_with_nan(values):
    """Set every bit of an array, which makes a float NaN."""
    values[...] = np.frombuffer(b"\xff" * values.itemsize, values.dtype)[0]


class Memory:
    """The allocation behind an array and its views. Without `values` it is never freed."""

    def __init__(self, values=None):
        if values is not None:
            self._lease = [allocate(values.nbytes) for allocate in state.allocators[-1:]]
            weakref.finalize(self, _reuse, get_current_stream(), values).atexit = False


def _reuse(stream, values):
    """Overwrite freed memory, after the work that its stream has been given so far."""
    if stream.done:
        fill_with_nan(values)
    else:
        stream.enqueue(lambda: fill_with_nan(values))
