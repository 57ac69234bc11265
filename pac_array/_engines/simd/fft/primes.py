"""The butterfly of a large prime p, as loops: unrolled, its p^2 multiply-adds would not compile.

With inputs and outputs in the order of the powers g^a of a primitive root, entry (a, b) of its
matrix depends on a + b alone. So a moderate prime needs only a short table, and a large one is a
convolution of length p - 1, as Rader found. A permutation of whole vectors costs next to nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pac_array._engines.simd.jit.builder import WORD, Int
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.vectors import Kernel, VectorFormat
from pac_array._math.butterflies import merge, paired, split, unpaired
from pac_array._math.numbers import even_step
from pac_array._math.ordering import rader_order
from pac_array._math.radices import has_looped_butterfly, rader_radices
from pac_array._math.tracing import Complex, Real, conjugates
from pac_array._math.twiddles import roots, stage_twiddles
from pac_array._plan.blocking import UNIT_BYTES

# So many terms can be added up in one chain, within the error of a butterfly that is unrolled.
PLAIN_TERMS = 9

Read = Callable[[Int | int], Complex]
Write = Callable[[Int | int, Complex], None]


def spare_vectors(radix: int) -> int:
    """Return how many complex vectors of room a butterfly needs."""
    return max(radix, math.prod(rader_radices(radix))) if has_looped_butterfly(radix) else 0


def looped_dft(
    k: Kernel, prime: int, forward: bool, real: bool, read: Read, write: Write, spare: Int
) -> None:
    """Transform `prime` values. All are read before any is written.

    If the chunks are `real`, only the residues up to half the prime exist.
    """
    by = _by_convolution if rader_radices(prime) else _by_matrix
    by(k, prime, forward, real, read, write, spare)


def _by_convolution(
    k: Kernel, prime: int, forward: bool, real: bool, read: Read, write: Write, spare: Int
) -> None:
    size, powers, half = 2 * k.vector_bytes, rader_order(prime), prime // 2
    outputs = np.roll(powers[::-1], 1)
    taken, given = k.constant(powers), k.constant(outputs if forward else prime - outputs)
    first = read(0)
    if real and not forward:  # Input p - j is the conjugate of input j, and lies half a turn on.
        lower = np.flatnonzero(powers <= half)
        places = k.constant(np.stack([lower, (lower + half) % (prime - 1)], axis=-1))
        with k.loop(half) as n:
            a, opposite = (k.load(places + WORD * (2 * n + side)) for side in (0, 1))
            z = read(k.load(taken + WORD * a))
            k.write(spare + a * size, z)
            k.write(spare + opposite * size, z.conjugate())
    else:
        with k.loop(prime - 1) as a:
            k.write(spare + a * size, read(k.load(taken + WORD * a)))
    total = k.reserve(size)
    k.call(_convolve(VectorFormat(k.target, k.real_bytes, k.lanes), prime), spare, total)
    write(0, first + k.read(total))
    kept = np.flatnonzero(outputs <= half) if real and forward else None
    with k.loop(prime - 1 if kept is None else half) as n:
        b = n if kept is None else k.load(k.constant(kept) + WORD * n)
        write(k.load(given + WORD * b), first + k.read(spare + b * size))


@compiled
def _convolve(format: VectorFormat, prime: int) -> Kernel:
    """Convolve p - 1 vectors in place with Rader's filter, and store their sum at `total`."""
    k, size, radices = Kernel(format, 2), format.complex_bytes, rader_radices(prime)
    (data, total), length, item = k.arguments, math.prod(radices), 2 * format.real_bytes
    with k.loop(length * size, (prime - 1) * size, k.vector_bytes) as padding:
        k.write_real(data + padding, 0.0)
    taps = roots(np.roll(rader_order(prime)[::-1], 1), prime, np.longdouble)
    spectrum = np.zeros(length, np.clongdouble)
    spectrum[length - prime + 2 :], spectrum[: prime - 1] = taps[1:], taps
    tables = []
    for n, radix in enumerate(radices):
        table = stage_twiddles(radices[:n], radix, real=np.longdouble).fine
        chunks = list(spectrum.reshape(len(table), radix, -1).swapaxes(0, 1))
        residues = split(chunks, list(table.T[..., None]), partial(roots, real=np.longdouble))
        spectrum = np.stack(residues, axis=1).ravel()
        tables.append(k.constant(table.astype(f"c{item}")))
    factors = k.constant((spectrum / length).astype(f"c{item}"))

    def stage(n: int, blocks: tuple[Int | int, Int | int], forward: bool, backward: bool) -> None:
        radix, rest = radices[n], math.prod(radices[n + 1 :])
        with k.loop(blocks[1], blocks[0]) as block:
            row = tables[n] + block * ((radix - 1) * item)
            twiddles = [k.broadcast(row + j * item) for j in range(radix - 1) if n]
            with k.loop(rest) as column:
                start = k.freeze(data + (block * (radix * rest) + column) * size)
                z = [k.read(start + j * rest * size) for j in range(radix)]
                z = split(z, twiddles) if forward else z
                if forward and backward:
                    with k.when(block.equals(0)):
                        k.write(total, z[0])
                    own = factors + block * (radix * item)
                    z = [value * k.broadcast(own + j * item) for j, value in enumerate(z)]
                for j, value in enumerate(merge(z, conjugates(twiddles)) if backward else z):
                    k.write(start + j * rest * size, value)

    def finish(n: int, first: Int | int, stop: Int | int) -> None:
        """Do some blocks from stage n down: one by one, until they fit the first-level cache."""
        stage(n, (first, stop), True, n == len(radices) - 1)
        if n == len(radices) - 1:
            return
        if math.prod(radices[n:]) * size > UNIT_BYTES:
            with k.loop(stop * radices[n], first * radices[n]) as child:
                finish(n + 1, child, child + 1)
        else:
            finish(n + 1, first * radices[n], stop * radices[n])
        stage(n, (first, stop), False, True)

    finish(0, 0, 1)
    return k


def _by_matrix(
    k: Kernel, prime: int, forward: bool, real: bool, read: Read, write: Write, spare: Int
) -> None:
    """Multiply the sums of opposite inputs by cosines, and their differences by sines."""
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
    lost = [k.slot(k.vector) for _ in totals]
    for slot in totals + lost:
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
        for slot, error, value in zip(totals, lost, values, strict=False):
            # Kahan's sum. On data with a large mean, a plain one rounds the same way each time.
            before, term = get(slot), k.subtract(value, get(error)) if half > PLAIN_TERMS else value
            builder.store(after := k.add(before, term), slot)
            if half > PLAIN_TERMS:
                builder.store(k.subtract(k.subtract(after, before), term), error)
    write(0, first + complex_pair([get(slot) for slot in totals])[0])

    most = (k.target.registers - len(live)) // len(live) - 1 + (k.target.registers < 32)
    outputs = even_step(half, min(most, 12) - (real and most < 12))
    sums = [[k.slot(k.vector) for _ in live] for _ in range(outputs)]
    with k.covering(k.number(half), outputs) as b:
        for slot in (slot for own in sums for slot in own):
            builder.store(k.vector(None), slot)
        entries = k.freeze(table + b * (2 * k.real_bytes))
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
