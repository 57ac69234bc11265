"""The `Library` record for torch tensors.

To compile or export a function, torch runs it on *fake tensors*, which have a shape and a dtype but
no values. The transforms of `torch.func`, such as `vmap` and `grad`, also hide a tensor's memory.
"""

import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad

from pac_array._arrays.libraries import torch_cuda
from pac_array._arrays.library import Array, Library, widened_matmul

# Whether a transform of `torch.func` is running. If so, every operation returns a wrapper that has
# no memory. torch has no public name for this test.
_in_func_transform = torch._C._are_functorch_transforms_active


def _accept(tensor: Array, name: str) -> Array:
    """Return the argument called `name`, unless `torch.jit.trace` is running."""
    if torch.jit.is_tracing():  # type: ignore[attr-defined,no-untyped-call]
        raise TypeError(
            f"{name} is being recorded by torch.jit.trace, which would keep this one result as a "
            "constant. Call pac_array outside the traced function."
        )
    return tensor


def _unmasked(tensor: Array) -> tuple[Array, Array]:
    if hasattr(tensor, "get_mask"):  # The mask of a `MaskedTensor` is true where a value is valid.
        return tensor.get_data(), ~tensor.get_mask()
    return tensor, None


def _recorded(tensor: Array) -> bool:
    """Return whether reverse mode, `torch.func` or forward mode is following the tensor."""
    if (tensor.requires_grad and torch.is_grad_enabled()) or _in_func_transform():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None  # type: ignore[no-untyped-call]


def _is_tracing() -> bool:
    """Return whether torch is making fake tensors (FAKE) or writing a graph (PROXY)."""
    keys = torch._C._TorchDispatchModeKey
    return any(torch._C._get_dispatch_mode(key) is not None for key in (keys.FAKE, keys.PROXY))


def _captured(tensor: Array) -> bool:
    """Return whether the tensor is fake, or torch is tracing the operations on real tensors."""
    if isinstance(tensor, FakeTensor):
        return True
    has_dispatch_mode = torch._C._len_torch_dispatch_stack() > 0  # A quick test, usually false.
    return has_dispatch_mode and _is_tracing()


def _matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b`` in full precision.

    A complex64 product is done in complex128 on an Intel GPU ("xpu"), or if torch's settings let
    CUDA round the factors to TF32, which has ten bits of mantissa. Those settings do not concern
    other devices, and Apple's MPS has no complex128. A meta tensor is treated as one on CUDA.
    """
    may_round = a.is_xpu or ((a.is_cuda or a.is_meta) and _cuda_uses_tf32())
    return widened_matmul(a, b) if may_round else a @ b


def _cuda_uses_tf32() -> bool:
    settings = torch.backends.cuda.matmul
    precision = getattr(settings, "fp32_precision", None)  # Older versions have only `allow_tf32`.
    return bool(precision == "tf32" if precision else settings.allow_tf32)


LIBRARY = Library(
    name="torch",
    accept=_accept,
    unmasked=_unmasked,
    strides=torch.Tensor.stride,
    device=lambda tensor: tensor.device,
    device_key=lambda tensor: tensor.device,
    device_context=torch_cuda.device_context,
    make_stream_safe=torch_cuda.make_tensor_stream_safe,
    on_host=lambda tensor: tensor.is_cpu,
    # torch may store a conjugation or a negation as a flag, which NumPy would not see.
    to_host=lambda tensor: tensor.detach().resolve_conj().resolve_neg().cpu().numpy(),
    on_cuda=torch_cuda.can_lend,
    to_cuda=torch_cuda.lend,
    readable=lambda tensor: not (tensor.is_meta or _in_func_transform() or _captured(tensor)),
    captured=_captured,
    current_trace=_is_tracing,
    # A tensor that is made in inference mode could not be used by autograd in a later call.
    outside_trace=lambda: torch.inference_mode(False),
    recorded=_recorded,
    detached=torch.Tensor.detach,
    # The default, `asarray`, would detach the copy from the autograd graph.
    copy=lambda tensor: tensor.clone(memory_format=torch.contiguous_format),
    matmul=_matmul,
)
