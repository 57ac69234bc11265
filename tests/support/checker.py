"""The one checker that every engine, method and backend goes through."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pac_array import Convolver, convolve, correlate
from tests.support.oracle import direct_sum

METHODS = ["pac", "standard", "overlap-save", "direct"]
MODES = ["full", "same", "valid", "circular"]
BOUNDARIES = ["constant", "wrap", "reflect", "symmetric", "edge"]
FLOATS = ["float32", "float64", "complex64", "complex128"]
# The options that define the result, so `direct_sum` needs them too.
ORACLE_OPTIONS = ["axes", "select", "sum_axes", "boundary", "fill_value"]

# The promised relative L2 error, by the bytes of one real number. The limit of half precision is
# a single rounding.
LIMITS = {2: 5e-4, 4: 1e-6, 8: 2e-15, 16: 10 * float(np.finfo(np.longdouble).eps)}


class Backend(NamedTuple):
    """An engine on one array library and device.

    `send` copies or wraps a NumPy array for that library, and `fetch` returns it to NumPy. `double`
    says whether the device has float64.
    """

    engine: str
    send: Callable
    fetch: Callable = np.asarray
    double: bool = True


def read_only(array):
    """Return a view that cannot be written, so that a write to an input raises."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


SIMD, PORTABLE = Backend("simd", read_only), Backend("portable", read_only)


def random(shape, dtype="float64", seed=0):
    """Return data that depends only on the arguments.

    Floats are standard normal, and integers lie in [-100, 100), or in [0, 100) if unsigned.
    """
    rng = np.random.default_rng([seed, *np.atleast_1d(shape)])
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind in "iu":
        return rng.integers(max(np.iinfo(dtype).min, -100), 100, shape).astype(dtype)
    data = rng.standard_normal(shape)
    return (data + 1j * rng.standard_normal(shape) if dtype.kind == "c" else data).astype(dtype)


def assert_close(result, expected, scale=0.0):
    """Assert that the L2 error is at most `LIMITS` times the larger of ||expected|| and `scale`.

    Integers must match exactly, and so must the infs and NaNs of a real result. A complex result
    need only be non-finite at the same positions.
    """
    assert result.shape == expected.shape
    if result.dtype.kind in "biu":
        assert result.tolist() == expected.tolist()
        return
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(np.isfinite(result), finite)
    if result.dtype.kind == "f":
        np.testing.assert_array_equal(result[~finite], expected[~finite])
    error = np.linalg.norm(result[finite] - expected[finite])
    limit = LIMITS[np.finfo(result.dtype).dtype.itemsize]
    assert error <= limit * max(np.linalg.norm(expected[finite]), scale)


def check(
    backend, x, h, mode="full", *, method="auto", correlating=False, prepared=False, **options
):
    """Convolve on a backend, compare with the direct sum, and return the result in NumPy.

    The type, device and dtype of the result are checked too, and the inputs must be unchanged.
    `prepared` calls a `Convolver`, and `correlating` calls `correlate`.
    """
    x, h = np.asarray(x), np.asarray(h)
    meaning = {k: options[k] for k in ORACLE_OPTIONS if k in options}
    expected = direct_sum(x, h, mode, **meaning, correlate=correlating)
    options.update(method=method, engine=backend.engine)
    sent_x, sent_h = backend.send(x), backend.send(h)
    if prepared:
        result = Convolver(sent_h, x.shape, mode, dtype=sent_x.dtype, **options)(sent_x)
    else:
        result = (correlate if correlating else convolve)(sent_x, sent_h, mode, **options)

    assert type(result) is type(sent_x)
    assert result.device == sent_x.device
    np.testing.assert_array_equal(backend.fetch(sent_x), x)
    np.testing.assert_array_equal(backend.fetch(sent_h), h)
    result = backend.fetch(result)
    if expected.dtype == object:
        assert result.dtype.kind == "i"
    else:
        assert result.dtype == np.result_type(x, h)
    if mode == "circular" and np.greater(h.shape, x.shape).any() and result.dtype.kind == "f":
        # Folding h first can turn inf - inf into an infinity, but never into a finite value.
        result, expected = (np.where(np.isfinite(a), a, np.nan) for a in (result, expected))
    assert_close(result, expected, typical_norm(x, h, expected, options))
    return result


def typical_norm(x, h, expected, options):
    """Return the L2 norm of the result that random inputs of these magnitudes give on average.

    Errors are judged against this norm too, because a few outputs can all cancel by chance.
    """
    if expected.dtype == object or not (expected.size and x.size and h.size):
        return 0.0
    axes = range(x.ndim) if options.get("axes") is None else np.atleast_1d(options["axes"])
    terms = np.prod([min(x.shape[a], h.shape[a]) for a in axes])
    for axis in np.atleast_1d(options["sum_axes"]) if options.get("sum_axes") is not None else ():
        terms *= max(x.shape[axis], h.shape[axis])
    finite = [np.abs(np.where(np.isfinite(a), a, 0).astype(np.clongdouble)) for a in (x, h)]
    return np.sqrt(np.mean(finite[0] ** 2) * np.mean(finite[1] ** 2) * terms * expected.size)


@np.errstate(all="ignore")
def assert_own_terms(result, x, h, rtol, mode="full", **meaning):
    """Assert that the error of each output is at most `rtol` times the sum of its |terms|.

    The rounding error of a direct sum is allowed if that is larger. Real inputs with no negative
    value must give no negative output.
    """
    expected = direct_sum(x, h, mode, **meaning)
    limits = np.finfo(result.dtype)
    meaning["fill_value"] = abs(meaning.get("fill_value", 0))
    magnitudes = direct_sum(*(np.abs(a.astype(np.clongdouble)) for a in (x, h)), mode, **meaning)
    finite = np.isfinite(expected.astype(result.dtype))
    np.testing.assert_array_equal(np.isfinite(result), finite)
    rounding = (2 + np.sqrt(min(x.size, h.size))) * limits.eps
    allowed = (
        max(rtol, rounding) * magnitudes + (magnitudes > 0) * h.size * limits.smallest_subnormal
    )
    assert (np.abs(result - expected) <= allowed)[finite].all()
    if result.dtype.kind == "f" and (x >= 0).all() and (h >= 0).all():
        assert (result >= 0).all()


@np.errstate(all="ignore")
def assert_omitted(result, x, h, mode="full", fill_value=0, **meaning):
    """Compare with nan_policy="omit" computed by direct sums, for a non-negative filter.

    Each output is the sum of the terms whose samples are not NaN, times sum(h), divided by the sum
    of the taps in those terms.
    """
    missing = np.isnan(x)
    filled = not np.isnan(fill_value)
    zero_filled = np.where(missing, 0, x)
    fill = fill_value if filled else 0
    total = direct_sum(zero_filled, h, mode, fill_value=fill, **meaning)
    weight = direct_sum(~missing * 1.0, h, mode, fill_value=float(filled), **meaning)
    axes = meaning.get("axes")
    filter_sum = h.astype(total.dtype).sum(
        None if axes is None else tuple(np.atleast_1d(axes)), keepdims=True
    )
    expected = np.where(filter_sum == 0, total, total * filter_sum / weight)
    np.testing.assert_array_equal(np.isfinite(result), np.isfinite(expected))
    limit = 1e-4 if np.finfo(result.dtype).bits == 32 else 1e-10
    allowed = limit * max(np.abs(zero_filled).max(), abs(fill)) * np.abs(filter_sum)
    assert (np.abs(result - expected) <= allowed)[np.isfinite(expected)].all()
