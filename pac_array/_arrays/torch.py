"""torch tensors."""

import torch

from pac_array._arrays.library import Library

LIBRARY = Library(
    "torch",
    lasting=lambda: torch.inference_mode(False),
    recorded=lambda tensor: tensor.requires_grad and torch.is_grad_enabled(),
    detached=torch.Tensor.detach,
    on_host=lambda tensor: tensor.is_cpu,
    to_host=lambda tensor: tensor.detach().resolve_conj().resolve_neg().cpu().numpy(),
    unmasked=lambda t: (t.get_data(), ~t.get_mask()) if hasattr(t, "get_mask") else (t, None),
    # Its `asarray` would leave the autograd graph.
    copy=lambda tensor: tensor.clone(memory_format=torch.contiguous_format),
    strides=torch.Tensor.stride,
)
