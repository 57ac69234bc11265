"""torch tensors."""

import torch
from torch.autograd import forward_ad

from pac_array._arrays.library import Array, Library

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


LIBRARY = Library(
    "torch",
    accept=_accept,
    readable=lambda tensor: not (tensor.is_meta or _transforming()),
    lasting=lambda: torch.inference_mode(False),
    recorded=_recorded,
    detached=torch.Tensor.detach,
    on_host=lambda tensor: tensor.is_cpu,
    to_host=lambda tensor: tensor.detach().resolve_conj().resolve_neg().cpu().numpy(),
    unmasked=lambda t: (t.get_data(), ~t.get_mask()) if hasattr(t, "get_mask") else (t, None),
    # Its `asarray` would leave the autograd graph.
    copy=lambda tensor: tensor.clone(memory_format=torch.contiguous_format),
    strides=torch.Tensor.stride,
)
