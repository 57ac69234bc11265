"""Build a kernel with g++ and run it on the CPU, with stricter checks than a CUDA driver makes."""

import ctypes
import functools
import math
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.support.guards import guarded
from tests.support.needs import require_emulator

HERE = Path(__file__).parent
DTYPES = {
    "float": "f4", "double": "f8", "float2": "c8", "double2": "c16", "int": "i4", "long long": "i8",
}  # fmt: skip


def _build(source, *flags, mode=ctypes.RTLD_LOCAL):
    require_emulator()
    with tempfile.TemporaryDirectory() as folder:
        # The loader knows a library by its path, so no two may share one.
        library = Path(folder, f"{abs(hash(source))}.so")
        command = ["g++", "-shared", "-fPIC", "-xc++", "-std=c++17", *flags, "-o", library, "-"]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(library, mode)


@functools.cache
def _fibres():
    return _build((HERE / "fibres.cpp").read_text(), "-O1", mode=ctypes.RTLD_GLOBAL)


@functools.cache
def _compiled(source, name):
    """Return the library, the C types of the kernel's parameters, and its launch bound."""
    pattern = rf'extern "C" __global__ void __launch_bounds__\((\d+), \d\) {name}\((.*)\)'
    threads, parameters = re.search(pattern, source).groups()
    c_types = [parameter.rpartition(" ")[0] for parameter in parameters.split(", ")]
    values = ", ".join(f"*({c_type}*)values[{n}]" for n, c_type in enumerate(c_types))
    entry = f'extern "C" void entry(void** values) {{ {name}({values}); }}'
    _fibres()
    return _build(source + entry, "-include", HERE / "cuda.h"), c_types, int(threads)


def _check(c_types, arguments):
    """Raise unless each argument has exactly its parameter's type, and is contiguous."""
    if len(arguments) != len(c_types):
        raise TypeError(f"the kernel takes {len(c_types)} arguments, not {len(arguments)}")
    for c_type, value in zip(c_types, arguments, strict=True):
        if c_type.endswith("*") and type(value) is np.uint64 and value == 0:
            continue  # A null pointer.
        wanted = np.ndarray if c_type.endswith("*") else np.generic
        dtype = DTYPES[c_type.removeprefix("const ").removesuffix("*")]
        if not isinstance(value, wanted) or value.dtype != dtype:
            raise TypeError(f"a parameter of type {c_type} got {value!r}")
        if not value.flags.c_contiguous:
            raise TypeError(f"a parameter of type {c_type} got an array that is not contiguous")


def launch(source, name, grid, block, arguments, backwards):
    """Run a kernel on copies of its arrays, and copy back the arrays that it may write.

    Each copy touches a guard page: at its start if the threads run `backwards`, else at its end.
    """
    library, c_types, most_threads = _compiled(source, name)
    _check(c_types, arguments)
    if len(grid) != 1 or not 1 <= grid[0] < 2**31:
        raise ValueError(f"grid {grid} is empty, past CUDA's limits or not one-dimensional")
    if not 1 <= math.prod(block) <= min(most_threads, 1024):
        raise ValueError(f"block {block} is past the kernel's launch bounds")
    pairs = list(zip(c_types, arguments, strict=True))
    written = [a for c_type, a in pairs if isinstance(a, np.ndarray) and "const" not in c_type]
    arrays = [a for a in arguments if isinstance(a, np.ndarray)]
    if any(np.shares_memory(a, b) for a in written for b in arrays if a is not b):
        raise ValueError("the kernel writes to an array that another argument overlaps")

    copies = {id(a): guarded(a.reshape(-1), at_end=not backwards) for a in arrays}
    # The entry point takes a pointer to each argument. An array's argument is its address.
    slots = [np.array(copies[id(a)].ctypes.data if id(a) in copies else a) for a in arguments]
    values = (ctypes.c_void_p * len(slots))(*(slot.ctypes.data for slot in slots))
    functions = library.entry, library.fill_shared_with_nan
    if _fibres().launch(*functions, values, *grid, *block, backwards):
        raise RuntimeError("the threads of a block diverged at a barrier")
    for array in written:
        array[...] = copies[id(array)].reshape(array.shape)
