"""Lending torch's CUDA tensors to CuPy, with their device, their stream and their memory pool."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch

from pac_array._arrays.library import Array, make_stream_safe


def is_cuda(tensor: Array) -> bool:
    """Return whether a tensor is on an NVIDIA GPU. torch calls AMD's "cuda" too."""
    return bool(tensor.is_cuda) and torch.version.hip is None


@functools.cache
def _cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError:
        return None


def can_lend(tensor: Array) -> bool:
    """Return whether a tensor has memory on such a GPU, and CuPy is there to borrow it."""
    return is_cuda(tensor) and _cupy() is not None


@functools.cache
def _allocator() -> Any:
    """Take memory from torch. A second pool could not have what the first one keeps idle."""
    return _cupy().cuda.PythonFunctionAllocator(
        lambda size, device: torch.cuda.caching_allocator_alloc(size, device),
        lambda address, device: torch.cuda.caching_allocator_delete(address),  # type: ignore[no-untyped-call]
    )


@contextlib.contextmanager
def _lent(number: int) -> Iterator[None]:
    cuda, stream = _cupy().cuda, torch.cuda.current_stream(number)
    if hasattr(cuda.Stream, "from_external") and hasattr(stream, "__cuda_stream__"):
        borrowed = cuda.Stream.from_external(stream)
    else:  # CuPy 14 deprecates this, and CuPy 13 has nothing else.
        borrowed = cuda.ExternalStream(stream.cuda_stream, number)
    with cuda.Device(number), borrowed, cuda.using_allocator(_allocator().malloc):
        yield


def current(tensor: Array) -> AbstractContextManager[None] | None:
    """Return the context in which CuPy works where and when torch would."""
    return _lent(tensor.get_device()) if can_lend(tensor) else None


def lend(tensor: Array) -> Array:
    """View a tensor with CuPy. Only a lazy conjugate or negative is copied."""
    return _cupy().from_dlpack(tensor.detach().resolve_conj().resolve_neg())


def make_tensor_stream_safe(tensor: Array) -> None:
    """Do `make_stream_safe`, if the tensor has streams."""
    if is_cuda(tensor):
        wait = functools.partial(torch.cuda.synchronize, tensor.get_device())
        make_stream_safe(tensor, tensor.untyped_storage(), wait)
