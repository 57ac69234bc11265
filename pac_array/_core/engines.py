"""The list of engines, and the choice among them.

The generating engines are imported only when they are first used.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pac_array._arrays.dispatch import library
from pac_array._arrays.library import Array
from pac_array._arrays.transfers import to_cuda, to_host
from pac_array._engines.interface import (
    CallFormat,
    CompiledStream,
    FastPathBinder,
    PipelineExecutor,
    PreparedFilter,
    TransformExecutor,
)
from pac_array._engines.portable.executor import PortableExecutor
from pac_array._engines.portable.extremes import cell_extremes
from pac_array._engines.portable.pipelines import PortablePipeline
from pac_array._math.radices import LARGEST_LOOPED, LARGEST_RADIX
from pac_array._plan.pipelines import Pipeline
from pac_array._plan.plan import Plan
from pac_array._plan.streams import StreamProblem
from pac_array._planner.costs.model import CostModel, real_bytes
from pac_array._planner.costs.portable import PortableModel
from pac_array._planner.costs.simd import SimdModel
from pac_array._problem import Problem, Shape


def _allocator(shape: Shape, dtype: Any) -> Callable[[], Array]:
    return functools.partial(np.empty, shape, dtype)


class Engine(NamedTuple):
    """A started engine: how to plan for it, and how to run a plan on it."""

    model: Callable[[], CostModel]
    executor: Callable[[Plan, PreparedFilter | None], TransformExecutor]
    view: Callable[[Array], Array] | None = None
    """Views an array as a NumPy or a CuPy array, for an engine that computes only on those."""
    cell_extremes: Callable[[Array, Problem, Shape, int | None], tuple[Array, Array]] = (
        cell_extremes
    )
    """Returns the least and the greatest magnitude in each cell of an array."""
    binder: Callable[[CallFormat], FastPathBinder | None] | None = None
    """Makes the engine's part of the fast path, or returns None if it has none for the format."""
    pipeline: Callable[[Pipeline], PipelineExecutor] = PortablePipeline
    allocator: Callable[[Shape, Any], Callable[[], Array]] = _allocator
    """Takes a shape and a dtype, and returns a function that makes such NumPy results."""
    stream: Callable[[StreamProblem, Sequence[Array], int], CompiledStream | None] | None = None
    """Takes a problem, the new filter and any old one, and the fade's length. It may decline."""


def _start_portable() -> Engine:
    return Engine(PortableModel, PortableExecutor)


def _start_simd() -> Engine:
    from pac_array._engines.simd import executor, fast_path
    from pac_array._engines.simd.access import windows
    from pac_array._engines.simd.jit import target
    from pac_array._engines.simd.runtime import memory

    # Load one kernel now, which raises if this process may not run generated code.
    windows.aim_frames(target.current_target())

    def model() -> SimdModel:
        return SimdModel(target.current_target().vector_bytes, target.current_target().registers)

    # Few programs need the next three, so their modules are imported on first use.
    def extremes(x: Array, problem: Problem, cell: Shape, workers: int | None) -> tuple[Any, Any]:
        from pac_array._engines.simd.extremes import cell_extremes

        return cell_extremes(x, problem, cell, workers)

    def pipeline(planned: Pipeline) -> PipelineExecutor:
        from pac_array._engines.simd.pipelines import SimdPipeline

        return SimdPipeline(planned)

    def stream(
        problem: StreamProblem, filters: Sequence[Array], fade_length: int
    ) -> CompiledStream | None:
        from pac_array._engines.simd.entry import cpython
        from pac_array._engines.simd.streams.stream import SimdStream
        from pac_array._engines.simd.streams.wiring import wire
        from pac_array._planner.streams import plan_stream

        if not cpython.is_available():
            return None
        wiring = wire(problem, filters)
        plan = plan_stream(problem, wiring.filter_rows.shape[1], wiring.counts, model())
        return None if plan is None else SimdStream(problem, plan, wiring, fade_length)

    return Engine(
        model=model,
        executor=executor.SimdExecutor,
        view=to_host,
        cell_extremes=extremes,
        binder=fast_path.binder_for,
        pipeline=pipeline,
        allocator=memory.allocator,
        stream=stream,
    )


def _start_cuda() -> Engine:
    import cupy

    from pac_array._core.selfcheck import try_out
    from pac_array._engines.cuda.executor import CudaExecutor
    from pac_array._planner.costs.cuda import CudaModel

    try_out(CudaModel(), CudaExecutor, send=cupy.asarray)  # Raises if the device computes wrongly.
    return Engine(model=CudaModel, executor=CudaExecutor, view=to_cuda)


class EngineEntry(NamedTuple):
    """What is known of an engine before it is imported and started."""

    start: Callable[[], Engine]
    takes: Callable[[Array, str], bool]
    """Whether the engine can compute on an array, in the dtype of this name."""
    scope: str
    """The arrays that it takes, in words for an error message."""
    largest_radix: int = LARGEST_RADIX


ENGINES = {  # "auto" takes the first engine that can compute on the arrays.
    "simd": EngineEntry(
        start=_start_simd,
        takes=lambda array, dtype: library(array).on_host(array) and real_bytes(dtype) <= 8,
        scope="NumPy arrays, and torch and JAX arrays on the CPU, up to double precision",
        largest_radix=LARGEST_LOOPED,  # Its kernels do a large prime by a loop.
    ),
    "cuda": EngineEntry(
        start=_start_cuda,
        takes=lambda array, dtype: library(array).on_cuda(array),
        scope="CuPy arrays, and torch's CUDA tensors if CuPy is installed, with radices up to 20",
        largest_radix=20,  # A larger butterfly does not fit a thread's registers.
    ),
    "portable": EngineEntry(
        start=_start_portable, takes=lambda array, dtype: True, scope="every array"
    ),
}


_started: dict[str, Engine | Exception] = {}
"""Each engine that has started, or the error that keeps it from ever starting."""
_postponed: set[str] = set()
"""The engines that found too little memory to start. Each call tries them again."""
_warned: set[str] = set()
"""The engines whose failure to start has been warned of."""


def _lacks_memory(error: Exception) -> bool:
    """Return whether memory ran out. CUDA and torch say that only in their message."""
    return isinstance(error, MemoryError) or "out of memory" in str(error).lower()


def _start(name: str) -> Engine | Exception:
    """Start an engine once. Return it, or the error that kept it from starting."""
    if name not in _started:
        try:
            _started[name] = ENGINES[name].start()
        except Exception as error:  # noqa: BLE001 - a compiler can fail in any way
            if _lacks_memory(error):
                _postponed.add(name)
                return error
            _started[name] = error
        _postponed.discard(name)
    return _started[name]


def is_provisional(array: Array) -> bool:
    """Return whether a postponed engine takes this array.

    A call on the array must then not be cached, or it would stay with a slower engine for good.
    """
    if not _postponed:
        return False
    # Every engine takes float32. The copy is needed because another thread may change the set.
    return any(ENGINES[name].takes(array, "float32") for name in _postponed.copy())


def engine(name: str) -> Engine:
    """Return an engine, or raise if it cannot start."""
    started = _start(name)
    if isinstance(started, Exception):
        message = f"engine={name!r} could not start ({started!r}). Use engine='portable'."
        raise RuntimeError(message) from started
    return started


def choose_engine(name: str, array: Array, dtype: str, radix: int = 1) -> str:
    """Return the name of the engine for an array, a dtype and the largest radix that is needed.

    "auto" warns once and goes on if an engine cannot start. A named engine raises instead.
    """

    def serves(entry: EngineEntry) -> bool:
        return entry.takes(array, dtype) and radix <= entry.largest_radix

    if name != "auto":
        if not serves(ENGINES[name]):
            raise ValueError(
                f"engine={name!r} cannot compute on {type(array).__module__}."
                f"{type(array).__name__} in {dtype}: it takes {ENGINES[name].scope}. "
                "Use engine='auto' or 'portable'."
            )
        engine(name)  # Raises if the engine cannot start.
        return name
    for candidate, entry in ENGINES.items():
        if serves(entry):
            started = _start(candidate)
            if not isinstance(started, Exception):
                return candidate
            if candidate not in _warned:
                _warned.add(candidate)
                message = (
                    f"the {candidate} engine could not start ({started!r}); using a slower one"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
    raise AssertionError("the portable engine takes every array")
