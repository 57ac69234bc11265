"""An array that is made on one CUDA stream and then kept must be safe to use on another stream.

The emulator's streams run as late as they can, so a missing wait shows as a wrong result.
"""

import gc

import numpy as np
import pytest

import pac_array
from pac_array import Convolver, StreamingConvolver, convolve, fftn
from tests.support.backends import cupy_module
from tests.support.checker import assert_close, random

X, H = random(4096, "complex64"), np.array([4, 1j, -1, 0.5, 0.25], "complex64")


def prepared(h, engine, method="pac"):
    options = {"engine": engine, "method": method, "nan_policy": "unchecked"}
    return Convolver(h, X.size, "circular", **options)


def used(make):
    """Wrap an entry of `KEPT`, so that its function is called once on the stream that makes it."""

    def made(h, engine, x):
        function = make(h, engine, x)
        function(x)
        return function

    return made


# Each key names something that the package keeps between calls. Each value takes h, an engine and
# an x, on the host or on the device, and returns a function of x that uses the kept thing.
KEPT = {
    "tables": used(
        lambda h, engine, x: (
            lambda x: convolve(
                x, H, "circular", engine=engine, method="pac", nan_policy="unchecked"
            )
        )
    ),
    "permutation": used(lambda h, engine, x: lambda x: fftn(x[:256], engine=engine)),
    "chirp": used(lambda h, engine, x: lambda x: fftn(x[:127], engine=engine)),
    "spectrum": lambda h, engine, x: prepared(h, engine),
    "taps": lambda h, engine, x: prepared(h, engine, "direct"),
    "filter": lambda h, engine, x: prepared(h, engine, "direct").adjoint,
    "host filter": used(lambda h, engine, x: prepared(H, engine.replace("cuda", "auto"))),
    "adjoint": used(lambda h, engine, x: prepared(h, engine, "direct").adjoint),
    "inverse": used(lambda h, engine, x: prepared(h, engine).solve),
    "stream": lambda h, engine, x: StreamingConvolver(h, 4096).process,
}


@pytest.mark.parametrize("engine", ["cuda", "portable"])
@pytest.mark.parametrize("name", KEPT)
def test_what_is_kept_is_whole_on_another_stream_and_outlives_its_use(name, engine):
    cupy = cupy_module()
    x, h, expected = cupy.asarray(X), cupy.asarray(H), KEPT[name](H, "portable", X)(X)
    pac_array.clear_caches()
    maker, first, second = (cupy.cuda.Stream(non_blocking=True) for _ in range(3))
    with maker:
        function = KEPT[name](h, engine, x)
    with first:
        assert_close(cupy.asnumpy(function(x)), expected)
    if name != "stream":
        maker.synchronize()
        with second:
            y = function(x)
            del function
            pac_array.clear_caches()
            gc.collect(1)
            assert_close(cupy.asnumpy(y), expected)
