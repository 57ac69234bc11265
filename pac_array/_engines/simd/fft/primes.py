"""The butterfly of a large prime p, written as loops. This module emits code.

Unrolled, the p^2 multiply-adds of such a butterfly would not compile. Let g be a primitive root of
p, so that the powers g^a modulo p run through 1, ..., p - 1, and let w = exp(-2 pi i / p). Then

    X[0]   = x[0] + sum over a of x[g^a]
    X[g^b] = x[0] + sum over a of x[g^a] * w^(g^(a + b))

In this order, entry (a, b) of the matrix depends on a + b alone. For a moderate prime,
`_MatrixButterfly` does the sum as it stands, with a table of only p - 1 roots. For a large prime,
`_rader_butterfly` does it as a cyclic convolution of length p - 1, which is Rader's algorithm.

Each x[j] is a whole complex vector, so taking the values in another order costs next to nothing.
`k.vector_bytes` is the size of a real vector, and `k.constant` embeds a table in the machine code
and returns its address.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pac_array._engines.simd.fft.rader import inverse_powers, rader_convolution
from pac_array._engines.simd.jit.builder import WORD, Int
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat, VectorVariable
from pac_array._math.butterflies import paired, unpaired
from pac_array._math.numbers import even_step
from pac_array._math.ordering import rader_order
from pac_array._math.radices import has_looped_butterfly, rader_radices
from pac_array._math.tracing import Complex, Real
from pac_array._math.twiddles import roots

# A plain running sum of this many terms stays within the error of an unrolled butterfly.
MAX_UNCOMPENSATED_TERMS = 9
# The most pairs of outputs whose sums are kept in registers at once.
MAX_PAIRS_IN_REGISTERS = 12

ReadValue = Callable[[Int | int], Complex]
"""``read(j)`` emits the load of value j of a butterfly, and returns that value."""
WriteValue = Callable[[Int | int, Complex], None]
"""``write(j, z)`` emits the store of z as result j of a butterfly."""


def spare_vectors(radix: int) -> int:
    """Return how many complex vectors of temporary memory a butterfly of this radix needs."""
    if not has_looped_butterfly(radix):
        return 0
    return max(radix, math.prod(rader_radices(radix)))


def looped_dft(
    k: Kernel, prime: int, forward: bool, real: bool, read: ReadValue, write: WriteValue, spare: Int
) -> None:
    """Emit the DFT of `prime` values, or unless `forward` its inverse without the factor 1 / p.

    All values are read before any result is written, so the two may share their memory. `read` and
    `write` get index 0 as a Python integer, and all others as traced integers. `spare` is the
    address of `spare_vectors` complex vectors.

    If `real`, then x is real and X[p - j] is the conjugate of X[j]. Only X[0], ..., X[p // 2] are
    then written by the forward transform, and read by the inverse.
    """
    if rader_radices(prime):  # There are none for a moderate prime.
        _rader_butterfly(k, prime, forward, real, read, write, spare)
    else:
        matrix = _MatrixButterfly(k, prime, forward, real, spare)
        x0 = read(0)
        total = matrix.store_pairs(read)
        write(0, x0 + total)
        matrix.write_pairs(x0, write)


def _rader_butterfly(
    k: Kernel, prime: int, forward: bool, real: bool, read: ReadValue, write: WriteValue, spare: Int
) -> None:
    """Emit `looped_dft` as X[g^-b] = x[0] + (u * t)[b], with u[a] = x[g^a] and t[n] = w^(g^-n).

    The convolution u * t is done in place at `spare`. The inverse transform uses the same t, and
    writes X[j] as result p - j.
    """
    complex_bytes = 2 * k.vector_bytes
    half = prime // 2
    powers = rader_order(prime)
    frequencies = inverse_powers(prime)
    input_indices = k.constant(powers)
    output_indices = k.constant(frequencies if forward else prime - frequencies)

    x0 = read(0)
    if real and not forward:
        # Only the inputs up to `half` exist. Since g^half = -1, u[a + half] is u[a] conjugated.
        # Each row of `exponents` is an a whose input exists, and the a of its conjugate.
        existing = np.flatnonzero(powers <= half)
        exponents = k.constant(np.stack([existing, (existing + half) % (prime - 1)], axis=-1))
        with k.loop(half) as n:
            a, opposite = (k.load(exponents + WORD * (2 * n + side)) for side in (0, 1))
            z = read(k.load(input_indices + WORD * a))
            k.write(spare + a * complex_bytes, z)
            k.write(spare + opposite * complex_bytes, z.conjugate())
    else:
        with k.loop(prime - 1) as a:
            k.write(spare + a * complex_bytes, read(k.load(input_indices + WORD * a)))

    total = k.reserve(complex_bytes)  # The convolution leaves the sum of u here, on the stack.
    k.call(rader_convolution(VectorFormat(k.target, k.real_bytes, k.lanes), prime), spare, total)
    write(0, x0 + k.read(total))

    def write_output(b: Int) -> None:
        write(k.load(output_indices + WORD * b), x0 + k.read(spare + b * complex_bytes))

    if real and forward:
        wanted = np.flatnonzero(frequencies <= half)  # The b for which X[g^-b] is written.
        with k.loop(half) as n:
            write_output(k.load(k.constant(wanted) + WORD * n))
    else:
        with k.loop(prime - 1) as b:
            write_output(b)


class _MatrixButterfly:
    """Emits `looped_dft` as a product with a matrix, of which symmetry leaves a quarter.

    Indices g^a and -g^a form pair a, for a < p // 2. With C[n] + i S[n] = w^(g^n),

        sum[a]        = x[g^a] + x[-g^a]        even[b] = sum over a of sum[a] * C[a + b]
        difference[a] = x[g^a] - x[-g^a]        odd[b]  = sum over a of difference[a] * S[a + b]

        X[g^b] = x[0] + even[b] + i odd[b]      X[-g^b] = x[0] + even[b] - i odd[b]

    C and S are real, so the real and the imaginary *parts* of these values never mix in the sums.
    """

    def __init__(self, k: Kernel, prime: int, forward: bool, real: bool, spare: Int) -> None:
        self._k = k
        self._prime = prime
        self._pairs = pairs = prime // 2
        self._forward = forward
        self._real = real
        self._spare = spare

        # The parts that can differ from zero: of the sums, and then of the differences.
        if not real:
            self._sum_parts, self._difference_parts = ["real", "imag"], ["real", "imag"]
        elif forward:
            self._sum_parts, self._difference_parts = ["real"], ["real"]
        else:  # The two inputs of a pair are conjugates.
            self._sum_parts, self._difference_parts = ["real"], ["imag"]
        self._vectors_per_pair = len(self._sum_parts) + len(self._difference_parts)

        dtype = f"f{k.real_bytes}"
        powers = rader_order(prime)
        # Row n of the weights is C[n], S[n]. The inverse transform conjugates them.
        weights = roots(powers if forward else -powers, prime, np.longdouble)
        self._weights = k.constant(np.stack([weights.real, weights.imag], axis=-1).astype(dtype))
        # A pair is read and written as j and p - j, with j the lower index. If j is -g^a and not
        # g^a, then difference[a] and odd[a] change their sign.
        self._lower_indices = k.constant(np.minimum(powers, prime - powers)[:pairs])
        self._signs = k.constant(np.where(powers[:pairs] > pairs, -1, 1).astype(dtype))

    def store_pairs(self, read: ReadValue) -> Complex:
        """Store each pair's sum and difference in the spare memory. Return the sums' total."""
        k = self._k
        totals = [VectorVariable(k) for _ in self._sum_parts]
        errors = [VectorVariable(k) for _ in self._sum_parts]
        for variable in totals + errors:
            variable.clear()
        with k.loop(self._pairs) as a:
            j = k.load(self._lower_indices + WORD * a)
            low = read(j)
            high = low.conjugate() if self._real and not self._forward else read(self._prime - j)
            pair_sum, difference = paired(low, high)
            difference *= self._sign(a)
            sum_vectors = [getattr(pair_sum, part).value() for part in self._sum_parts]
            difference_vectors = [
                getattr(difference, part).value() for part in self._difference_parts
            ]
            for n, vector in enumerate(sum_vectors + difference_vectors):
                k.write_real(self._spare_address(a, n), vector)
            for total, error, vector in zip(totals, errors, sum_vectors, strict=True):
                if self._pairs > MAX_UNCOMPENSATED_TERMS:
                    _add_compensated(k, total, error, vector)
                else:
                    total.set(k.add(total.get(), vector))
        vectors = [total.get() for total in totals]
        return _from_parts(k, self._sum_parts, vectors, any_vector=vectors[0])

    def write_pairs(self, x0: Complex, write: WriteValue) -> None:
        """Compute and write all outputs but X[0], from what `store_pairs` has stored.

        Several pairs of outputs are summed at once, so that each load serves all of them. The last
        such set may overlap the one before, and then writes some outputs a second time.
        """
        k = self._k
        count = self._pairs_in_registers()
        accumulators = [
            [VectorVariable(k) for _ in range(self._vectors_per_pair)] for _ in range(count)
        ]
        first_odd = len(self._sum_parts)
        with k.covering_loop(k.number(self._pairs), count) as first_b:
            self._accumulate(accumulators, first_b)
            for step, variables in enumerate(accumulators):
                vectors = [variable.get() for variable in variables]
                even = _from_parts(k, self._sum_parts, vectors[:first_odd], vectors[0])
                odd = _from_parts(k, self._difference_parts, vectors[first_odd:], vectors[0])
                j = k.load(self._lower_indices + WORD * (first_b + step))
                low, high = unpaired(x0 + even, odd * self._sign(first_b + step))
                write(j, low)
                if not (self._real and self._forward):
                    write(self._prime - j, high)

    def _accumulate(self, accumulators: list[list[VectorVariable]], first_b: Int) -> None:
        """Set ``accumulators[step]`` to the parts of even[b] and odd[b], for b = first_b + step."""
        k = self._k
        for variables in accumulators:
            for variable in variables:
                variable.clear()
        weights = k.freeze(self._weights + first_b * (2 * k.real_bytes))
        of_sum = range(len(self._sum_parts))
        of_difference = range(len(self._sum_parts), self._vectors_per_pair)
        with k.loop(self._pairs) as a:
            # Column 0 of the weights is C, for the sums. Column 1 is S, for the differences.
            for column, parts in enumerate([of_sum, of_difference]):
                vectors = [k.read_real(self._spare_address(a, n)) for n in parts]
                for step, variables in enumerate(accumulators):
                    entry = 2 * a + (2 * step + column)
                    weight = k.broadcast_real(weights + entry * k.real_bytes)
                    for n, vector in zip(parts, vectors, strict=True):
                        variables[n].set(k.multiply_add(vector, weight, variables[n].get()))

    def _pairs_in_registers(self) -> int:
        """Return how many pairs of outputs to sum at once, leaving registers for the operands.

        With 16 registers that is at most 3, or 6 for real data. With 32 it is at most 6, or 12.
        """
        registers = self._k.target.registers
        reserved = 1 if registers < 32 else 2  # The operands get the registers of this many pairs.
        most = registers // self._vectors_per_pair - reserved
        if most >= MAX_PAIRS_IN_REGISTERS:
            most = MAX_PAIRS_IN_REGISTERS
        elif self._real:
            most -= 1
        return even_step(self._pairs, most)

    def _spare_address(self, a: Int, n: int) -> Int:
        """Return the address of real vector n of pair a. The sum comes before the difference."""
        return self._spare + (a * self._vectors_per_pair + n) * self._k.vector_bytes

    def _sign(self, a: Int) -> Real:
        """Return 1 if g^a is the lower index of pair a, and -1 if it is the higher."""
        k = self._k
        return Real(k, k.broadcast_real(self._signs + a * k.real_bytes))


def _from_parts(k: Kernel, parts: list[str], vectors: list[Any], any_vector: Any) -> Complex:
    """Return the complex vector whose named `parts` are `vectors`. A missing part is zero.

    To the tracer, a zero is `any_vector` times the constant 0, which it drops from every sum.
    """
    values = {part: Real(k, vector) for part, vector in zip(parts, vectors, strict=True)}
    zero = Real(k, any_vector, 0.0)
    return Complex(values.get("real", zero), values.get("imag", zero))


def _add_compensated(k: Kernel, total: VectorVariable, error: VectorVariable, term: Any) -> None:
    """Add `term` to `total` by Kahan's summation, which carries the rounding `error` along.

    On data with a large mean, a plain running sum would round in the same direction each time.
    """
    before = total.get()
    corrected = k.subtract(term, error.get())
    after = k.add(before, corrected)
    total.set(after)
    error.set(k.subtract(k.subtract(after, before), corrected))
