"""Building a kernel's source with g++ and launching it, more strictly than a driver would."""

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
    """Return the library, the C types of the kernel's parameters, and its most threads."""
    pattern = rf'extern "C" __global__ void __launch_bounds__\((\d+), \d\) {name}\((.*)\)'
    threads, parameters = re.search(pattern, source).groups()
    kinds = [parameter.rpartition(" ")[0] for parameter in parameters.split(", ")]
    values = ", ".join(f"*({kind}*)values[{n}]" for n, kind in enumerate(kinds))
    entry = f'extern "C" void entry(void** values) {{ {name}({values}); }}'
    _fibres()
    return _build(source + entry, "-include", HERE / "cuda.h"), kinds, int(threads)


def _check(kinds, arguments):
    if len(arguments) != len(kinds):
        raise TypeError(f"the kernel takes {len(kinds)} arguments, not {len(arguments)}")
    for kind, value in zip(kinds, arguments, strict=True):
        if kind.endswith("*") and type(value) is np.uint64 and value == 0:
            continue  # A null pointer.
        wanted = np.ndarray if kind.endswith("*") else np.generic
        dtype = DTYPES[kind.removeprefix("const ").removesuffix("*")]
        if not isinstance(value, wanted) or value.dtype != dtype:
            raise TypeError(f"a parameter of type {kind} got {value!r}")
        if not value.flags.c_contiguous:
            raise TypeError(f"a parameter of type {kind} got an array that is not contiguous")


def launch(source, name, grid, block, arguments, backwards):
    """Run a kernel on copies of the arrays that touch a guard page at one end."""
    library, kinds, most_threads = _compiled(source, name)
    _check(kinds, arguments)
    if len(grid) != 1 or not 1 <= grid[0] < 2**31:
        raise ValueError(f"grid {grid} is empty, past CUDA's limits or not one-dimensional")
    if not 1 <= math.prod(block) <= min(most_threads, 1024):
        raise ValueError(f"block {block} is past the kernel's launch bounds")
    pairs = list(zip(kinds, arguments, strict=True))
    written = [a for kind, a in pairs if isinstance(a, np.ndarray) and "const" not in kind]
    arrays = [a for a in arguments if isinstance(a, np.ndarray)]
    if any(np.shares_memory(a, b) for a in written for b in arrays if a is not b):
        raise ValueError("the kernel writes to an array that another argument overlaps")

    copies = {id(a): guarded(a.reshape(-1), at_end=not backwards) for a in arrays}
    cells = [np.array(copies[id(a)].ctypes.data if id(a) in copies else a) for a in arguments]
    values = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    functions = library.entry, library.spoil_shared
    if _fibres().launch(*functions, values, *grid, *block, backwards):
        raise RuntimeError("the threads of a block diverged at a barrier")
    for array in written:
        array[...] = copies[id(array)].reshape(array.shape)
