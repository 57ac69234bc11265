"""What other libraries call our boundaries."""

from collections.abc import Mapping
from typing import Any, get_args

from pac_array._api.checks.arguments import check_choice
from pac_array._problem import Boundary

NDIMAGE: dict[str, Boundary] = {
    "reflect": "symmetric",
    "constant": "constant",
    "nearest": "edge",
    "mirror": "reflect",
    "wrap": "wrap",
    "grid-mirror": "symmetric",
    "grid-constant": "constant",
    "grid-wrap": "wrap",
}
SIGNAL: dict[str, Boundary] = {
    "fill": "constant",
    "pad": "constant",
    "wrap": "wrap",
    "circular": "wrap",
    "symm": "symmetric",
    "symmetric": "symmetric",
}
# Less their "BORDER_". The first five are in the order of their values.
_OPENCV = {
    "constant": "constant",
    "replicate": "edge",
    "reflect": "symmetric",
    "wrap": "wrap",
    **dict.fromkeys(["reflect_101", "reflect101", "default"], "reflect"),
}
_FOREIGN: dict[str, Mapping[str, str]] = {
    "scipy.ndimage": NDIMAGE,
    "scipy.signal": SIGNAL,
    "OpenCV": {
        **{f"border_{name}": ours for name, ours in _OPENCV.items()},
        **{str(value): ours for value, ours in zip(range(5), _OPENCV.values(), strict=False)},
        **_OPENCV,
    },
    "astropy": {"extend": "edge"},
}


def check_boundary(given: Any) -> None:
    """Raise unless this is one of our names. For another library's, say which of ours it is."""
    if isinstance(given, str | int) and given not in get_args(Boundary):
        name = str(given).lower().removeprefix("cv2.")
        for library, names in _FOREIGN.items():
            if name in names and name not in get_args(Boundary):
                raise ValueError(
                    f"boundary={given!r} is not known. "
                    f"For what {library} means by it, use {names[name]!r}."
                )
    check_choice("boundary", given, get_args(Boundary))
