"""The stored form of convolvers: a dict of what the user passed, with a format version.

Nothing in it depends on the CPU or the plan, and it names no private class. A new version needs a
step in `opened` that brings the one before up to date, and a fixture under tests/pickles.
"""

from typing import Any

FORMAT = 2


def stored(**fields: Any) -> dict[str, Any]:
    """Return the state to pickle, in the oldest format that holds it. Format 2 adds `rtol`."""
    if fields.get("rtol") is None:
        return {"format": 1} | {name: value for name, value in fields.items() if name != "rtol"}
    return {"format": 2, **fields}


def opened(state: Any, kind: str) -> dict[str, Any]:
    """Return the fields of a pickled state, in the current format."""
    version = state.get("format") if isinstance(state, dict) else None
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"this {kind} was pickled in format version {version!r}, and this release of pac_array "
            f"opens versions up to {FORMAT}. Upgrade pac_array, or make the {kind} again."
        )
    return {"rtol": None, **state}
