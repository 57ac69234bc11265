"""Making a generated function a *built-in*: a function that CPython calls as it calls `len`.

Such a call costs a few tens of nanoseconds, whereas `ctypes` and the Python around it cost some
microseconds. A built-in receives the Python objects themselves. It reads an array's shape and
address from the object, as the macros of NumPy's C API do, and calls a few functions of CPython and
of NumPy. `builtin.py` emits that code. This module finds those functions, and tests once that
objects are laid out as expected. If they are not, no built-in is made, and every call goes through
an executor and `ctypes`.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pac_array._engines.simd.runtime import memory
from pac_array._engines.simd.runtime.records import Table

# The size of every object's header, whose last word is the type. Free threading enlarges it.
HEADER_BYTES = object.__basicsize__
# Two bits of `ArrayFields.flags`.
C_CONTIGUOUS = 0x1
WRITEABLE = 0x400

_METH_FASTCALL = 0x80  # The function takes (self, address of the arguments, their number).
# The major version of NumPy's binary interface. It fixes `ArrayFields`, and the positions of the
# following functions in the table of the C API.
_NUMPY_ABI = 2
_ABI_VERSION, _EQUIVALENT_TYPES, _EMPTY = 0, 182, 184


class ArrayFields(NamedTuple):
    """The words of a NumPy array that follow the header which every Python object has."""

    data: int
    ndim: int
    """A 32-bit integer, as is `flags`. The upper half of its word is padding."""
    shape: int
    strides: int
    """These two are addresses of `ndim` words."""
    base: int
    dtype: int
    flags: int


class Interpreter(NamedTuple):
    """What a built-in needs to know of this process. Machine code itself holds no address."""

    # Python objects.
    none: int
    ndarray: int
    take_scratch: int
    new_scratch: int
    restore_scratch: int
    address_name: int
    """The string "address", which names an attribute of a scratch."""
    # Functions of NumPy and of CPython, under their names in C.
    PyArray_Empty: int
    PyArray_EquivTypes: int
    Py_IncRef: int
    Py_DecRef: int
    PyErr_Clear: int
    PyEval_SaveThread: int
    PyEval_RestoreThread: int
    PyLong_AsSize_t: int
    PyObject_GetAttr: int
    PyObject_Vectorcall: int


class _Context(np.ndarray[Any, Any]):
    """The `self` of a built-in: the address of the `Interpreter`, and that of the built-in's table.

    The context is an array because generated code can read arrays. It is a subclass so that it can
    have the attribute `keeps_alive`.
    """

    keeps_alive: object


_SCRATCH_OBJECTS = {
    "take_scratch": memory.idle_scratch.pop,
    "new_scratch": functools.partial(memory.Buffer, memory.SCRATCH_BYTES),
    "restore_scratch": memory.idle_scratch.append,
    "address_name": "address",
}


def _words_at(address: int, count: int) -> list[int]:
    return list((ctypes.c_int64 * count).from_address(address))


def _python_function(name: str, result: Any, *parameters: Any) -> Any:
    """Wrap a function of CPython anew, since other packages share `ctypes.pythonapi`'s wrappers."""
    return ctypes.PYFUNCTYPE(result, *parameters)((name, ctypes.pythonapi))


def _arrays_are_as_expected() -> bool:
    """Return whether an array object holds `ArrayFields`. The pointers are followed last."""
    sample = np.empty((3, 5), np.float32)[1:, ::2]
    words = _words_at(id(sample) + HEADER_BYTES - 8, 1 + len(ArrayFields._fields))
    sample_type, fields = words[0], ArrayFields(*words[1:])
    found = sample_type, fields.data, fields.base, fields.dtype
    if found != (id(np.ndarray), sample.ctypes.data, id(sample.base), id(sample.dtype)):
        return False
    if fields.ndim & 0xFFFFFFFF != sample.ndim or not fields.flags & WRITEABLE:
        return False
    return (*_words_at(fields.shape, 2), *_words_at(fields.strides, 2)) == (2, 3, 20, 8)


def _numpy_functions() -> dict[str, int] | None:
    """Return the addresses of NumPy's functions, or None if its binary interface is unknown."""
    capsule = sys.modules["numpy._core._multiarray_umath"]._ARRAY_API
    get_pointer = _python_function(
        "PyCapsule_GetPointer", ctypes.c_int64, ctypes.py_object, ctypes.c_char_p
    )
    api = get_pointer(capsule, None)
    abi_version = ctypes.PYFUNCTYPE(ctypes.c_uint32)(_words_at(api, 1)[_ABI_VERSION])()
    if abi_version >> 24 != _NUMPY_ABI:
        return None
    functions = _words_at(api, _EMPTY + 1)
    return {"PyArray_Empty": functions[_EMPTY], "PyArray_EquivTypes": functions[_EQUIVALENT_TYPES]}


def _interpreter() -> Table | None:
    """Return the table of the `Interpreter` record, or None if built-ins cannot be made."""
    if not memory.HEADERS_ARE_READABLE or not _arrays_are_as_expected():
        return None
    try:
        fields = _numpy_functions()
        if fields is None:
            return None
        for name in Interpreter._fields:
            if name.startswith("Py") and name not in fields:
                fields[name] = ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0
    except (AttributeError, KeyError):  # A program that embeds Python may hide its functions.
        return None
    objects = {"none": None, "ndarray": np.ndarray, **_SCRATCH_OBJECTS}
    fields |= {name: id(value) for name, value in objects.items()}
    return Table([Interpreter(**fields)])


# Every built-in holds the address of this table.
_INTERPRETER = _interpreter()


def is_available() -> bool:
    """Return whether generated functions can be made built-ins in this process."""
    return _INTERPRETER is not None


@functools.cache
def _maker(address: int) -> Callable[[_Context], Callable[..., Any]]:
    """Return a function that makes a built-in of the code at `address`, given its `self`."""
    allocate = _python_function("PyMem_RawCalloc", ctypes.c_int64, ctypes.c_size_t, ctypes.c_size_t)
    # CPython reads a built-in's `PyMethodDef` even while it frees the built-in. So that record is
    # never freed, like the code. Its words are name, code, flags and docstring. The name follows.
    name = b"pac_array_builtin"
    definition = allocate(1, 4 * 8 + len(name) + 1)
    if not definition:
        raise MemoryError("there is no memory for a built-in function")
    (ctypes.c_int64 * 3).from_address(definition)[:] = [definition + 4 * 8, address, _METH_FASTCALL]
    ctypes.memmove(definition + 4 * 8, name, len(name))
    new_function = _python_function(
        "PyCFunction_NewEx", ctypes.py_object, ctypes.c_int64, ctypes.py_object, ctypes.c_int64
    )
    no_module = 0
    return lambda context: new_function(definition, context, no_module)


def make_builtin(address: int, table: Table, keeps_alive: object = None) -> Callable[..., Any]:
    """Return the generated `Builtin` at `address` as a Python function that reads `table`.

    The function holds on to `table`, and to `keeps_alive`, which must include every table, array
    and dtype whose address is in `table`. `is_available()` must be true.
    """
    assert _INTERPRETER is not None
    context = _Context(2, np.int64)
    context[0] = _INTERPRETER.address
    context[1] = table.address
    context.keeps_alive = table, keeps_alive
    return _maker(address)(context)
