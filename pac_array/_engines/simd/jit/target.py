"""The CPU that code is generated for.

It is the host, with the widest vectors that it has. Tests and benchmarks may force another target.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import binding


@dataclass(frozen=True, eq=False)
class Target:
    """An instruction set and its vector registers.

    `name` is for people. `triple`, `cpu` and `features` are LLVM's strings for the platform, the
    model of CPU and its extensions. There are `registers` vector registers of `vector_bytes` each.
    Targets are compared and hashed by identity.
    """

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
    """Return the targets that this CPU can run, by name, with the widest vectors first."""
    triple = binding.get_process_triple()
    cpu = binding.get_host_cpu_name()
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot read them on every system; the CPU's name implies them.
        features = binding.FeatureMap()
    is_arm = triple.startswith(("aarch64", "arm64"))
    if is_arm:
        # The name of a CPU may imply SVE although the system has switched it off. With llvmlite up
        # to 0.47, LLVM then leaves SVE out of the features, instead of listing it as absent.
        features.setdefault("sve", False)
    # This is the target on any CPU but x86-64. The targets for x86-64 are derived from it below.
    host = Target(
        name="NEON" if is_arm else "128-bit",
        triple=triple,
        cpu=cpu,
        features=features.flatten(),
        vector_bytes=16,
        registers=32,
    )
    if not triple.startswith("x86_64"):
        return {host.name: host}

    targets = []
    if features.get("avx512f"):
        targets.append(replace(host, name="AVX-512", vector_bytes=64, registers=32))
    if features.get("avx2") and features.get("fma"):
        narrowed = host.features + ",-avx512f"  # A later "-" switches an extension off.
        targets.append(replace(host, name="AVX2", features=narrowed, vector_bytes=32, registers=16))
    targets.append(replace(host, name="SSE2", cpu="x86-64", features="", registers=16))
    return {target.name: target for target in targets}


_forced: list[Target] = []  # The stack of nested `forced_target` contexts.


def current_target() -> Target:
    """Return the target for new plans: the forced one if there is one, else the host's widest."""
    return _forced[-1] if _forced else next(iter(host_targets().values()))


@contextlib.contextmanager
def forced_target(target: Target) -> Iterator[None]:
    """Make `target` the current target, in every thread.

    A cached plan keeps the target that it was made for, so clear the cache before and after.
    """
    _forced.append(target)
    try:
        yield
    finally:
        _forced.pop()
