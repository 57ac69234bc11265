"""The pickled state of a `Convolver` or a `StreamingConvolver`.

The state is a dict of *fields*, which are mostly the arguments that the user passed, plus a format
version under the key "format". Nothing in it depends on the CPU or the plan, and it names no
private class.

A new format version needs a step in `fields_from_state` that brings the previous version up to
date, and a fixture under tests/pickles.
"""

from typing import Any

LATEST_FORMAT = 4

FIRST_FORMAT_WITH = {"rtol": 2, "select": 3, "sum_axes": 3, "axis": 4, "first_shape": 4, "fade": 4}
"""The format version that added each of these fields. All other fields are in version 1.

When an older state is opened, the fields that it lacks are None.

The fields of version 4 belong to a stream, whose arrays are stored with time along the last axis.
`axis` is None for -1. `first_shape` is the shape of the first filter, or None if `h` has that shape
too. `fade` is the old filter, the length of the fade and the number of its outputs that are left.
"""

OPTION_FIELDS = (
    "mode",
    "axes",
    "boundary",
    "fill_value",
    "nan_policy",
    "method",
    "engine",
    "rtol",
    "select",
    "sum_axes",
)
"""The fields of a `Convolver`'s state that come from its `Options`."""


def state_from_fields(**fields: Any) -> dict[str, Any]:
    """Return the state to pickle, in the oldest format that has every field that is not None.

    An older release can then open any object that uses none of the newer options.
    """
    versions_needed = [
        FIRST_FORMAT_WITH.get(name, 1) for name, value in fields.items() if value is not None
    ]
    version = max(versions_needed, default=1)
    state: dict[str, Any] = {"format": version}
    for name, value in fields.items():
        if FIRST_FORMAT_WITH.get(name, 1) <= version:
            state[name] = value
    return state


def fields_from_state(state: Any, class_name: str) -> dict[str, Any]:
    """Return the fields of a pickled state of any known format, as the latest format has them."""
    version = state.get("format") if isinstance(state, dict) else None
    if version not in range(1, LATEST_FORMAT + 1):
        raise ValueError(
            f"this {class_name} was pickled in format version {version!r}, and this release of "
            f"pac_array opens versions up to {LATEST_FORMAT}. "
            f"Upgrade pac_array, or make the {class_name} again."
        )
    defaults = dict.fromkeys(FIRST_FORMAT_WITH, None)
    return {**defaults, **state}
