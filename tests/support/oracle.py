"""The direct sum, in long double or in Python integers. It shares no code with the package."""

import numpy as np


def full_sum(x, h, axes):
    """Return the full convolution: add a shifted copy of the larger array for each tap."""
    if np.prod([h.shape[a] for a in axes]) > np.prod([x.shape[a] for a in axes]):
        x, h = h, x
    shape = [
        n + k - 1 if a in axes else np.broadcast_shapes(n, k)[0]
        for a, (n, k) in enumerate(zip(x.shape, h.shape, strict=True))
    ]
    y = np.zeros(shape, np.result_type(x, h))
    along = max(axes, key=lambda a: min(x.shape[a], h.shape[a]))
    by_dots = y.dtype.char in "gG" and min(x.shape[along], h.shape[along]) > 2
    if by_dots:
        # Long doubles are finite here, so zeros may pad them, and dot products are far quicker.
        k = h.shape[along]
        axes = [a for a in axes if a != along]
        padded = np.pad(x, [(k - 1,) * 2 if a == along else (0, 0) for a in range(x.ndim)])
        x = np.lib.stride_tricks.sliding_window_view(padded, k, along)
        h = np.flip(h.conj()[..., None].swapaxes(along, -1), -1)
    for tap in np.ndindex(*(h.shape[a] for a in axes)):
        source = [slice(None)] * y.ndim
        target = [slice(None)] * y.ndim
        for a, j in zip(axes, tap, strict=True):
            source[a] = slice(j, j + 1)
            target[a] = slice(j, j + x.shape[a])
        y[tuple(target)] += np.vecdot(h[tuple(source)], x) if by_dots else x * h[tuple(source)]
    return y


def precise_sum(x, h, axes):
    """Return `full_sum` in more than double precision, even where long double is only double.

    On such a platform each input is divided into its top 18 bits and a remainder. The top parts
    convolve without rounding, and the terms with a remainder are small.
    """
    if np.finfo(np.longdouble).bits > 64:
        return full_sum(x, h, axes)
    quanta = (2.0 ** max(np.frexp(np.abs(a).max(initial=0))[1] - 18, -1000) for a in (x, h))
    inward = 1 - 2.0**-17  # The largest double must not round up.
    x_top, h_top = (
        np.round(a / quantum * inward) * quantum for a, quantum in zip((x, h), quanta, strict=True)
    )
    remainder = full_sum(x_top, h - h_top, axes) + full_sum(x - x_top, h, axes)
    return full_sum(x_top, h_top, axes) + remainder


@np.errstate(all="ignore")
def direct_sum(x, h, mode="full", axes=None, *rest, select=None, sum_axes=None, **options):
    """Convolve or correlate arrays with equally many dimensions. Then slice and sum the result.

    `rest` and `options` are the `boundary`, `fill_value` and `correlate` of `_all_outputs`.
    """
    y = _all_outputs(x, h, mode, axes, *rest, **options)
    if select is not None:
        selection = [slice(None)] * y.ndim
        for n, axis in enumerate(range(y.ndim) if axes is None else np.atleast_1d(axes)):
            selection[axis] = select if isinstance(select, slice) else select[n]
        y = y[tuple(selection)]
    return y if sum_axes is None else y.sum(sum_axes)


def _all_outputs(x, h, mode, axes, boundary="constant", fill_value=0, correlate=False):
    """Return every output of the mode: pad `x` by the boundary, convolve in full, and crop."""
    x, h = np.asarray(x), np.asarray(h)
    exact = x.dtype.kind in "biu" and h.dtype.kind in "biu"
    wide = object if exact else np.result_type(x, h, np.longdouble)
    x, h = (a.astype(int if a.dtype == bool else a.dtype).astype(wide) for a in (x, h))
    axes = range(x.ndim) if axes is None else [a % x.ndim for a in np.atleast_1d(axes)]
    if correlate:
        h = np.flip(h if exact else h.conj(), tuple(axes))

    extended = mode == "circular" or boundary != "constant" or fill_value != 0
    margins = [(k - 1) * (a in axes and extended) for a, k in enumerate(h.shape)]
    if mode == "circular" or boundary != "constant":
        padded = np.pad(x, [(m, m) for m in margins], "wrap" if mode == "circular" else boundary)
    else:
        padded = np.full(
            [n + 2 * m for n, m in zip(x.shape, margins, strict=True)], fill_value, wide
        )
        padded[tuple(slice(m, m + n) for n, m in zip(x.shape, margins, strict=True))] = x

    crop = [slice(None)] * x.ndim
    for a in axes:
        n = x.shape[a]
        k = h.shape[a]
        start, count = {
            "full": (0, n + k - 1),
            "same": ((k - 1) // 2, n),
            "valid": (min(n, k) - 1, abs(n - k) + 1),
            "circular": (k - 1 if correlate else 0, n),
        }[mode]
        crop[a] = slice(margins[a] + start, margins[a] + start + count)
    if exact or (np.isfinite(padded).all() and np.isfinite(h).all()):
        return (full_sum if exact else precise_sum)(padded, h, axes)[tuple(crop)]
    # Long doubles are a hundred times slower on infs and NaNs, so find those outputs in double.
    double = complex if wide.kind == "c" else float
    signs = (np.where(np.isfinite(a), np.sign(a), a).astype(double) for a in (padded, h))
    nonfinite = full_sum(*signs, axes)
    y = precise_sum(*(np.where(np.isfinite(a), a, 0) for a in (padded, h)), axes)
    return np.where(np.isfinite(nonfinite), y, nonfinite)[tuple(crop)]
