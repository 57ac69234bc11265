"""Importing this module registers the operators of pac_array with torch.

An exported graph refers to those operators by name. Run ``import pac_array.torch`` before
`torch.export.load` reads such a graph. It needs torch 2.8 or later.
"""

from pac_array._frameworks import torch_ops as _torch_ops  # noqa: F401
