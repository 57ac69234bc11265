"""The oldest versions of torch and JAX that work, and the error for an older one.

An older version is refused only when one of its own arrays or graphs reaches us. Merely importing
it must not affect a call on other arrays. `ci/platforms.sh` runs the tests on these versions.
"""

import re
import sys

Version = tuple[int, int]
"""A major and a minor version."""

OLDEST: dict[str, Version] = {"jax": (0, 6), "torch": (2, 4)}
"""The oldest version whose arrays we take, by the name of the library."""

OLDEST_TORCH_FOR_GRAPHS: Version = (2, 8)
"""The oldest version of torch that can put our calls into a compiled or exported graph."""


def is_supported(name: str) -> bool:
    """Return whether the user has imported a library of `OLDEST`, in a version that works."""
    return _imported_version(name) >= OLDEST[name]


def check_arrays(name: str) -> None:
    """Raise if the imported library called `name` is too old for us to take its arrays."""
    if name in OLDEST:
        _check(name, OLDEST[name], f"take {name} arrays", "pass NumPy arrays")


def check_torch_graphs() -> None:
    """Raise if the imported torch is too old to put our calls into a graph."""
    use = "run under torch.compile, torch.export or fake tensors"
    _check("torch", OLDEST_TORCH_FOR_GRAPHS, use, "call pac_array outside the graph")


def _check(name: str, oldest: Version, use: str, alternative: str) -> None:
    if _imported_version(name) < oldest:
        major, minor = oldest
        # Not an ImportError, whose message torch's compiler would replace with its own.
        raise RuntimeError(
            f"pac_array needs {name} {major}.{minor} or later to {use}, and this is "
            f"{name} {_version_text(name)}. Upgrade {name}, or {alternative}."
        )


def _version_text(name: str) -> str:
    """Return a version such as "2.8.0+cpu", or "unknown"."""
    return str(getattr(sys.modules.get(name), "__version__", "unknown"))


def _imported_version(name: str) -> Version:
    """Return the version of a library, or (0, 0) if it is not imported or states none."""
    numbers = re.match(r"(\d+)\.(\d+)", _version_text(name))
    return (int(numbers[1]), int(numbers[2])) if numbers else (0, 0)
