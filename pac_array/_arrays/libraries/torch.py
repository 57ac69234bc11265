"""torch tensors."""

import torch
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad

from pac_array._arrays.libraries import torch_cuda
from pac_array._arrays.library import Array, Library, widened_matmul

# Under `torch.func`, every operation gives a wrapper that has no memory. This has no public name.
_transforming = torch._C._are_functorch_transforms_active


def _accept(tensor: Array, name: str) -> Array:
    if torch.jit.is_tracing():  # type: ignore[attr-defined,no-untyped-call]
        raise TypeError(
            f"{name} is being recorded by torch.jit.trace, which would keep this one result as a "
            "constant. Call pac_array outside the traced function."
        )
    return tensor


def _recorded(tensor: Array) -> bool:
    if (tensor.requires_grad and torch.is_grad_enabled()) or _transforming():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None  # type: ignore[no-untyped-call]


def _tracing() -> bool:
    keys = torch._C._TorchDispatchModeKey
    return any(torch._C._get_dispatch_mode(key) is not None for key in (keys.FAKE, keys.PROXY))


def _captured(tensor: Array) -> bool:
    return isinstance(tensor, FakeTensor) or (
        torch._C._len_torch_dispatch_stack() > 0 and _tracing()
    )


def _matmul(a: Array, b: Array) -> Array:
    if a.is_cpu:
        return a @ b
    settings = torch.backends.cuda.matmul
    lowered = getattr(settings, "fp32_precision", None) or ("tf32" if settings.allow_tf32 else "")
    return widened_matmul(a, b) if lowered == "tf32" or a.is_xpu else a @ b


LIBRARY = Library(
    "torch",
    accept=_accept,
    device=lambda tensor: tensor.device,
    place=lambda tensor: tensor.device,
    readable=lambda tensor: not (tensor.is_meta or _transforming() or _captured(tensor)),
    captured=_captured,
    scope=_tracing,
    matmul=_matmul,
    lasting=lambda: torch.inference_mode(False),
    recorded=_recorded,
    detached=torch.Tensor.detach,
    on_host=lambda tensor: tensor.is_cpu,
    to_host=lambda tensor: tensor.detach().resolve_conj().resolve_neg().cpu().numpy(),
    on_cuda=torch_cuda.can_lend,
    to_cuda=torch_cuda.lend,
    current=torch_cuda.current,
    make_stream_safe=torch_cuda.make_tensor_stream_safe,
    unmasked=lambda t: (t.get_data(), ~t.get_mask()) if hasattr(t, "get_mask") else (t, None),
    # Its `asarray` would leave the autograd graph.
    copy=lambda tensor: tensor.clone(memory_format=torch.contiguous_format),
    strides=torch.Tensor.stride,
)
