"""An array library on one device: how to send to it, wait for it, and call its own FFT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pac_array._machine import memory_bytes


class NoDeviceError(Exception):
    """The device that was asked for is not there."""


class Backend(NamedTuple):
    """An array library on one device.

    `send` moves a NumPy array to the device, and `fetch` moves it back. `finish` waits until an
    array has been computed, and returns it. `fft` is the library's FFT module, and `compile` is its
    JIT compiler, if one is used.
    """

    name: str
    send: Callable[[Any], Any]
    fetch: Callable[[Any], Any]
    finish: Callable[[Any], Any]
    fft: Any
    free_bytes: int
    compile: Callable[[Any], Any] = lambda function: function
    fft_name: str = "own FFT"


def _numpy(gpu: int | None, engine: str) -> Backend:
    if gpu is not None:
        raise NoDeviceError("NumPy has no GPU")
    return Backend("NumPy on the CPU", np.asarray, np.asarray, np.asarray, np.fft, memory_bytes())


def _cupy(gpu: int | None, engine: str) -> Backend:
    import cupy

    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError:
        count = 0
    if gpu is None or gpu >= count:
        raise NoDeviceError("CuPy needs a GPU, and finds none by that number")
    device = cupy.cuda.Device(gpu)
    device.use()
    name = cupy.cuda.runtime.getDeviceProperties(gpu)["name"].decode()

    def finish(array: Any) -> Any:
        device.synchronize()
        return array

    free = device.mem_info[0]
    return Backend(
        f"CuPy on {name}", cupy.asarray, cupy.asnumpy, finish, cupy.fft, free, fft_name="cuFFT"
    )


def _torch(gpu: int | None, engine: str) -> Backend:
    import torch

    torch.set_num_threads(1)
    if gpu is not None and gpu >= torch.cuda.device_count():
        raise NoDeviceError("torch finds no GPU by that number")
    device = torch.device("cpu" if gpu is None else f"cuda:{gpu}")

    def finish(array: Any) -> Any:
        if gpu is not None:
            torch.cuda.synchronize(device)
        return array

    return Backend(
        f"torch on {'the CPU' if gpu is None else torch.cuda.get_device_name(gpu)}",
        lambda array: torch.asarray(array, device=device),
        lambda tensor: tensor.numpy(force=True),
        finish,
        torch.fft,
        memory_bytes() if gpu is None else torch.cuda.mem_get_info(gpu)[0],
    )


def _jax(gpu: int | None, engine: str) -> Backend:
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        device = jax.devices("cpu" if gpu is None else "gpu")[gpu or 0]
    except (RuntimeError, IndexError):
        raise NoDeviceError("JAX finds no GPU by that number") from None
    traced = engine == "portable" or gpu is not None  # The simd engine needs concrete arrays.
    return Backend(
        f"JAX on {device.device_kind}",
        lambda array: jax.device_put(array, device),
        np.asarray,
        jax.block_until_ready,
        jax.numpy.fft,
        (device.memory_stats() or {}).get("bytes_limit", memory_bytes()),
        jax.jit if traced else lambda function: function,
    )


BACKENDS = {"numpy": _numpy, "cupy": _cupy, "torch": _torch, "jax": _jax}
