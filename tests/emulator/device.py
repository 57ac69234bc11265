"""A stand-in for CuPy, with two devices. It has only names that the installed CuPy has.

Like CuPy's, its arrays do not mix with NumPy's, do not convert to them unasked, and can only be
used on the current device. Its `RawKernel` runs the source on the CPU.
"""

import dataclasses
import functools
import importlib
import operator
import sys
import types

import numpy as np

from tests.emulator import kernels


@dataclasses.dataclass
class State:
    """How kernels run, and what has happened."""

    backwards: bool = False
    edit: object = None
    """A function that changes each source before it is built."""
    devices: list = dataclasses.field(default_factory=lambda: [0])
    launches: list = dataclasses.field(default_factory=list)
    waits: int = 0


state = State()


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


def _inward(value):
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"an array on device {value.device.id} is used on {Device().id}")
        return value.data
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was passed to the device")
    return type(value)(map(_inward, value)) if type(value) in (list, tuple) else value


def _outward(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    return type(value)(map(_outward, value)) if type(value) in (list, tuple) else value


def _lifted(function):
    @functools.wraps(function)
    def call(*arguments, **options):
        with np.errstate(all="ignore"):
            options = {name: _inward(value) for name, value in options.items()}
            return _outward(function(*_inward(arguments), **options))

    return call


def _waiting(convert):
    def call(array):
        state.waits += 1
        return convert(array.data)

    return call


class ndarray:
    __array_ufunc__ = __hash__ = None
    __bool__, __int__, __float__ = map(_waiting, (bool, int, float))

    def __init__(self, data):
        self.data, self.device = data, Device()

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(_real.ndarray, name):
            raise AttributeError(name)
        value = getattr(self.data, name)
        if callable(value):
            return functools.partial(_lifted(getattr(np.ndarray, name)), self)
        return _outward(value)


_BINARY = "add sub mul truediv matmul pow and or xor lshift rshift".split()  # noqa: SIM905
for _name in (
    *(f"{side}{name}" for name in _BINARY for side in ("", "r", "i")),
    *("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs", "getitem", "setitem"),
):
    setattr(ndarray, f"__{_name}__", _lifted(getattr(np.ndarray, f"__{_name}__")))


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name

    def __call__(self, grid, block, args):
        assert type(grid) is type(block) is type(args) is tuple
        source = state.edit(self._code) if state.edit else self._code
        state.launches.append(source)
        kernels.launch(source, self._name, grid, block, _inward(args), state.backwards)


def array(value, dtype=None, copy=True):
    return ndarray(np.array(value.data if type(value) is ndarray else value, dtype))


def asarray(value, dtype=None):
    return value if type(value) is ndarray and dtype is None else array(value, dtype)


def asnumpy(value):
    state.waits += 1
    return value.data.copy()


def empty(shape, dtype):
    """Return memory that looks like NaN."""
    data = np.empty([operator.index(n) for n in np.atleast_1d(shape)], dtype)
    data.reshape(-1).view(np.uint8)[:] = 0xFF
    return ndarray(data)


def _mirror(name):
    """Return a module with what both CuPy and NumPy have under a name."""
    real, host = (sys.modules[name.replace("cupy", root)] for root in ("cupy", "numpy"))
    module = types.ModuleType(name)
    for attribute in set(dir(real)) & set(dir(host)):
        value = getattr(host, attribute)
        if not attribute.startswith("_") and not isinstance(value, types.ModuleType):
            plain = getattr(real, attribute) is value or not callable(value)
            setattr(module, attribute, value if plain else _lifted(value))
    return module


@functools.cache
def install():
    """Take CuPy's place for the rest of the process, and return the stand-in."""
    global _real
    _real = importlib.import_module("cupy")
    importlib.import_module("numpy.fft")
    modules = {name: _mirror(name) for name in ("cupy", "cupy.fft", "cupy.linalg")}
    cupy = modules["cupy"]
    cuda = modules["cupy.cuda"] = modules["cupy.cuda.device"] = types.ModuleType("cupy.cuda")
    cuda.Device, cuda.get_current_stream = Device, Device
    cupy.cuda, cupy.fft, cupy.linalg = cuda, modules["cupy.fft"], modules["cupy.linalg"]
    cupy.is_available = lambda: True
    for own in (ndarray, RawKernel, array, asarray, asnumpy, empty):
        setattr(cupy, own.__name__, own)
    sys.modules.update(modules)
    return cupy
