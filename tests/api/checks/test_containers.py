"""A mask is never ignored, and an integer is never rounded."""

import collections
import types

import numpy as np
import pytest

from pac_array import (
    Convolver,
    StreamingConvolver,
    UnorderedFFT,
    convolve,
    correlate,
    fftn,
    ifftn,
    nn,
    signal,
)
from tests.support.checker import assert_close
from tests.support.needs import Lazy, da, torch

nddata, table, masked = (Lazy(f"astropy.{name}") for name in ("nddata", "table", "utils.masked"))
netCDF4, pd, pl, pa, xr = map(Lazy, ["netCDF4", "pandas", "polars", "pyarrow", "xarray"])
DATA, MASK = np.array([1.0, 2, -9999, 4, 5]), np.arange(5) == 2


def netcdf_variable(values, dtype="f8", **attributes):
    """Return a variable of a file in memory."""
    dataset = netCDF4.Dataset("in memory", "w", memory=1024)
    axes = [dataset.createDimension(f"axis{i}", n) for i, n in enumerate(np.shape(values))]
    variable = dataset.createVariable("v", dtype, axes)
    variable.setncatts(attributes)
    variable[...] = values
    return variable


MASKED_INPUTS = {
    "netCDF4": lambda: netcdf_variable(np.ma.array(DATA, mask=MASK)),
    "netCDF4 integers": lambda: netcdf_variable(np.ma.array(DATA, mask=MASK), "i8"),
    "netCDF4 packed": lambda: netcdf_variable(np.ma.array(DATA, mask=MASK), "i2", scale_factor=0.5),
    "netCDF4 range": lambda: netcdf_variable(DATA, valid_min=0.0),
    "a list of variables": lambda: [netcdf_variable(np.ma.array(DATA, mask=MASK))],
    "NDData": lambda: nddata.NDData(DATA, mask=MASK),
    "NDData with a list": lambda: nddata.NDData(DATA, mask=MASK.tolist()),
    "NDData with flags": lambda: nddata.NDData(DATA, mask=4 * MASK),
    "xarray around astropy": lambda: xr.DataArray(masked.Masked(DATA, mask=MASK)),
    "a deque": lambda: collections.deque([np.ma.array(DATA, mask=MASK)]),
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
        collections.deque([2**63 + 1, 2**63 - 1]),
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
        lambda: convolve(wide, pd.Series([1, 1])),
        lambda: Convolver(wide, 2),
        lambda: Convolver([1], 2)(wide),
        lambda: StreamingConvolver([1], 2).process(wide),
    ):
        with pytest.raises(OverflowError, match="no 64-bit dtype"):
            call()
    for y in (convolve(wide, [1.0]), Convolver(wide, 1, dtype=float)([1])):
        assert y.tolist() == list(map(float, wide))


def test_a_variable_that_spans_files_keeps_its_mask(tmp_path):
    paths = [tmp_path / "0.nc", tmp_path / "1.nc"]
    for path in paths:
        with netCDF4.Dataset(path, "w", format="NETCDF4_CLASSIC") as dataset:
            axes = dataset.createDimension("time", None), dataset.createDimension("site", 5)
            dataset.createVariable("v", "f8", axes)[0] = np.ma.array(DATA, mask=MASK)
    with netCDF4.MFDataset(paths) as dataset:
        y = convolve(dataset["v"], [1, 1], axes=-1, nan_policy="omit")
    assert_close(y, np.array([[1.0, 3, 4, 8, 9, 5]] * 2))


def test_a_table_keeps_the_masks_of_its_columns():
    x = table.Table({"a": np.ma.array(DATA, mask=MASK), "b": [1, 1, 1, 1, 1]})
    y = convolve(x, [1, 1], "valid", axes=0, nan_policy="omit")
    assert_close(y, np.array([[3.0, 2], [4, 2], [8, 2], [9, 2]]))
    with pytest.raises(TypeError, match="x is masked"):
        convolve(x, [1, 1], axes=0)


def test_the_scalar_mask_of_nddata_hides_everything():
    with pytest.raises(TypeError, match="x is masked"):
        convolve(nddata.NDData(DATA, mask=True), [1, 1])


def results_of_every_entry(value, shape):
    """Return what each public call gives for `value`, as x and as h."""
    other = np.full((1,) * len(shape), 2)
    circular = Convolver(other, shape, "circular")
    unordered = UnorderedFFT(shape)
    results = [
        convolve(value, other),
        convolve(value, other, nan_policy="omit"),
        convolve(other, value),
        correlate(value, other),
        correlate(other, value),
        circular(value),
        circular.adjoint(value),
        circular.solve(value),
        Convolver(value, other.shape)(other),
        StreamingConvolver(other, 4).process(value),
        fftn(value),
        ifftn(value),
        unordered.forward(value),
        unordered.inverse(value),
        nn.conv1d([value] if len(shape) == 1 else value, np.ones((1, (1, *shape)[-2], 1), int)),
    ]
    if np.isfinite(results[0]).all():  # These refuse a NaN.
        results.append(StreamingConvolver(value, 4).process(other))
        results.append(Convolver.from_spectrum(value)(np.ones(shape)))
    return results


class Switched:
    """Plain data, with an attribute `mask` that is something else."""

    def __init__(self, mask):
        self.mask = mask

    def __array__(self, dtype=None, copy=None):
        return np.array(COLUMN)


BIG = 2**60 + 1  # float64 rounds it.
COLUMN, GAPPED = [BIG, 2, 3], [2**24 + 1, None, 3]  # float32 rounds the first of `GAPPED`.
ROWS = [[BIG, 4], [2, 5], [3, 6]]
# Each makes a column from a list of integers, in which None is a null.
NULLABLE = {
    "pandas": lambda values: pd.Series(values, dtype="Int64"),
    "pandas array": lambda values: pd.array(values, dtype="Int64"),
    "pandas index": lambda values: pd.Index(values, dtype="Int64"),
    "pandas on arrow": lambda values: pd.Series(values, dtype="int64[pyarrow]"),
    "pandas categories": lambda values: pd.Series(
        pd.Categorical(values, [value for value in values if value is not None])
    ),
    "pandas on a dictionary": lambda values: pd.arrays.ArrowExtensionArray(
        pa.array(values).dictionary_encode()
    ),
    "polars": lambda values: pl.Series(values),
    "pyarrow": lambda values: pa.array(values),
    "pyarrow chunks": lambda values: pa.chunked_array([values[:1], values[1:]], pa.int64()),
    "pyarrow dictionary": lambda values: pa.array(values).dictionary_encode(),
    "pyarrow dictionary chunks": lambda values: pa.chunked_array([values]).dictionary_encode(),
    "xarray around pandas": lambda values: xr.DataArray(pd.Series(values, dtype="Int64")),
}
# Each makes a table from a dict of NumPy columns.
TABLES = {
    "pandas": lambda columns: pd.DataFrame(columns),
    "pandas nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda columns: pl.DataFrame(columns),
    "polars struct": lambda columns: pl.DataFrame(columns).to_struct(),
    "pyarrow": lambda columns: pa.table(columns),
    "pyarrow batch": lambda columns: pa.record_batch(columns),
    "astropy": lambda columns: table.Table(columns),
}
# Each makes a container, and gives the array that it stands for.
PLAIN_INPUTS = {
    "a switch": lambda: (Switched(True), COLUMN),
    "a NumPy switch": lambda: (Switched(np.True_), COLUMN),
    "a mask of another shape": lambda: (Switched(np.ones(2, bool)), COLUMN),
    "netCDF4": lambda: (netcdf_variable(COLUMN, "i8"), COLUMN),
    "netCDF4 rows": lambda: (netcdf_variable(ROWS, "i8"), ROWS),
    "xarray with an attribute": lambda: (xr.DataArray(COLUMN, attrs={"mask": True}), COLUMN),
    "xarray around Dask": lambda: (xr.DataArray(COLUMN).chunk(2), COLUMN),
    "NDData": lambda: (nddata.NDData(np.array(ROWS)), ROWS),
    "NDDataRef": lambda: (nddata.NDDataRef(np.array(COLUMN), mask=False), COLUMN),
    "a column named mask": lambda: (pd.DataFrame({"mask": [True], "data": [0.5]}), [[1, 0.5]]),
    "pandas bools": lambda: (pd.array([True, None]), np.float32([1, np.nan])),
    "polars bools": lambda: (pl.Series([True, None]), np.float32([1, np.nan])),
    "pyarrow bools": lambda: (pa.array([True, None]), np.float32([1, np.nan])),
    "polars int32": lambda: (pl.Series(GAPPED, dtype=pl.Int32), np.array(GAPPED, float)),
    "polars rows": lambda: (
        pl.Series([[1, None], [2, 3], None], dtype=pl.Array(pl.Int64, 2)),
        [[1, np.nan], [2, 3], [np.nan, np.nan]],
    ),
    "polars decimals": lambda: (
        pl.DataFrame({"a": pl.Series([3], dtype=pl.Decimal(9, 2)), "b": [0.5]}),
        [[3, 0.5]],
    ),
    "nullable floats": lambda: (
        pd.DataFrame({"a": [1, None], "b": [2, 3]}, dtype="Float32"),
        np.float32([[1, 2], [np.nan, 3]]),
    ),
    "a list of columns": lambda: ([pd.Series([BIG]), pl.Series(np.uint64([2]))], [[BIG], [2]]),
}


def assert_read_as(value, array):
    """Assert that every public call treats `value` just as it treats `array`."""
    array = np.asarray(array)
    results = results_of_every_entry(value, array.shape)
    for y, expected in zip(results, results_of_every_entry(array, array.shape), strict=True):
        np.testing.assert_array_equal(y, expected, strict=True)


def assert_refused_with_integers(value, rounded):
    """Assert that `value` is refused beside integers, and read as `rounded` beside floats."""
    shape = np.shape(rounded)
    ones = np.ones((1,) * len(shape), int)
    for name, call in (
        ("x", lambda: convolve(value, ones)),
        ("x", lambda: convolve(value, ones.tolist(), nan_policy="omit")),
        ("x", lambda: correlate(value, pd.array([1, None]), axes=0)),
        ("x", lambda: correlate(value, pl.DataFrame({"a": [1], "b": [True]}))),
        ("h", lambda: convolve(ones, value)),
        ("h", lambda: correlate(torch.tensor(ones), value)),
        ("h", lambda: Convolver(value, shape)),
        ("h", lambda: Convolver(value, shape, dtype=int)),
        ("h", lambda: StreamingConvolver(value, 4)),
        ("x", lambda: Convolver(ones, shape)(value)),
        ("y", lambda: Convolver(ones, shape).adjoint(value)),
        ("chunk", lambda: StreamingConvolver(ones, 4).process(value)),
    ):
        with pytest.raises(OverflowError, match=f"{name} has the integer {BIG}.*Convert it"):
            call()
    np.testing.assert_array_equal(convolve(value, 1.0 * ones), convolve(rounded, 1.0 * ones))
    np.testing.assert_array_equal(fftn(value), fftn(rounded))


@pytest.mark.parametrize("container", PLAIN_INPUTS)
def test_plain_data_is_read_as_its_array(container):
    assert_read_as(*PLAIN_INPUTS[container]())


def test_a_scalar_variable_is_not_masked_by_its_switch():
    assert convolve(netcdf_variable(3.0), 2.0) == 6


@pytest.mark.parametrize("kind", NULLABLE)
def test_a_column_of_integers_is_exact_or_refused(kind):
    make = NULLABLE[kind]
    assert_read_as(make(COLUMN), COLUMN)
    assert_read_as(make(GAPPED), np.array(GAPPED, float))
    assert_read_as(make([2**60, None]), [2.0**60, np.nan])  # float64 holds this one.
    assert_refused_with_integers(make([BIG, None, 3]), [float(BIG), np.nan, 3])


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_is_exact_or_refused(kind):
    def make(first, second):
        return TABLES[kind]({"a": np.array(first), "b": np.array(second)})

    assert_read_as(make(COLUMN, [4, 5, 6]), ROWS)
    assert_read_as(make(COLUMN, np.uint64([4, 5, 6])), ROWS)
    assert_read_as(make([BIG], [True]), [[BIG, 1]])
    assert_read_as(make(np.int32([2**24 + 1]), np.float32([0.5])), [[2**24 + 1, 0.5]])
    assert_refused_with_integers(make([BIG, 2], [0.5, 1]), [[float(BIG), 0.5], [2, 1]])
    with pytest.raises(OverflowError, match="no 64-bit dtype"):
        convolve(make([-1], np.uint64([2**63 + 1])), [[1]])
    with pytest.raises(TypeError, match="x has dtype"):
        convolve(make([1], ["text"]), [[1]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: [[BIG, np.nan], [2, 3]],
        lambda: [np.array([np.nan, np.nan]), np.array([BIG, 3])],
        lambda: [pl.Series([BIG, None]), [2, 3]],
        lambda: pl.Series([[BIG, None], [2, 3]], dtype=pl.Array(pl.Int64, 2)),
        lambda: pl.DataFrame({"a": [BIG, 2], "b": [None, 3]}),
        lambda: pa.table({"a": [BIG, 2], "b": [None, 3]}),
        lambda: pd.DataFrame({"a": [BIG, 2], "b": [None, 3]}, dtype="Int64"),
    ],
)
def test_a_gap_elsewhere_does_not_round_an_integer(make):
    value = make()
    is_pandas = isinstance(value, pd.DataFrame)
    rounded = value.to_numpy(float, na_value=np.nan) if is_pandas else np.asarray(value, float)
    assert_refused_with_integers(value, rounded)


@pytest.mark.parametrize(
    ("dtype", "largest"), [("int64", 2**63 - 1), ("uint64", 2**64 - 1), ("int64", -(2**53) - 1)]
)
def test_the_ends_of_the_integers_are_refused_too(dtype, largest):
    with pytest.raises(OverflowError, match=str(largest)):
        convolve(pa.array([largest, None], dtype), [1])


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize(
    "make",
    [
        lambda data, mask: np.ma.array(data, mask=mask),
        lambda data, mask: masked.Masked(data, mask=mask),
        lambda data, mask: nddata.NDData(data, mask=mask),
        lambda data, mask: netcdf_variable(np.ma.array(data, mask=mask), "i8"),
        lambda data, mask: torch.masked.masked_tensor(torch.tensor(data), torch.tensor(~mask)),
        lambda data, mask: da.ma.masked_array(da.from_array(data, 2), mask),
    ],
    ids=["numpy.ma", "astropy", "NDData", "netCDF4", "torch", "dask"],
)
def test_masked_integers_are_exact_or_refused(make):
    def omit(mask, h):
        x = make(np.array([BIG, 2, 3]), np.array(mask))
        return np.asarray(convolve(x, h, nan_policy="omit"))

    assert_close(omit([True, False, False], [1])[1:], np.array([2.0, 3]))
    assert_close(omit([False, False, True], [1.0])[:2], np.array([float(BIG), 2]))
    with pytest.raises(OverflowError, match=f"x has the integer {BIG}"):
        omit([False, False, True], [1])


class Deviceless:
    """An array with a namespace and no `device`, as MLX has."""

    shape, ndim, dtype = (1, 3), 2, np.dtype("float32")

    def __array_namespace__(self, api_version=None):
        return types.ModuleType("deviceless")

    def __array__(self, dtype=None, copy=None):
        return np.ones(self.shape, self.dtype)


def test_an_array_with_no_device_is_told_what_to_pass():
    value, ones = Deviceless(), np.ones((1, 3))
    for name, call in (
        ("x", lambda: convolve(value, ones)),
        ("h", lambda: correlate(ones, value)),
        ("h", lambda: Convolver(value, (1, 3))),
        ("x", lambda: Convolver(ones, (1, 3))(value)),
        ("spectrum", lambda: Convolver.from_spectrum(value)),
        ("h", lambda: StreamingConvolver(value, 4)),
        ("chunk", lambda: StreamingConvolver(ones, 4).process(value)),
        ("x", lambda: fftn(value)),
        ("x", lambda: UnorderedFFT((1, 3)).forward(value)),
        ("input", lambda: nn.conv1d(value, ones[None])),
    ):
        with pytest.raises(TypeError, match=rf"Deviceless.*`device`.*numpy.asarray\({name}\)"):
            call()
    assert convolve(np.asarray(value), [[2]]).tolist() == [[2, 2, 2]]


def test_a_layer_rounds_no_integer():
    gapped = pl.Series([BIG, None])
    ones = np.ones((2, 1, 2), int)
    for name, call in (
        ("input", lambda: nn.conv1d([gapped], ones)),
        ("weight", lambda: nn.conv1d(ones, [[gapped]])),
        ("bias", lambda: nn.conv1d(ones, ones, gapped)),
    ):
        with pytest.raises(OverflowError, match=f"{name} has the integer {BIG}"):
            call()


@pytest.mark.parametrize("name", ["convolve", "correlate", "fftconvolve", "oaconvolve"])
def test_a_signal_function_rounds_no_integer_beside_a_null(name):
    function = getattr(signal, name)
    for column in pl.Series([BIG, BIG + 3, None]), pa.array([BIG, BIG + 3, None]):
        with pytest.raises(OverflowError, match=f"in1 has the integer {BIG}"):
            function(column, [1, -1], "valid")
        with pytest.raises(OverflowError, match=f"in2 has the integer {BIG}"):
            function([1, -1], column)
    assert np.isnan(function(pl.Series([1, 4, None]), [1, -1])[-1])
