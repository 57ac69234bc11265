"""A mask is never ignored, and a Python integer is never rounded."""

import numpy as np
import pytest

from pac_array import Convolver, StreamingConvolver, convolve, correlate, fftn
from tests.support.checker import assert_close
from tests.support.needs import Lazy, da, torch

nddata, table, masked = (Lazy(f"astropy.{name}") for name in ("nddata", "table", "utils.masked"))
DATA, MASK = np.array([1.0, 2, -9999, 4, 5]), np.arange(5) == 2
MASKED_INPUTS = {
    "numpy.ma": lambda: np.ma.array(DATA, mask=MASK),
    "integers": lambda: np.ma.array(DATA.astype(int), mask=MASK),
    "astropy": lambda: masked.Masked(DATA, mask=MASK),
    "a column": lambda: table.MaskedColumn(DATA, mask=MASK),
    "an image": lambda: nddata.CCDData(DATA, mask=MASK, unit="adu"),
    "a list item": lambda: [1, 2, np.ma.masked, 4, 5],
    "list items": lambda: list(masked.Masked(DATA, mask=MASK)),
    "a list of rows": lambda: [np.ma.array(DATA, mask=MASK)],
    "torch": lambda: torch.masked.masked_tensor(torch.tensor(DATA), torch.tensor(~MASK)),
    "dask": lambda: da.ma.masked_less(da.from_array(DATA, 2), 0),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("carrier", MASKED_INPUTS)
def test_masked_samples_are_omitted_or_refused(carrier):
    x, expected = MASKED_INPUTS[carrier](), np.array([1.0, 3, 4, 8, 9, 5])
    for y in (
        convolve(x, [1, 1], axes=-1, nan_policy="omit"),
        correlate(x, [1, 1], axes=-1, nan_policy="omit"),
        Convolver([1, 1], 5, nan_policy="omit")(x),
    ):
        assert_close(np.asarray(y).ravel(), expected)
    for call in (
        lambda: convolve(x, [1, 1], axes=-1),
        lambda: convolve(x, [1, 1], axes=-1, nan_policy="unchecked"),
        lambda: convolve(DATA, x, axes=-1, nan_policy="omit"),
        lambda: Convolver([1, 1], 5)(x),
        lambda: Convolver([1, 1], 4, nan_policy="omit").adjoint(x),
        lambda: Convolver([2, 1], 5, "circular", nan_policy="omit").solve(x),
        lambda: Convolver(x, 5, nan_policy="omit"),
        lambda: Convolver.from_spectrum(x),
        lambda: StreamingConvolver([1, 1], 5).process(x),
        lambda: fftn(x),
    ):
        with pytest.raises(TypeError, match=r"is masked|is a Dask array"):
            call()


def test_an_astropy_mask_that_hides_nothing_is_accepted():
    assert convolve(masked.Masked([1, 2]), [1, 1]).tolist() == [1, 3, 2]
    with pytest.raises(TypeError, match="out is a Masked"):
        convolve([1.0, 2.0], [1, 1], out=masked.Masked(np.zeros(3), mask=True))


@pytest.mark.parametrize(
    "x",
    [
        [2**63 + 1, 2**63 - 1],
        range(2**63 + 1, 2**63 - 2, -2),
        [np.uint64(2**60 + 1), np.int64(2**60 - 1)],
        [[np.uint64([2**60 + 1])], [np.int64([2**60 - 1])]],
    ],
    ids=str,
)
def test_integers_that_numpy_would_round(x):
    assert convolve(x, [1, -1], "valid", axes=0).ravel().tolist() == [-2]
    if np.ndim(x) == 1:
        assert convolve([1, -1], x, "valid").tolist() == [-2]
        assert Convolver(x, 2, "valid")([1, -1]).tolist() == [-2]


@pytest.mark.parametrize("wide", [[2**63 + 1, -1], [2**70, 1]])
def test_integers_that_no_dtype_holds_are_refused_unless_the_result_is_floats(wide):
    for call in (
        lambda: convolve(wide, [1, 1]),
        lambda: convolve(np.int8([1]), wide),
        lambda: convolve(wide, wide),
        lambda: Convolver(wide, 2),
        lambda: Convolver([1], 2)(wide),
        lambda: StreamingConvolver([1], 2).process(wide),
    ):
        with pytest.raises(OverflowError, match="no 64-bit dtype"):
            call()
    for y in (convolve(wide, [1.0]), Convolver(wide, 1, dtype=float)([1])):
        assert y.tolist() == list(map(float, wide))
