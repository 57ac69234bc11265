"""The image filters behind `pac_array.ndimage`, with the arithmetic of `scipy.ndimage`."""
