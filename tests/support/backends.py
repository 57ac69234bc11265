"""The array libraries, devices and vector widths under test.

In CI a missing library fails its tests. Only a GPU may be absent.
"""

import contextlib
import dataclasses
import functools

import numpy as np
import pytest

from pac_array._engines.simd.jit.target import host_targets
from tests.support.checker import PORTABLE, SIMD, Backend
from tests.support.emulator import device


@functools.cache
def has_gpu():
    """Return whether CuPy is installed and finds a GPU."""
    try:
        return __import__("cupy").is_available()
    except (ImportError, RuntimeError):  # CuPy 13 raises if there is no driver.
        return False


def _strict(name, double=True):
    """Return the backend of array_api_strict on the device called `name`."""
    import array_api_strict as xp

    def fetch(array):
        return np.asarray(array.to_device(xp.Device("CPU_DEVICE")))

    return Backend(
        "portable", lambda a: xp.asarray(a, device=xp.Device(name), copy=True), fetch, double
    )


def _torch(engine):
    import torch

    return Backend(
        engine, lambda a: torch.from_numpy(np.array(a)), lambda t: t.resolve_conj().numpy()
    )


@contextlib.contextmanager
def jax_x64(enabled):
    """Switch JAX's 64-bit dtypes on or off, in a way that works on the oldest supported JAX."""
    import jax

    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", enabled)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


@contextlib.contextmanager
def _jax(engine, double):
    import jax

    with jax_x64(double):
        yield Backend(engine, jax.numpy.asarray, double=double)


emulated = pytest.mark.skipif(has_gpu(), reason="a real CuPy is in use")


def cupy_module():
    """Return CuPy if there is a GPU, and else the emulator's stand-in."""
    return __import__("cupy") if has_gpu() else device.install()


def cupy_backend(engine):
    """Return a backend that runs `engine` on CuPy arrays, real or emulated."""
    cupy = cupy_module()
    return Backend(engine, cupy.asarray, cupy.asnumpy)


# Each function returns a `Backend`, or a context manager that yields one.
MAKERS = {
    "simd": lambda: SIMD,
    "portable": lambda: PORTABLE,
    "strict": lambda: _strict("device1"),
    "strict-no-float64": lambda: _strict("no_float64", double=False),
    "strict-no-x64": lambda: _strict("no_x64", double=False),
    "torch-simd": lambda: _torch("simd"),
    "torch-portable": lambda: _torch("portable"),
    "jax-simd": lambda: _jax("simd", double=False),
    "jax-portable": lambda: _jax("portable", double=True),
    "cupy-portable": lambda: cupy_backend("portable"),
}
if has_gpu():  # The emulator builds each kernel with g++, so it runs only chosen tests.
    MAKERS["cupy-cuda"] = lambda: cupy_backend("cuda")


def open_backend(name):
    """Return a context in which the backend of this name can be used."""
    backend = MAKERS[name]()
    return contextlib.nullcontext(backend) if isinstance(backend, Backend) else backend


# The targets of the simd engine, one for each vector width under test.
BUILDS = dict(host_targets())
if "AVX-512" not in BUILDS:  # LLVM splits vectors that are too wide, so any CPU can run them.
    widest = next(iter(BUILDS.values()))
    BUILDS["512-bit"] = dataclasses.replace(widest, name="512-bit", vector_bytes=64, registers=32)
