"""Lend torch's CUDA tensors to CuPy, so that the `cuda` engine can run on them without a copy.

While it has them, CuPy uses the tensor's device, torch's current stream and torch's memory pool.
"""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch

from pac_array._arrays.library import Array, make_stream_safe


def is_cuda(tensor: Array) -> bool:
    """Return whether a tensor is on an NVIDIA GPU. torch also says "cuda" for AMD's (HIP)."""
    return bool(tensor.is_cuda) and torch.version.hip is None


@functools.cache
def _cupy() -> Any:
    """Return the module `cupy`, or None if it cannot be imported."""
    try:
        return importlib.import_module("cupy")
    except ImportError:
        return None


def can_lend(tensor: Array) -> bool:
    """Return whether a tensor is on an NVIDIA GPU, and CuPy is installed."""
    return is_cuda(tensor) and _cupy() is not None


@functools.cache
def _allocator() -> Any:
    """Return a CuPy allocator that takes its memory from torch's pool.

    With a pool of its own, CuPy could not use the memory that torch keeps idle.
    """
    return _cupy().cuda.PythonFunctionAllocator(
        lambda size, device: torch.cuda.caching_allocator_alloc(size, device),
        lambda address, device: torch.cuda.caching_allocator_delete(address),  # type: ignore[no-untyped-call]
    )


@contextlib.contextmanager
def _torch_settings_in_cupy(device_index: int) -> Iterator[None]:
    """Make CuPy use this device, torch's current stream on it, and torch's memory pool."""
    cuda = _cupy().cuda
    torch_stream = torch.cuda.current_stream(device_index)
    if hasattr(cuda.Stream, "from_external") and hasattr(torch_stream, "__cuda_stream__"):
        cupy_stream = cuda.Stream.from_external(torch_stream)
    else:  # CuPy 14 deprecates `ExternalStream`, and CuPy 13 has nothing else.
        cupy_stream = cuda.ExternalStream(torch_stream.cuda_stream, device_index)
    with cuda.Device(device_index), cupy_stream, cuda.using_allocator(_allocator().malloc):
        yield


def device_context(tensor: Array) -> AbstractContextManager[None] | None:
    """Return the context in which CuPy may work on a tensor, or None if it cannot be lent."""
    return _torch_settings_in_cupy(tensor.get_device()) if can_lend(tensor) else None


def lend(tensor: Array) -> Array:
    """Return a CuPy view of a tensor, or a copy if torch has flagged it conjugated or negated."""
    return _cupy().from_dlpack(tensor.detach().resolve_conj().resolve_neg())


def make_tensor_stream_safe(tensor: Array) -> None:
    """Make a tensor on an NVIDIA GPU safe to read on any stream. Leave any other tensor alone."""
    if is_cuda(tensor):
        wait = functools.partial(torch.cuda.synchronize, tensor.get_device())
        make_stream_safe(tensor, tensor.untyped_storage(), wait)
