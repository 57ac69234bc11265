"""Butterflies and twiddles, against their definitions."""

import numpy as np
import pytest

from pac_array._math import butterflies
from pac_array._math.ordering import digit_reversal
from pac_array._math.twiddles import roots, stage_twiddles
from tests.support.needs import long_double


def dft_matrix(n):
    return np.exp(-2j * np.pi * (np.outer(range(n), range(n)) % n) / n)


@pytest.mark.parametrize("radix", range(1, 33))
def test_a_split_is_the_dft_and_a_merge_undoes_it(radix):
    identity = np.eye(radix, dtype=complex)
    residues = butterflies.split(list(identity))
    np.testing.assert_allclose(residues, dft_matrix(radix), rtol=0, atol=2e-15)
    np.testing.assert_allclose(butterflies.merge(residues), radix * identity, rtol=0, atol=2e-14)
    merged = butterflies.merge_real(butterflies.split_real(list(identity)), radix)
    np.testing.assert_allclose(np.real(merged), radix * np.eye(radix), rtol=0, atol=2e-14)


def test_digit_reversal():
    assert digit_reversal((2, 2, 2)).tolist() == [0, 4, 2, 6, 1, 5, 3, 7]
    assert digit_reversal((2, 3)).tolist() == [0, 2, 4, 1, 3, 5]
    assert digit_reversal((3, 4, 5))[digit_reversal((5, 4, 3))].tolist() == list(range(60))


@long_double
def test_roots_are_exact_on_the_axes_and_within_an_ulp_elsewhere():
    assert roots([0, 1, 2, 3, 4, -1], 4).tolist() == [1, -1j, -1, 1j, 1, 1j]
    n = 10**15 + 37
    k = np.random.default_rng(0).integers(0, n, 10_000)
    angles = -8 * np.arctan(np.longdouble(1)) * k.astype(np.longdouble) / n
    assert np.abs(roots(k, n) - np.exp(1j * angles)).max() < 2.0**-52


@pytest.mark.parametrize("packed", [False, True])
def test_factored_twiddles_multiply_to_the_whole_table(packed):
    _, whole = stage_twiddles((3, 4, 5), 8, packed=packed)
    coarse, fine = stage_twiddles((3, 4, 5), 8, packed=packed, coarse_stages=2)
    np.testing.assert_allclose((coarse[:, None] * fine).reshape(whole.shape), whole, atol=5e-16)
