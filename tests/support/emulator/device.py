"""A stand-in for CuPy with two devices, built on NumPy.

It has only the names that both CuPy 13 and the installed CuPy have. Like CuPy's arrays, its arrays
do not mix with NumPy's, do not convert to them implicitly, and can be used only on the current
device. Its `RawKernel` runs the source on the CPU.
"""

import functools
import importlib
import operator
import sys
import types

import numpy as np

from tests.support.emulator import kernels, streams
from tests.support.emulator.streams import Device, Memory, fill_with_nan, get_current_stream, state
from tests.support.needs import require_emulator

NEW_IN_14 = set(
    """acos acosh asin asinh astype atan atan2 atanh bitwise_count bitwise_invert bitwise_left_shift
    bitwise_right_shift bool concat cumulative_prod cumulative_sum isdtype long
    matrix_transpose permute_dims pow put_along_axis trapezoid ulong unique_all unique_counts
    unique_inverse unique_values""".split()  # noqa: SIM905
)
# These functions need the values on the host, if only for the result's shape, so they wait.
WAITING = {"nonzero", "argwhere", "flatnonzero", "unique", "item", "tolist"}


def _arrays_in(value):
    if type(value) in (list, tuple):
        return [array for item in value for array in _arrays_in(item)]
    return [value] if isinstance(value, ndarray) else []


def _unwrapped(value):
    """Replace the stand-in's arrays in an argument with the NumPy arrays that they wrap."""
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"an array on device {value.device.id} is used on {Device().id}")
        return value.values
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was passed to the device")
    return type(value)(map(_unwrapped, value)) if type(value) in (list, tuple) else value


def _wrapped(value, sources, recompute):
    """Wrap a NumPy result that was computed from the arrays `sources`.

    On a late stream, a result that is not a view of a source is filled with NaNs. The stream gets
    its true values from `recompute` when somebody waits for it.
    """
    if type(value) in (list, tuple):
        parts = (_wrapped(v, sources, lambda n=n: recompute()[n]) for n, v in enumerate(value))
        return type(value)(parts)
    if not isinstance(value, np.ndarray | np.generic):
        return value
    value = np.asarray(value)
    for source in sources:
        if value is source.values:
            return source
        if np.may_share_memory(value, source.values):
            return ndarray(value, source.memory)
    if not (value.flags.writeable and value.size):
        return ndarray(value, Memory())
    if get_current_stream().is_late:
        fill_with_nan(value)
        get_current_stream().enqueue(lambda: np.copyto(value, recompute()))
    return ndarray(value, Memory(value))


def _lifted(function, in_place=False):
    """Turn a NumPy function into one that takes the stand-in's arrays, on the current stream."""

    @functools.wraps(function)
    def call(*arguments, **options):
        sources = _arrays_in([arguments, *options.values()])
        stream = get_current_stream()
        inner = {name: _unwrapped(value) for name, value in options.items()}
        run = functools.partial(function, *_unwrapped(arguments), **inner)
        name = getattr(function, "__name__", "")
        if name in WAITING or (name == "__getitem__" and any(a.dtype == bool for a in sources[1:])):
            stream.synchronize()
        with np.errstate(all="ignore"):
            if in_place or options.get("out") is not None:
                stream.enqueue(run)
                return options.get("out", arguments[0])
            return _wrapped(run(), sources, run)

    return call


def _waiting(convert):
    """Return a method that waits for the stream, and converts an array to a Python scalar."""

    def call(array):
        get_current_stream().synchronize()
        return convert(array.values)

    return call


class ndarray:
    __array_ufunc__ = __hash__ = None
    __bool__, __int__, __float__ = map(_waiting, (bool, int, float))

    def __init__(self, values, memory):
        self.values = values
        self.memory = memory
        self.device = Device()

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self.values.ctypes.data, mem=self.memory)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name.startswith("_") or name in ("byteswap", "mT") or not hasattr(_real.ndarray, name):
            raise AttributeError(name)
        value = getattr(self.values, name)
        if callable(value):
            return functools.partial(_lifted(getattr(np.ndarray, name)), self)
        return _lifted(operator.attrgetter(name))(self) if isinstance(value, np.ndarray) else value


_BINARY = "add sub mul truediv matmul pow and or xor lshift rshift".split()  # noqa: SIM905
for _name in (
    *(f"{side}{name}" for name in _BINARY for side in ("", "r", "i")),
    *("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs", "getitem", "setitem"),
):
    _in_place = _name == "setitem" or (_name[0] == "i" and _name[1:] in _BINARY)
    setattr(ndarray, f"__{_name}__", _lifted(getattr(np.ndarray, f"__{_name}__"), _in_place))


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name

    def __call__(self, grid, block, args):
        assert type(grid) is type(block) is type(args) is tuple
        source = state.edit(self._code) if state.edit else self._code
        state.launches.append(source)
        state.addresses.update(array.data.ptr for array in _arrays_in(args))
        launch = source, self._name, grid, block, _unwrapped(args), state.backwards
        get_current_stream().enqueue(functools.partial(kernels.launch, *launch))


def array(value, dtype=None, copy=True):
    """Like CuPy, read the host's values at once, but do not wait for them to reach the device."""
    if type(value) is ndarray:
        return _lifted(np.array)(value, dtype)
    return _lifted(np.array(value, dtype).copy)()


def asarray(value, dtype=None):
    return value if type(value) is ndarray and dtype is None else array(value, dtype)


def asnumpy(value):
    get_current_stream().synchronize()
    return value.values.copy()


def empty(shape, dtype):
    values = np.empty([operator.index(n) for n in np.atleast_1d(shape)], dtype)
    fill_with_nan(values)
    return ndarray(values, Memory(values))


def from_dlpack(value):
    return ndarray(np.from_dlpack(value.values if type(value) is ndarray else value), Memory())


def may_share_memory(a, b):
    """Like CuPy, assume that different allocations cannot overlap."""
    return a.memory is b.memory and np.may_share_memory(a.values, b.values)


def _mirror(name):
    """Return a stand-in for the CuPy module `name`, with the attributes that NumPy also has."""
    real, host = (sys.modules[name.replace("cupy", root)] for root in ("cupy", "numpy"))
    module = types.ModuleType(name)
    for attribute in set(dir(real)) & set(dir(host)) - NEW_IN_14:
        value = getattr(host, attribute)
        if not attribute.startswith("_") and not isinstance(value, types.ModuleType):
            plain = getattr(real, attribute) is value or not callable(value)
            setattr(module, attribute, value if plain else _lifted(value))
    return module


@functools.cache
def install():
    """Take CuPy's place for the rest of the process, and return the stand-in."""
    global _real
    require_emulator()
    _real = importlib.import_module("cupy")
    importlib.import_module("numpy.fft")
    modules = {name: _mirror(name) for name in ("cupy", "cupy.fft", "cupy.linalg")}
    cupy = modules["cupy"]
    cuda = modules["cupy.cuda"] = modules["cupy.cuda.device"] = types.ModuleType("cupy.cuda")
    for name in set(dir(_real.cuda)) & set(dir(streams)) - {"Memory"}:
        if not name.startswith("_"):
            setattr(cuda, name, getattr(streams, name))
    cupy.cuda, cupy.fft, cupy.linalg = cuda, modules["cupy.fft"], modules["cupy.linalg"]
    cupy.is_available = lambda: True
    for override in (
        ndarray,
        RawKernel,
        array,
        asarray,
        asnumpy,
        empty,
        from_dlpack,
        may_share_memory,
    ):
        setattr(cupy, override.__name__, override)
    sys.modules.update(modules)
    return cupy
