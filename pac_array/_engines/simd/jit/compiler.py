"""From a function that traces a kernel to an address: compiled once, or loaded from the store."""

import functools
import hashlib
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec

from llvmlite import binding

from pac_array._engines.simd.jit import store
from pac_array._engines.simd.jit.digest import source_digest
from pac_array._engines.simd.jit.target import Target

P = ParamSpec("P")


class Symbol(int):
    """The address of a kernel. Other kernels call it by its name, which holds in every process."""

    name: str

    def __repr__(self) -> str:
        return self.name


# Machine code is never freed: other code holds its address, and there are only so many kernels.
_linkers: dict[Target, tuple[Any, Any]] = {}
_symbols: dict[tuple[Target, str], Symbol] = {}
_addresses: dict[Hashable, Symbol] = {}
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):  # A child must not inherit a half-made kernel.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def optimised(source: str, machine: Any) -> Any:
    """Parse LLVM IR and move its variables to registers. Traced code needs no other pass."""
    module = binding.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    return module


def _linker(target: Target) -> tuple[Any, Any]:
    if target not in _linkers:
        binding.check_jit_execution()
        machine = target.machine()
        _linkers[target] = (
            machine,
            binding.create_mcjit_compiler(binding.parse_assembly(""), machine),
        )
    return _linkers[target]


def _link(target: Target, name: str, code: bytes) -> Symbol:
    """Bring an object file into this process. The kernels that it calls must be there."""
    _, linker = _linker(target)
    linker.add_object_file(binding.ObjectFileRef.from_data(code))
    linker.finalize_object()
    symbol = _symbols[target, name] = Symbol(linker.get_function_address(name))
    symbol.name = name
    return symbol


def _load(target: Target, name: str) -> Symbol | None:
    """Return a kernel that is in this process, or in the store with all those that it calls."""
    if (target, name) in _symbols:
        return _symbols[target, name]
    callees, _, code = (store.read(name) or b"").partition(b"\n")
    if code and all(_load(target, callee) for callee in callees.decode().split()):
        return _link(target, name, code)
    return None


def _obtain(trace: Callable[..., Any], arguments: tuple[Any, ...], options: Any) -> Symbol:
    target: Target = getattr(arguments[0], "target", arguments[0])
    identity = repr((source_digest(), trace.__module__, trace.__qualname__, arguments, options))
    name = f"{trace.__name__.strip('_')}_{hashlib.sha256(identity.encode()).hexdigest()[:32]}"
    storable = source_digest() is not None and trace.__module__.startswith("pac_array.")
    if storable and (symbol := _load(target, name)):
        return symbol
    function, (machine, _) = trace(*arguments, **options), _linker(target)
    code = machine.emit_object(optimised(function.source(name), machine))
    if storable:
        store.write(name, " ".join(function.callees).encode() + b"\n" + code)
    return _link(target, name, code)


def compiled(trace: Callable[P, Any]) -> Callable[P, int]:
    """Turn a function that traces a kernel into one that gives its address.

    The `repr` of its arguments must say all about them. The first one is a target, or has one.
    """

    @functools.wraps(trace)
    def address(*arguments: P.args, **options: P.kwargs) -> int:
        key = trace, *arguments, *options.items()
        if key not in _addresses:
            with _lock:
                if key not in _addresses:
                    _addresses[key] = _obtain(trace, arguments, options)
        return _addresses[key]

    return address
