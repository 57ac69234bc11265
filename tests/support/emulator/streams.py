"""Devices, streams and memory for the stand-in, as unhelpful as CUDA allows.

The default stream works at once. Any other does nothing until somebody waits for it. Memory looks
like NaN until it is written, and again as soon as the stream that took it could hand it out anew.
"""

import collections
import contextlib
import dataclasses
import itertools
import weakref

import numpy as np

_by_pointer, _pointers = weakref.WeakValueDictionary(), itertools.count()


class Stream:
    def __init__(self, non_blocking=True):
        self.ptr, self._queue = next(_pointers), collections.deque()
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
        self._queue.append(work) if self.is_late else work()

    def drain(self):
        while self._queue:
            with np.errstate(all="ignore"):
                self._queue.popleft()()

    def synchronize(self):
        state.waits += 1
        self.drain()


@dataclasses.dataclass
class State:
    """How kernels run, and what has happened."""

    backwards: bool = False
    edit: object = None
    """A function that changes each source before it is built."""
    devices: list = dataclasses.field(default_factory=lambda: [0])
    streams: list = dataclasses.field(default_factory=lambda: [Stream()])
    allocators: list = dataclasses.field(default_factory=list)
    launches: list = dataclasses.field(default_factory=list)
    addresses: set = dataclasses.field(default_factory=set)
    """Those of the arrays that kernels were given."""
    waits: int = 0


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
    """It is told of each allocation and release. The bytes still come from NumPy."""

    def __init__(self, malloc_func, free_func):
        self._malloc, self._free = malloc_func, free_func

    def malloc(self, size):
        device, lease = Device().id, Memory()
        weakref.finalize(lease, self._free, self._malloc(size, device), device)
        return lease


@contextlib.contextmanager
def using_allocator(allocator):
    state.allocators.append(allocator)
    try:
        yield
    finally:
        state.allocators.pop()


def spoil(values):
    values[...] = np.frombuffer(b"\xff" * values.itemsize, values.dtype)[0]


class Memory:
    """What an array and its views share. Without `values` it is borrowed, and never freed."""

    def __init__(self, values=None):
        if values is not None:
            self._lease = [allocate(values.nbytes) for allocate in state.allocators[-1:]]
            weakref.finalize(self, _reuse, get_current_stream(), values).atexit = False


def _reuse(stream, values):
    spoil(values) if stream.done else stream.enqueue(lambda: spoil(values))
