"""The `@compiled` decorator, which turns a function that emits a kernel into its address.

The first call with given arguments loads the kernel from the *store*, which is the cache on disk of
`store.py`. If the kernel is not there, the call emits the IR, compiles it with LLVM and stores the
machine code. Later calls are a look-up in a dictionary.

An entry in the store is the names of the kernels that the code calls, separated by spaces, then a
newline, and then an object file.
"""

import functools
import hashlib
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec

from llvmlite import binding

from pac_array._engines.simd.jit import store
from pac_array._engines.simd.jit.digest import source_digest
from pac_array._engines.simd.jit.target import Target

P = ParamSpec("P")


class Symbol(int):
    """The address of a kernel. Other kernels call it by `name`, which is valid in any process."""

    name: str

    def __repr__(self) -> str:
        # A symbol may be an argument of a `@compiled` function, and `_kernel_name` hashes the repr
        # of every argument. An address would give that kernel another name in each process.
        return self.name


class _Toolchain(NamedTuple):
    """The objects of LLVM for one target."""

    machine: Any
    """Compiles IR to an object file."""
    linker: Any
    """Loads object files into this process, and resolves the calls between them."""


# Machine code is never freed: other code holds its address, and the number of kernels is bounded.
_toolchains: dict[Target, _Toolchain] = {}
_symbols_by_name: dict[tuple[Target, str], Symbol] = {}
_symbols_by_call: dict[Hashable, Symbol] = {}
# The lock is reentrant because emitting one kernel may compile the kernels that it calls.
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):  # A child process must not inherit a half-made kernel.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def optimised(source: str, machine: Any) -> Any:
    """Parse LLVM IR and move its variables to registers. Traced code needs no other pass."""
    module = binding.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # "Scalar replacement of aggregates" turns stack slots into registers.
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    return module


def _toolchain(target: Target) -> _Toolchain:
    if target not in _toolchains:
        binding.check_jit_execution()  # Raises if this process may not run generated code.
        machine = target.machine()
        linker = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        _toolchains[target] = _Toolchain(machine, linker)
    return _toolchains[target]


def _link(target: Target, name: str, code: bytes) -> Symbol:
    """Load the object file `code` into this process. The kernels that it calls must be loaded."""
    linker = _toolchain(target).linker
    linker.add_object_file(binding.ObjectFileRef.from_data(code))
    linker.finalize_object()
    symbol = Symbol(linker.get_function_address(name))
    symbol.name = name
    _symbols_by_name[target, name] = symbol
    return symbol


def _load(target: Target, name: str) -> Symbol | None:
    """Return a kernel that is in this process already, or load it from the store.

    Return None if the store lacks the kernel, or any kernel that it calls.
    """
    if (target, name) in _symbols_by_name:
        return _symbols_by_name[target, name]
    entry = store.read(name) or b""  # A missing entry leaves `code` empty.
    callees, _, code = entry.partition(b"\n")
    if code and all(_load(target, callee) for callee in callees.decode().split()):
        return _link(target, name, code)
    return None


def _kernel_name(emit: Callable[..., Any], arguments: tuple[Any, ...], options: Any) -> str:
    """Return the function's name followed by a hash of all that decides the machine code."""
    identity = repr((source_digest(), emit.__module__, emit.__qualname__, arguments, options))
    return f"{emit.__name__.strip('_')}_{hashlib.sha256(identity.encode()).hexdigest()[:32]}"


def _load_or_compile(emit: Callable[..., Any], arguments: tuple[Any, ...], options: Any) -> Symbol:
    """Return the kernel that ``emit(*arguments, **options)`` describes."""
    target: Target = getattr(arguments[0], "target", arguments[0])
    name = _kernel_name(emit, arguments, options)
    # A stored kernel is valid only while its name changes with its source. So the digest of the
    # sources must exist, and `emit` must be in this package, which is all that the digest covers.
    is_storable = source_digest() is not None and emit.__module__.startswith("pac_array.")
    if is_storable:
        symbol = _load(target, name)
        if symbol:
            return symbol
    function = emit(*arguments, **options)
    machine = _toolchain(target).machine
    code = machine.emit_object(optimised(function.source(name), machine))
    if is_storable:
        store.write(name, " ".join(function.callees).encode() + b"\n" + code)
    return _link(target, name, code)


def compiled(emit: Callable[P, Any]) -> Callable[P, int]:
    """Wrap `emit`, which builds and returns a `Function`, to return the address of its code.

    That address is a `Symbol`, and `emit` runs at most once for the same arguments.

    The first argument of `emit` must be a `Target`, or have one as its `target`. All arguments must
    be hashable. Their `repr` must describe them completely, since it goes into the kernel's name.
    """

    @functools.wraps(emit)
    def address(*arguments: P.args, **options: P.kwargs) -> int:
        key = emit, *arguments, *options.items()
        if key not in _symbols_by_call:
            with _lock:
                if key not in _symbols_by_call:  # Another thread may have been first.
                    _symbols_by_call[key] = _load_or_compile(emit, arguments, options)
        return _symbols_by_call[key]

    return address
