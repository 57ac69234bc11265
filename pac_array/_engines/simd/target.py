"""The CPU that code is generated for, and the compiler that does it."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ParamSpec

from llvmlite import binding

P = ParamSpec("P")


@dataclass(frozen=True, eq=False)
class Target:
    """An instruction set and its vector registers."""

    name: str
    triple: str
    cpu: str
    features: str
    vector_bytes: int
    registers: int

    def machine(self) -> Any:
        """Return a new LLVM target machine."""
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        target = binding.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=2, jit=True)


@functools.cache
def host_targets() -> dict[str, Target]:
    """Return the builds that this CPU can run, widest first."""
    triple, cpu = binding.get_process_triple(), binding.get_host_cpu_name()
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot read them on every system; the CPU's name implies them.
        features = binding.FeatureMap()
    if not triple.startswith("x86_64"):
        name = "NEON" if triple.startswith(("aarch64", "arm64")) else "128-bit"
        return {name: Target(name, triple, cpu, features.flatten(), 16, 32)}
    targets = []
    if features.get("avx512f"):
        targets.append(Target("AVX-512", triple, cpu, features.flatten(), 64, 32))
    if features.get("avx2") and features.get("fma"):
        targets.append(Target("AVX2", triple, cpu, features.flatten() + ",-avx512f", 32, 16))
    targets.append(Target("SSE2", triple, "x86-64", "", 16, 16))
    return {target.name: target for target in targets}


_forced: list[Target] = []


def current_target() -> Target:
    """Return the target of new plans."""
    return _forced[-1] if _forced else next(iter(host_targets().values()))


@contextlib.contextmanager
def forced_target(target: Target) -> Iterator[None]:
    """Plan for `target` in every thread. Cached plans keep theirs, so clear the cache around it."""
    _forced.append(target)
    try:
        yield
    finally:
        _forced.pop()


def optimised(source: str, machine: Any) -> Any:
    """Parse LLVM IR and move its variables to registers. Traced code needs no other pass."""
    module = binding.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    return module


# Machine code is never freed: other code holds its address, and there are only so many kernels.
_compilers: dict[Target, tuple[Any, Any]] = {}
_addresses: dict[Hashable, int] = {}
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):  # A child must not inherit a half-made kernel.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def load(name: str, source: str, target: Target) -> int:
    """Compile LLVM IR into this process and return the address of its function `name`."""
    with _lock:
        if target not in _compilers:
            binding.check_jit_execution()
            machine = target.machine()
            empty = binding.parse_assembly("")
            _compilers[target] = machine, binding.create_mcjit_compiler(empty, machine)
        machine, compiler = _compilers[target]
        compiler.add_module(optimised(source, machine))
        compiler.finalize_object()
        return int(compiler.get_function_address(name))


def compiled(trace: Callable[P, Any]) -> Callable[P, int]:
    """Turn a function that traces a kernel into one that compiles it once and gives its address."""

    @functools.wraps(trace)
    def address(*arguments: P.args, **options: P.kwargs) -> int:
        key = (trace, *arguments, *options.items())
        if key not in _addresses:
            with _lock:
                if key not in _addresses:
                    function = trace(*arguments, **options)
                    _addresses[key] = load(function.name, function.source(), function.target)
        return _addresses[key]

    return address
