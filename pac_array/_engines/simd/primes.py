"""The butterfly of a large prime p, as loops: unrolled, its p^2 multiply-adds would not compile.

The sums and differences of opposite inputs meet a matrix of cosines and one of sines. With inputs
and outputs in the order of the powers g^a of a primitive root, entry (a, b) of each depends on
a + b alone, so the matrices are two short tables.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pac_array._engines.simd.builder import WORD, Int
from pac_array._engines.simd.vectors import Kernel
from pac_array._math.butterflies import paired, unpaired
from pac_array._math.numbers import ceil_div
from pac_array._math.ordering import rader_order
from pac_array._math.tracing import Complex, Real
from pac_array._math.twiddles import roots

Read = Callable[[Int | int], Complex]
Write = Callable[[Int | int, Complex], None]


def looped_dft(
    k: Kernel, prime: int, forward: bool, real: bool, read: Read, write: Write, spare: Int
) -> None:
    """Transform `prime` values. All are read before any is written.

    If the chunks are `real`, only the residues up to half the prime exist. `spare` must hold
    `prime` complex vectors.
    """
    half, size, builder = prime // 2, k.vector_bytes, k.builder
    powers = rader_order(prime)
    kind = np.dtype(f"f{k.real_bytes}")
    turns = roots(powers if forward else -powers, prime, np.longdouble)
    table = k.constant(np.stack([turns.real, turns.imag], axis=-1).astype(kind))
    # Of each opposite pair the lower index is listed, with a sign for what that does to a sine.
    indices = k.constant(np.minimum(powers, prime - powers)[:half])
    signs = k.constant(np.where(powers[:half] > half, -1, 1).astype(kind))
    # Which of (sum.real, sum.imag, difference.real, difference.imag) are not zero.
    live = (0, 1, 2, 3) if not real else (0, 2) if forward else (0, 3)

    def sign(a: Int) -> Real:
        return Real(k, k.broadcast_real(signs + a * k.real_bytes))

    def get(slot: Any) -> Any:
        return builder.load(slot, typ=k.vector)

    def complex_pair(values: list[Any]) -> tuple[Complex, Complex]:
        known = dict(zip(live, values, strict=False))
        parts = [Real(k, known.get(n, values[0]), float(n in known)) for n in range(4)]
        return Complex(*parts[:2]), Complex(*parts[2:])

    first, totals = read(0), [k.slot(k.vector) for _ in live[: len(live) // 2]]
    for slot in totals:
        builder.store(k.vector(None), slot)
    with k.loop(half) as a:
        j = k.load(indices + WORD * a)
        low = read(j)
        total, difference = paired(
            low, low.conjugate() if real and not forward else read(prime - j)
        )
        difference *= sign(a)
        parts = total.real, total.imag, difference.real, difference.imag
        values = [parts[n].value() for n in live]
        for n, value in enumerate(values):
            k.write_real(spare + (a * len(live) + n) * size, value)
        for slot, value in zip(totals, values, strict=False):
            builder.store(k.add(get(slot), value), slot)
    write(0, first + complex_pair([get(slot) for slot in totals])[0])

    most = (k.target.registers - len(live)) // len(live) - 1 + (k.target.registers < 32)
    outputs = ceil_div(half, ceil_div(half, min(most, 12) - (real and most < 12)))
    sums = [[k.slot(k.vector) for _ in live] for _ in range(outputs)]
    with k.covering(k.number(half), outputs) as b:
        for slot in (slot for own in sums for slot in own):
            builder.store(k.vector(None), slot)
        entries = k.settled(table + b * (2 * k.real_bytes))
        with k.loop(half) as a:
            for side in (0, 1):  # Sums meet the cosines, and differences the sines.
                places = [n for n, part in enumerate(live) if part // 2 == side]
                values = [k.read_real(spare + (a * len(live) + n) * size) for n in places]
                for step, own in enumerate(sums):
                    weight = k.broadcast_real(entries + (2 * a + (2 * step + side)) * k.real_bytes)
                    for n, value in zip(places, values, strict=True):
                        builder.store(k.multiply_add(value, weight, get(own[n])), own[n])
        for step, own in enumerate(sums):
            even, odd = complex_pair([get(slot) for slot in own])
            j = k.load(indices + WORD * (b + step))
            low, high = unpaired(first + even, odd * sign(b + step))
            write(j, low)
            if not (real and forward):
                write(prime - j, high)
