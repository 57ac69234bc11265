"""Give a warning that points at the line of the user's program which made the call.

The number of frames in between depends on the route of the call, so no fixed `stacklevel` would do.
A task of Dask has no such frame at all, and is told the line that built its graph.
"""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

# The packages whose frames can lie between the user's line and the code that warns. The empty name
# stands for generated code, such as that of a torch graph, which belongs to no module.
_INTERMEDIATE_PACKAGES = ("pac_array", "numpy", "torch", "jax", "dask", "contextlib", "")


class Caller(NamedTuple):
    """The place of a call in the user's program."""

    filename: str
    line_number: int
    module: str


_told_caller = contextvars.ContextVar[Caller | None]("caller", default=None)
_registries: dict[str, dict[Any, Any]] = {}
"""For each file, the record by which `warnings` shows a line's warning only once."""


def find_caller() -> Caller:
    """Return the nearest frame outside this package and the array libraries, or else the last."""
    frame = inspect.currentframe()
    assert frame is not None
    while True:
        module = str(frame.f_globals.get("__name__", ""))
        package, _, _ = module.partition(".")
        if package not in _INTERMEDIATE_PACKAGES or frame.f_back is None:
            return Caller(frame.f_code.co_filename, frame.f_lineno, module)
        frame = frame.f_back


@contextlib.contextmanager
def pointing_at(caller: Caller | None) -> Iterator[None]:
    """Make the warnings of this thread point at `caller`, unless that is None."""
    token = _told_caller.set(caller)
    try:
        yield
    finally:
        _told_caller.reset(token)


def warn(message: str) -> None:
    """Give a `RuntimeWarning` at the user's line."""
    filename, line_number, module = _told_caller.get() or find_caller()
    registry = _registries.setdefault(filename, {})
    warnings.warn_explicit(message, RuntimeWarning, filename, line_number, module, registry)
