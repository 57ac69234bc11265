"""Importing this registers our operators with torch, as `torch.export.load` needs."""

from pac_array._frameworks import torch_ops as _torch_ops  # noqa: F401
