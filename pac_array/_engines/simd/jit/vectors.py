"""Vectors of reals and of complex numbers, for the tracer to print as LLVM IR.

Work arrays are *planar*: a complex vector is `lanes` real parts followed by `lanes` imaginary
parts, so arithmetic needs no shuffles. Users' complex arrays are *interleaved*.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pac_array._engines.simd.jit.builder import INT, INT32, Function, Int
from pac_array._engines.simd.jit.target import Target
from pac_array._math.tracing import Complex

_CONTRACT = ("contract",)  # The only liberty taken with IEEE arithmetic: fusing a * b + c.


class VectorFormat(NamedTuple):
    """The vectors of one build: `lanes` reals of `real_bytes` each."""

    target: Target
    real_bytes: int
    lanes: int

    @property
    def complex_bytes(self) -> int:
        """The size of a complex vector."""
        return 2 * self.lanes * self.real_bytes


class Kernel(Function):
    """A function that computes on vectors of one format; a `Printer` for the tracer."""

    def __init__(self, format: VectorFormat, arity: int) -> None:
        super().__init__(format.target, arity)
        self.lanes, self.real_bytes = format.lanes, format.real_bytes
        self.vector_bytes = format.lanes * format.real_bytes
        self.scalar = ir.DoubleType() if format.real_bytes == 8 else ir.FloatType()
        self.vector = ir.VectorType(self.scalar, format.lanes)

    def _operand(self, a: Any) -> Any:
        """Return the register of a value: a register, a constant, or a function that prints it."""
        if callable(a):
            return a()
        return self.vector([a] * self.lanes) if isinstance(a, float) else a

    def add(self, a: Any, b: Any) -> Any:
        b = self._operand(b)  # Of two products, LLVM fuses the left one, so that comes last.
        return self.builder.fadd(self._operand(a), b, flags=_CONTRACT)

    def subtract(self, a: Any, b: Any) -> Any:
        b = self._operand(b)
        return self.builder.fsub(self._operand(a), b, flags=_CONTRACT)

    def multiply(self, a: Any, b: Any) -> Any:
        def product() -> Any:
            return self.builder.fmul(a, self._operand(b), flags=_CONTRACT)

        return product if callable(b) else product()

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        name = f"llvm.fmuladd.v{self.lanes}f{8 * self.real_bytes}"
        return self.intrinsic(name, self.vector, a, self._operand(b), self._operand(c))

    def negate(self, a: Any) -> Any:
        return self.builder.fneg(a, flags=_CONTRACT)

    def shuffle(self, a: Any, b: Any, lanes: Iterable[int]) -> Any:
        """Pick lanes from `a` followed by `b`."""
        picks = list(lanes)
        return self.builder.shuffle_vector(a, b, ir.VectorType(INT32, len(picks))(picks))

    def read_real(self, address: Int) -> Any:
        """Load a real vector from any address."""
        return self.builder.load(self.pointer(address), typ=self.vector, align=1)

    def read_real_here(self, address: Int) -> Any:
        """Load a real vector, and keep LLVM from merging the load with another or hoisting it."""
        self.builder.fence("seq_cst", "singlethread")  # It compiles to no instruction.
        return self.read_real(address)

    def write_real(self, address: Int, vector: Any) -> None:
        """Store a real vector at any address."""
        self.builder.store(self._operand(vector), self.pointer(address), align=1)

    def broadcast_real(self, address: Int) -> Any:
        """Load one real into every lane."""
        scalar = self.builder.load(self.pointer(address), typ=self.scalar, align=1)
        vector = self.builder.insert_element(self.vector(None), scalar, INT(0))
        return self.shuffle(vector, vector, [0] * self.lanes)

    def broadcast(self, address: Int) -> Complex:
        """Load one complex number into every lane."""
        parts = (self.broadcast_real(address + k * self.real_bytes) for k in (0, 1))
        return Complex.of(self, *parts)

    def factor(self, address: Int, *, broadcast: bool = False, lanes: int = 0) -> Complex:
        """Return a planar complex vector, or one lane of it, that is read where it multiplies.

        It then holds no register in between, which halves the spills of the widest leaf. `lanes`
        is the distance to the imaginary parts, if that is not one vector.
        """
        read = self.broadcast_real if broadcast else self.read_real_here
        imaginary = address + (lanes or self.lanes) * self.real_bytes
        return Complex.of(self, partial(read, address), partial(read, imaginary))

    def read(self, address: Int, *, interleaved: bool = False) -> Complex:
        """Load a complex vector."""
        a, b = self.read_real(address), self.read_real(address + self.vector_bytes)
        if interleaved:
            a, b = (self.shuffle(a, b, range(k, 2 * self.lanes, 2)) for k in (0, 1))
        return Complex.of(self, a, b)

    def write(self, address: Int, z: Complex, *, interleaved: bool = False) -> None:
        """Store a complex vector."""
        a, b = self._parts(z)
        if interleaved:
            picks = [k // 2 + self.lanes * (k % 2) for k in range(2 * self.lanes)]
            a, b = self.shuffle(a, b, picks[: self.lanes]), self.shuffle(a, b, picks[self.lanes :])
        self.write_real(address, a)
        self.write_real(address + self.vector_bytes, b)

    def _parts(self, z: Complex) -> tuple[Any, Any]:
        return self._operand(z.real.value()), self._operand(z.imag.value())

    def transpose(self, rows: Sequence[Complex]) -> list[Complex]:
        """Transpose `lanes` complex vectors in registers. A single vector stays as it is."""
        parts = map(self.transpose_reals, zip(*map(self._parts, rows), strict=True))
        return [Complex.of(self, *pair) for pair in zip(*parts, strict=True)]

    def transpose_reals(self, rows: Sequence[Any]) -> list[Any]:
        """Transpose real vectors, by rounds of even and odd picks.

        The first rounds pick reals within each 16 bytes, and the others those groups. Every
        instruction set has these as shuffles that need no index and spoil no input.
        """
        vectors, group = list(rows), min(16 // self.real_bytes, len(rows))
        for unit, span in [(1, group), (group, len(rows))]:
            for _ in range((span // unit).bit_length() - 1):
                vectors = self._unzipped(vectors, unit, span)
        return vectors

    def _unzipped(self, vectors: list[Any], unit: int, span: int) -> list[Any]:
        """Deal the even and the odd units of each span, of pairs of vectors `unit` apart."""
        lanes = np.arange(2 * self.lanes).reshape(2, -1, span // unit // 2, 2, unit)
        even, odd = (lanes[:, :, :, k].swapaxes(0, 1).ravel().tolist() for k in (0, 1))
        order = np.arange(len(vectors)).reshape(-1, span // unit // 2, 2, unit)
        sources, targets = order.transpose(0, 1, 3, 2), order.reshape(len(order), 2, -1, unit)
        result = list(vectors)
        for (a, b), (low, high) in zip(
            sources.reshape(-1, 2), targets.transpose(0, 2, 3, 1).reshape(-1, 2), strict=True
        ):
            result[low], result[high] = (
                self.shuffle(vectors[a], vectors[b], p) for p in (even, odd)
            )
        return result

    def lanes_from(self, first: Int) -> Any:
        """Return a comparison that holds in the lanes from this one on."""
        kind = ir.VectorType(INT, self.lanes)
        start = self.builder.insert_element(kind(None), first.value, INT(0))
        start = self.shuffle(start, start, [0] * self.lanes)
        return self.builder.icmp_signed(">=", kind(list(range(self.lanes))), start)

    def any_nan(self, vector: Any) -> Int:
        """Return 1 if a lane is NaN, else 0."""
        return self.any(self.builder.fcmp_unordered("uno", vector, vector))
