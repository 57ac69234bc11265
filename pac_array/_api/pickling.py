"""The stored form of convolvers: a dict of what the user passed, with a format version.

Nothing in it depends on the CPU or the plan, and it names no private class. A new version needs a
step in `opened` that brings the one before up to date, and a fixture under tests/pickles.
"""

from typing import Any

FORMAT = 3
ADDED = {"rtol": 2, "select": 3, "sum_axes": 3}
"""The version that each later field came with. Before that, it was None."""
OPTIONS = (
    *("mode", "axes", "boundary", "fill_value", "nan_policy", "method", "engine"),
    *("rtol", "select", "sum_axes"),
)
"""The fields of a `Convolver` that are its options."""


def stored(**fields: Any) -> dict[str, Any]:
    """Return the state to pickle, in the oldest format that holds it."""
    version = max(
        (ADDED.get(name, 1) for name, value in fields.items() if value is not None), default=1
    )
    return {"format": version} | {k: v for k, v in fields.items() if ADDED.get(k, 1) <= version}


def opened(state: Any, kind: str) -> dict[str, Any]:
    """Return the fields of a pickled state, in the current format."""
    version = state.get("format") if isinstance(state, dict) else None
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"this {kind} was pickled in format version {version!r}, and this release of pac_array "
            f"opens versions up to {FORMAT}. Upgrade pac_array, or make the {kind} again."
        )
    return {**dict.fromkeys(ADDED), **state}
