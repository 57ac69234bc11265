"""The list of engines, and the choice among them. An engine is imported when it is first used."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays import Array, library
from pac_array._core.selfcheck import try_out
from pac_array._engines import Binder, Chaining, Executor, Prepared
from pac_array._engines.portable.chains import PortableChain
from pac_array._engines.portable.executor import PortableExecutor
from pac_array._engines.portable.survey import survey
from pac_array._math.radices import LARGEST_LOOPED, LARGEST_RADIX
from pac_array._plan import Plan
from pac_array._plan.passes import Chain
from pac_array._planning.costs import ArrayModel, DeviceModel, Model, VectorModel, real_bytes
from pac_array._problem import Boundary, Problem, Shape


def _allocator(shape: Shape, dtype: Any) -> Callable[[], Array]:
    return functools.partial(np.empty, shape, dtype)


class Engine(NamedTuple):
    """A started engine: how to plan for it, and how to run a plan on it."""

    model: Callable[[], Model]
    executor: Callable[[Plan, Prepared | None], Executor]
    survey: Callable[[Array, Problem, Shape, int | None], tuple[Array, Array]] = survey
    binder: Callable[[str, Boundary, bool], Binder] | None = None
    """Takes the dtype, the boundary, and whether to check for infs and NaNs."""
    chain: Callable[[Chain], Chaining] = PortableChain
    allocator: Callable[[Shape, Any], Callable[[], Array]] = _allocator
    """Gives a function that makes NumPy arrays for results."""


def _start_portable() -> Engine:
    return Engine(ArrayModel, PortableExecutor)


def _start_simd() -> Engine:
    from pac_array._engines.simd import brief, chains, executor, memory, survey, target, windows

    windows.aim(target.current_target())  # It raises if this process may not run generated code.

    def model() -> Model:
        return VectorModel(target.current_target().vector_bytes, target.current_target().registers)

    return Engine(
        model=model,
        executor=executor.SimdExecutor,
        survey=survey.survey,
        binder=brief.BriefBinder,
        chain=chains.SimdChain,
        allocator=memory.allocator,
    )


def _start_cuda() -> Engine:
    import cupy

    from pac_array._engines.cuda.executor import CudaExecutor

    try_out(DeviceModel(), CudaExecutor, cupy.asarray)
    return Engine(DeviceModel, CudaExecutor)


class Entry(NamedTuple):
    """An engine's start-up, the arrays it takes, and those arrays in words."""

    start: Callable[[], Engine]
    takes: Callable[[Array, str], bool]
    scope: str
    largest_radix: int = LARGEST_RADIX


ENGINES = {  # "auto" takes the first that serves.
    "simd": Entry(
        _start_simd,
        lambda array, dtype: library(array).on_host(array) and real_bytes(dtype) <= 8,
        "NumPy arrays, and torch and JAX arrays on the CPU, up to double precision",
        LARGEST_LOOPED,
    ),
    "cuda": Entry(
        _start_cuda,
        lambda array, dtype: library(array).name == "cupy",
        "CuPy arrays, with radices up to 20",
        20,  # A larger butterfly does not fit a thread's registers.
    ),
    "portable": Entry(_start_portable, lambda array, dtype: True, "every array"),
}


@functools.cache
def _started(name: str) -> Engine | Exception:
    try:
        return ENGINES[name].start()
    except Exception as error:  # noqa: BLE001 - a compiler can fail in any way
        return error


@functools.cache
def _warn_once(name: str) -> None:
    message = f"the {name} engine could not start ({_started(name)!r}); using a slower one"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def engine(name: str) -> Engine:
    """Return an engine, or raise if it cannot start."""
    started = _started(name)
    if isinstance(started, Exception):
        message = f"engine={name!r} could not start ({started!r}). Use engine='portable'."
        raise RuntimeError(message) from started
    return started


def choose_engine(name: str, array: Array, dtype: str, radix: int = 1) -> str:
    """Return the engine that computes on this array in this dtype. A named one never falls back."""

    def serves(entry: Entry) -> bool:
        return entry.takes(array, dtype) and radix <= entry.largest_radix

    if name != "auto":
        if not serves(ENGINES[name]):
            raise ValueError(
                f"engine={name!r} cannot compute on {type(array).__module__}."
                f"{type(array).__name__} in {dtype}: it takes {ENGINES[name].scope}. "
                "Use engine='auto' or 'portable'."
            )
        engine(name)
        return name
    for candidate, entry in ENGINES.items():
        if serves(entry):
            if not isinstance(_started(candidate), Exception):
                return candidate
            _warn_once(candidate)
    raise AssertionError("the portable engine takes every array")
