"""The direct sum, in long double or in Python integers. It shares no code with the package."""

import numpy as np


def full_sum(x, h, axes):
    """Add a shifted copy of one array for each element of the other."""
    if np.prod([h.shape[a] for a in axes]) > np.prod([x.shape[a] for a in axes]):
        x, h = h, x
    shape = [
        n + k - 1 if a in axes else np.broadcast_shapes(n, k)[0]
        for a, (n, k) in enumerate(zip(x.shape, h.shape, strict=True))
    ]
    y = np.zeros(shape, np.result_type(x, h))
    along = max(axes, key=lambda a: min(x.shape[a], h.shape[a]))
    if dots := y.dtype.char in "gG" and min(x.shape[along], h.shape[along]) > 2:
        # Long doubles are finite here, so zeros may pad them, and dot products are far quicker.
        k, axes = h.shape[along], [a for a in axes if a != along]
        padded = np.pad(x, [(k - 1,) * 2 if a == along else (0, 0) for a in range(x.ndim)])
        x = np.lib.stride_tricks.sliding_window_view(padded, k, along)
        h = np.flip(h.conj()[..., None].swapaxes(along, -1), -1)
    for tap in np.ndindex(*(h.shape[a] for a in axes)):
        pick, place = [slice(None)] * y.ndim, [slice(None)] * y.ndim
        for a, j in zip(axes, tap, strict=True):
            pick[a], place[a] = slice(j, j + 1), slice(j, j + x.shape[a])
        y[tuple(place)] += np.vecdot(h[tuple(pick)], x) if dots else x * h[tuple(pick)]
    return y


def precise_sum(x, h, axes):
    """Where long double is only double, sum the top 18 bits apart, which leaves no rounding."""
    if np.finfo(np.longdouble).bits > 64:
        return full_sum(x, h, axes)
    units = (2.0 ** max(np.frexp(np.abs(a).max(initial=0))[1] - 18, -1000) for a in (x, h))
    inward = 1 - 2.0**-17  # The largest double must not round up.
    x_top, h_top = (
        np.round(a / unit * inward) * unit for a, unit in zip((x, h), units, strict=True)
    )
    rest = full_sum(x_top, h - h_top, axes) + full_sum(x - x_top, h, axes)
    return full_sum(x_top, h_top, axes) + rest


@np.errstate(all="ignore")
def direct_sum(x, h, mode="full", axes=None, *rest, select=None, sum_axes=None, **options):
    """Convolve or correlate arrays with equally many dimensions. Then slice and sum the result."""
    y = _whole_sum(x, h, mode, axes, *rest, **options)
    if select is not None:
        window = [slice(None)] * y.ndim
        for n, axis in enumerate(range(y.ndim) if axes is None else np.atleast_1d(axes)):
            window[axis] = select if isinstance(select, slice) else select[n]
        y = y[tuple(window)]
    return y if sum_axes is None else y.sum(sum_axes)


def _whole_sum(x, h, mode, axes, boundary="constant", fill_value=0, correlate=False):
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

    window = [slice(None)] * x.ndim
    for a in axes:
        n, k = x.shape[a], h.shape[a]
        start, count = {
            "full": (0, n + k - 1),
            "same": ((k - 1) // 2, n),
            "valid": (min(n, k) - 1, abs(n - k) + 1),
            "circular": (k - 1 if correlate else 0, n),
        }[mode]
        window[a] = slice(margins[a] + start, margins[a] + start + count)
    if exact or (np.isfinite(padded).all() and np.isfinite(h).all()):
        return (full_sum if exact else precise_sum)(padded, h, axes)[tuple(window)]
    # Long doubles are a hundred times slower on infs and NaNs, so doubles tell where those go.
    double = complex if wide.kind == "c" else float
    signs = (np.where(np.isfinite(a), np.sign(a), a).astype(double) for a in (padded, h))
    spoilt = full_sum(*signs, axes)
    y = precise_sum(*(np.where(np.isfinite(a), a, 0) for a in (padded, h)), axes)
    return np.where(np.isfinite(spoilt), y, spoilt)[tuple(window)]
