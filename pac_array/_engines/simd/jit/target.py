"""The CPU that code is generated for."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import binding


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
