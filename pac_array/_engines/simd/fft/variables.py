"""Mutable vectors, for the sums that a kernel carries through a loop. This module emits code."""

from typing import Any

from pac_array._engines.simd.jit.vectors import Kernel


class VectorVariable:
    """A mutable real vector, with no value at first. LLVM keeps it in a register if it can."""

    def __init__(self, k: Kernel) -> None:
        self._k = k
        self._slot = k.slot(k.vector)

    def get(self) -> Any:
        """Return the LLVM value that the variable holds."""
        return self._k.builder.load(self._slot, typ=self._k.vector)

    def set(self, vector: Any) -> None:
        """Store an LLVM value in the variable."""
        self._k.builder.store(vector, self._slot)

    def clear(self) -> None:
        """Set every lane to zero."""
        self.set(self._k.vector(None))
