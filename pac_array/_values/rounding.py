"""Proved bounds on the rounding error of a convolution, which `integers.py` relies on.

Each bound is for inputs of magnitude at most 1. For other inputs, multiply it by max|x| * max|h|.
Throughout, u is the unit roundoff (half the machine epsilon), and |x|_2 is the 2-norm of x.

These bounds take every rounding at its worst. `rtol` uses the measured bound in `bounds.py`.
"""

import math

import numpy as np

from pac_array._math.radices import rader_radices
from pac_array._plan.plan import Plan
from pac_array._problem import Problem


def rounding_error(plan: Plan) -> float:
    """Bound the error of any output of a plan, for inputs of magnitude at most 1.

    One stage. Each output of a radix-r butterfly is a sum of r products with constants of modulus
    1. So however it is evaluated, its error is at most sqrt(2) (r + 2) u times the 1-norm of the
    butterfly's inputs. A twiddle that is a product of p pairs of rounded roots adds under 12 p u.
    On the CPU p is 1, and `cuda` has a pair for each binary digit of r - 1. A stage therefore has
    a relative error of at most

        d = (sqrt(2 r) (r + 2) + 12 p) u

    in the 2-norm, and at most d along each path from a frequency to an output.

    One term. Here a term is the cyclic convolution of one window of x with h, or with a part of h.
    It takes two forward transforms, a product of spectra that is scaled by 1 / n (with an error
    under 6 u), and an inverse transform. By the Cauchy-Schwarz inequality, these err by at most

        |x|_2 |h|_2 ((1 + d_1)^3 ... (1 + d_s)^3 (1 + 6 u) - 1),

    where d_1 ... d_s are the values of d for the s stages.

    Several terms. A tile may be a sum of K such terms, each with its own x and h. Its spectrum then
    takes 2 K more roundings. Each is relative to a partial sum, which is bounded by the sum of the
    moduli of the terms. The merge is linear, so its error is bounded by the same sum. The tile's
    error is thus at most the sum of the bounds of its terms, with (1 + u)^(2 K) as one more factor
    in the product above. That holds too if the terms are added after they are merged.

    A direct sum has no error while its partial sums are integers that the dtype holds. Its "bound"
    is 2 u times the products in one output. If that times max|x| * max|h| is under 1/2, then every
    partial sum is under 1 / (4 u), and so is held exactly.
    """
    problem = plan.problem
    u = float(np.finfo(problem.dtype).eps) / 2
    if plan.method == "direct":
        return direct_rounding_error(problem.dtype, problem.taps)

    terms = 1  # K
    norms_squared = 1  # (|x|_2 |h|_2)^2 of one term is at most its samples times its taps.
    for tiling in plan.tilings:
        axis = problem.axes[tiling.axis]
        if tiling.batch:
            terms *= axis.terms  # This is 1, except on a summed axis or an axis of limbs.
            continue
        # A long filter is taken in `blocks` parts, and a stride is taken in `phases` whose taps are
        # `spacing` apart. Either way, one term has at most ``skip + 1`` taps.
        terms *= tiling.blocks * tiling.phases
        # Zeros around x add nothing to the norm of a tile.
        samples = min(tiling.length, axis.samples) if problem.zero_extended else tiling.length
        filter_in_parts = tiling.blocks * tiling.spacing > 1
        taps = tiling.skip + 1 if filter_in_parts else axis.taps
        norms_squared *= samples * taps

    radices = [radix for tiling in plan.tilings for radix in tiling.radices]
    on_cuda = plan.engine == "cuda"
    transform_roundings = sum(_stage_error(radix, on_cuda) for radix in radices)
    sum_roundings = 2 * terms if terms > 1 else 0
    # A product of factors (1 + e), less 1, is at most expm1 of the sum of the e.
    relative = math.expm1(u * (6 + 3 * transform_roundings + sum_roundings))
    return relative * terms * math.sqrt(norms_squared)


def direct_rounding_error(dtype: str, taps: int) -> float:
    """Return the `rounding_error` of a direct sum that has `taps` products in one output."""
    return float(np.finfo(dtype).eps) * taps


def exact_bits(error: float) -> int:
    """Return a b such that outputs round to the true integers if max|x| * max|h| is under 2^b."""
    _, exponent = math.frexp(error)  # The error is under 2^exponent.
    return -1 - exponent


def _stage_error(radix: int, on_cuda: bool = False) -> float:
    """Return the d of `rounding_error` for a stage of radix r, in units of u.

    A large prime has Rader's butterfly, which is two inner transforms and a product between them.
    Their errors grow by the largest factor of that product. That factor is a Gauss sum, of modulus
    sqrt(r), or, if the inner transforms are padded, at most a sum of 2 r roots of unity. Doubling
    the result covers the terms of higher order and the addition of chunk 0.
    """
    root_pairs = (radix - 1).bit_length() if on_cuda else 1  # p
    twiddle_error = 12 * root_pairs
    inner_radices = rader_radices(radix)  # Empty unless the butterfly is Rader's.
    if not inner_radices:
        return math.sqrt(2 * radix) * (radix + 2) + twiddle_error
    padded = math.prod(inner_radices) >= radix  # Unpadded, the inner length is r - 1.
    largest_factor = 2 * radix if padded else math.sqrt(radix)
    inner_error = sum(map(_stage_error, inner_radices))
    return 2 * largest_factor * (6 + 2 * inner_error) + twiddle_error


def any_plan_error(problem: Problem) -> float:
    """Bound `rounding_error` for Dask's transform across chunks, whose radices are not known yet.

    That transform runs on the CPU in steps: some splits across the chunks, and the rest within
    each. A stage of radix r up to 16 has a d of at most 30 u log2(r). So three transforms err by
    90 u for each *bit* of log2(length). Padding adds at most two bits to an axis, and two more bits
    in all stand for the twiddles between the steps.

    Dask computes ``conv(x - fill, h) + fill * sum(h)``. The subtraction may double |x| and so the
    error, and the addition at most doubles the error again. Hence the final factor of 4.
    """
    padded_lengths = [4 * (axis.samples + axis.taps) for axis in problem.axes if not axis.batch]
    bits = 2 + sum(map(math.log2, padded_lengths))
    u = float(np.finfo(problem.dtype).eps) / 2
    relative = math.expm1(u * (6 + 90 * bits))
    return 4 * relative * math.sqrt(math.prod(padded_lengths) * problem.taps)
