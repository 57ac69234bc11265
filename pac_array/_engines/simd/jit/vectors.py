"""Arithmetic, loads, stores and shuffles on SIMD vectors. Every operation emits LLVM IR.

A real vector is an llvmlite value. A complex vector is a `Complex` of `_math/tracing.py`: a pair of
real vectors, whose operators call the arithmetic methods of `Kernel`. Each part of the pair may
carry a constant factor, such as a sign, which is not applied until its `value()` is asked for.

Work arrays are planar: a complex vector is `lanes` real parts followed by `lanes` imaginary parts,
so arithmetic needs no shuffles. Users' complex arrays are interleaved.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir

from pac_array._engines.simd.jit.builder import INT, INT32, Function, Int
from pac_array._engines.simd.jit.target import Target
from pac_array._math.tracing import Complex

_CONTRACT = ("contract",)  # The only liberty taken with IEEE arithmetic: fusing a * b + c.
# Shuffles are cheapest within a segment of this many bytes, or when they move whole segments.
_SEGMENT_BYTES = 16


class VectorFormat(NamedTuple):
    """The vectors that a kernel uses on `target`: `lanes` reals of `real_bytes` each."""

    target: Target
    real_bytes: int
    lanes: int

    @property
    def complex_bytes(self) -> int:
        """The size of a complex vector."""
        return 2 * self.lanes * self.real_bytes


class Kernel(Function):
    """A function under construction that computes on vectors of one format.

    A traced butterfly emits its arithmetic through `add`, `subtract`, `multiply`, `multiply_add`
    and `negate`, which are the `Printer` protocol. `scalar` and `vector` are LLVM types. Calling a
    type makes a constant, and ``vector(None)`` is a vector of zeros.
    """

    def __init__(self, format: VectorFormat, arity: int) -> None:
        super().__init__(format.target, arity)
        self.lanes = format.lanes
        self.real_bytes = format.real_bytes
        self.vector_bytes = format.lanes * format.real_bytes
        self.scalar = ir.DoubleType() if format.real_bytes == 8 else ir.FloatType()
        self.vector = ir.VectorType(self.scalar, format.lanes)

    def _operand(self, a: Any) -> Any:
        """Return an LLVM vector for an operand, which may be given in three ways.

        An LLVM vector stays as it is, and a Python float goes into every lane. A *deferred* operand
        is a function that emits the vector's instructions, and is called here, at the point of use.
        """
        if callable(a):
            return a()
        return self.vector([a] * self.lanes) if isinstance(a, float) else a

    def add(self, a: Any, b: Any) -> Any:
        # If both operands are deferred products, LLVM fuses the left one with the addition. So
        # the left one is emitted last, next to that addition.
        b = self._operand(b)
        return self.builder.fadd(self._operand(a), b, flags=_CONTRACT)

    def subtract(self, a: Any, b: Any) -> Any:
        b = self._operand(b)  # The order is that of `add`.
        return self.builder.fsub(self._operand(a), b, flags=_CONTRACT)

    def multiply(self, a: Any, b: Any) -> Any:
        """Return ``a * b``. If `b` is deferred, so is the product."""

        def product() -> Any:
            return self.builder.fmul(a, self._operand(b), flags=_CONTRACT)

        return product if callable(b) else product()

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        """Return ``a * b + c``, which LLVM fuses if the CPU has the instruction."""
        name = f"llvm.fmuladd.v{self.lanes}f{8 * self.real_bytes}"
        return self.intrinsic(name, self.vector, a, self._operand(b), self._operand(c))

    def negate(self, a: Any) -> Any:
        return self.builder.fneg(a, flags=_CONTRACT)

    def shuffle(self, a: Any, b: Any, lanes: Iterable[int]) -> Any:
        """Return a vector of the given `lanes`, which are numbered through `a` and then `b`."""
        picks = list(lanes)
        return self.builder.shuffle_vector(a, b, ir.VectorType(INT32, len(picks))(picks))

    def read_real(self, address: Int) -> Any:
        """Load a real vector. The address need not be aligned."""
        return self.builder.load(self.pointer(address), typ=self.vector, align=1)

    def read_real_pinned(self, address: Int) -> Any:
        """Load a real vector, and keep LLVM from merging the load with another or hoisting it."""
        self.builder.fence("seq_cst", "singlethread")  # It compiles to no instruction.
        return self.read_real(address)

    def write_real(self, address: Int, vector: Any) -> None:
        """Store a real vector. The address need not be aligned."""
        self.builder.store(self._operand(vector), self.pointer(address), align=1)

    def broadcast_real(self, address: Int) -> Any:
        """Load one real into every lane."""
        scalar = self.builder.load(self.pointer(address), typ=self.scalar, align=1)
        vector = self.builder.insert_element(self.vector(None), scalar, INT(0))
        return self.shuffle(vector, vector, [0] * self.lanes)

    def broadcast(self, address: Int) -> Complex:
        """Load one complex number into every lane."""
        real, imag = (self.broadcast_real(address + part * self.real_bytes) for part in (0, 1))
        return Complex.of(self, real, imag)

    def deferred_factor(self, address: Int, *, broadcast: bool = False, lanes: int = 0) -> Complex:
        """Return a planar complex vector whose loads are deferred to each multiplication by it.

        The factor holds no register between its uses, which halves the spills of the widest leaf.
        With `broadcast`, the one number at `address` is loaded into every lane.

        `lanes` is the distance in memory from the real parts to the imaginary parts, in reals. The
        default of 0 stands for one vector of this kernel.
        """
        read = self.broadcast_real if broadcast else self.read_real_pinned
        imag_address = address + (lanes or self.lanes) * self.real_bytes
        return Complex.of(self, partial(read, address), partial(read, imag_address))

    def read(self, address: Int, *, interleaved: bool = False) -> Complex:
        """Load a complex vector from planar or interleaved memory."""
        first = self.read_real(address)
        second = self.read_real(address + self.vector_bytes)
        if not interleaved:
            return Complex.of(self, first, second)
        real = self.shuffle(first, second, range(0, 2 * self.lanes, 2))
        imag = self.shuffle(first, second, range(1, 2 * self.lanes, 2))
        return Complex.of(self, real, imag)

    def write(self, address: Int, z: Complex, *, interleaved: bool = False) -> None:
        """Store a complex vector to planar or interleaved memory."""
        real, imag = self._parts(z)
        if interleaved:
            picks = [lane for n in range(self.lanes) for lane in (n, self.lanes + n)]
            first = self.shuffle(real, imag, picks[: self.lanes])
            second = self.shuffle(real, imag, picks[self.lanes :])
        else:
            first, second = real, imag
        self.write_real(address, first)
        self.write_real(address + self.vector_bytes, second)

    def _parts(self, z: Complex) -> tuple[Any, Any]:
        """Return the real and the imaginary part of `z` as LLVM vectors."""
        return self._operand(z.real.value()), self._operand(z.imag.value())

    def transpose(self, rows: Sequence[Complex]) -> list[Complex]:
        """Transpose `lanes` complex vectors in registers. A single vector stays as it is."""
        parts = [self._parts(row) for row in rows]
        reals = self.transpose_reals([real for real, _ in parts])
        imags = self.transpose_reals([imag for _, imag in parts])
        return [Complex.of(self, real, imag) for real, imag in zip(reals, imags, strict=True)]

    def transpose_reals(self, rows: Sequence[Any]) -> list[Any]:
        """Transpose a square of real vectors, by log2(len(rows)) rounds of `_unzip`.

        The first rounds move single reals within each 16-byte segment, and the others move whole
        segments. Every instruction set has these as shuffles that need no vector of indices and
        overwrite neither input.
        """
        vectors = list(rows)
        segment = min(_SEGMENT_BYTES // self.real_bytes, len(rows))
        for group, span in [(1, segment), (segment, len(rows))]:
            rounds = (span // group).bit_length() - 1  # log2(span / group)
            for _ in range(rounds):
                vectors = self._unzip(vectors, group, span)
        return vectors

    def _unzip(self, vectors: list[Any], group: int, span: int) -> list[Any]:
        """Do one round of a transposition, separately for each `span` vectors and `span` lanes.

        Lanes move in groups of `group`. Each pair of vectors that are `group` apart gives two new
        vectors. Their even groups go to the first half of the span, and their odd groups to the
        second half. With a group of 1 and a span of 4:

            a0 a1 a2 a3        a0 a2 b0 b2
            b0 b1 b2 b3   ->   c0 c2 d0 d2
            c0 c1 c2 c3        a1 a3 b1 b3
            d0 d1 d2 d3        c1 c3 d1 d3
        """
        # These offsets within a span serve both for lanes and for vectors.
        in_even_groups = [n for n in range(span) if n // group % 2 == 0]
        even_lanes = []
        for start in range(0, self.lanes, span):
            even_lanes += [start + n for n in in_even_groups]
            even_lanes += [self.lanes + start + n for n in in_even_groups]
        odd_lanes = [lane + group for lane in even_lanes]

        result = list(vectors)
        for start in range(0, len(vectors), span):
            for pair, n in enumerate(in_even_groups):
                a, b = vectors[start + n], vectors[start + n + group]
                result[start + pair] = self.shuffle(a, b, even_lanes)
                result[start + span // 2 + pair] = self.shuffle(a, b, odd_lanes)
        return result

    def lanes_from(self, first: Int) -> Any:
        """Return a mask that holds in lane number `first` and in all later lanes."""
        integers = ir.VectorType(INT, self.lanes)
        start = self.builder.insert_element(integers(None), first.value, INT(0))
        start = self.shuffle(start, start, [0] * self.lanes)
        return self.builder.icmp_signed(">=", integers(list(range(self.lanes))), start)

    def any_nan(self, vector: Any) -> Int:
        """Return 1 if a lane is NaN, else 0."""
        is_nan = self.builder.fcmp_unordered("uno", vector, vector)  # "uno" is "unordered".
        return self.any(is_nan)


class VectorVariable:
    """A mutable real vector, which LLVM keeps in a register if it can. It has no value at first."""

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

    def add(self, vector: Any) -> None:
        """Add a vector to the variable."""
        self.set(self._k.add(self.get(), vector))

    def add_product(self, a: Any, b: Any) -> None:
        """Add ``a * b`` to the variable, as one multiply-add."""
        self.set(self._k.multiply_add(a, b, self.get()))
