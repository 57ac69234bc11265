"""Choosing and observing a call's route into the `simd` engine: a built-in, or an executor."""

import contextlib
from unittest import mock

import pac_array
from pac_array._engines.simd.entry import cpython
from tests.support.measures import functions_entered


@contextlib.contextmanager
def without_builtins():
    """Act as an interpreter on which the test for built-ins has failed."""
    pac_array.clear_caches()
    with mock.patch.object(cpython, "_INTERPRETER", None):
        yield
    pac_array.clear_caches()


def uses_executor(call):
    """Return whether the second run of `call()` enters a driver from Python."""
    return "enter" in functions_entered(call)
