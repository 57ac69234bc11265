"""The names that other libraries give to our boundaries, and the checks of `boundary` and `mode`.

Our names are those of `numpy.pad`. Each table maps another library's names to ours. The drop-ins
for SciPy translate their arguments with these tables. `convolve` accepts only our names, and uses
the tables to suggest the right one in its error message.
"""

from collections.abc import Mapping
from typing import Any, get_args

from pac_array._api.checks.arguments import check_choice
from pac_array._api.checks.shapes import MODES
from pac_array._problem import Boundary

# The argument `mode` of `scipy.ndimage`. Its "reflect" is not the "reflect" of `numpy.pad`.
NDIMAGE_BOUNDARIES: dict[str, Boundary] = {
    "reflect": "symmetric",
    "constant": "constant",
    "nearest": "edge",
    "mirror": "reflect",
    "wrap": "wrap",
    "grid-mirror": "symmetric",
    "grid-constant": "constant",
    "grid-wrap": "wrap",
}
# The argument `boundary` of `scipy.signal.convolve2d`.
SIGNAL_BOUNDARIES: dict[str, Boundary] = {
    "fill": "constant",
    "pad": "constant",
    "wrap": "wrap",
    "circular": "wrap",
    "symm": "symmetric",
    "symmetric": "symmetric",
}
# OpenCV's constants, such as `cv2.BORDER_REPLICATE`, in lower case and without the prefix.
_OPENCV_NAMES = {
    "constant": "constant",
    "replicate": "edge",
    "reflect": "symmetric",
    "wrap": "wrap",
    "reflect_101": "reflect",
    "reflect101": "reflect",
    "default": "reflect",
}
# The integer values of those constants, as strings, since `check_boundary` looks up a string.
_OPENCV_VALUES = {"0": "constant", "1": "edge", "2": "symmetric", "3": "wrap", "4": "reflect"}

_NAMES_BY_LIBRARY: dict[str, Mapping[str, str]] = {
    "scipy.ndimage": NDIMAGE_BOUNDARIES,
    "scipy.signal": SIGNAL_BOUNDARIES,
    "OpenCV": {
        **_OPENCV_NAMES,
        **{f"border_{name}": ours for name, ours in _OPENCV_NAMES.items()},
        **_OPENCV_VALUES,
    },
    "astropy": {"extend": "edge"},
}


def check_boundary(boundary: Any) -> None:
    """Raise unless `boundary` is one of our names.

    If it is another library's name, the error says which of our names means the same.
    """
    our_names = get_args(Boundary)
    if isinstance(boundary, str | int) and boundary not in our_names:
        name = str(boundary).lower().removeprefix("cv2.")
        for library, translations in _NAMES_BY_LIBRARY.items():
            # "Reflect" may just be our "reflect" misspelt, so do not suggest SciPy's meaning.
            if name in translations and name not in our_names:
                raise ValueError(
                    f"boundary={boundary!r} is not known. "
                    f"For what {library} means by it, use {translations[name]!r}."
                )
    check_choice("boundary", boundary, our_names)


def check_mode(mode: Any) -> None:
    """Raise unless `mode` is one of our modes.

    `scipy.ndimage` names its boundary by `mode`. For such a name, the error gives our boundary.
    """
    if isinstance(mode, str) and mode in NDIMAGE_BOUNDARIES:
        raise ValueError(
            f"mode={mode!r} is not known. For the boundary that scipy.ndimage means by it, use "
            f"mode='same' and boundary={NDIMAGE_BOUNDARIES[mode]!r}. "
            f"The modes are {', '.join(map(repr, MODES))}."
        )
    check_choice("mode", mode, MODES)
