"""Add the reverberation of a room to a stereo WAV file, 256 frames at a time."""

import io
import wave

import numpy as np

from pac_array import StreamingConvolver, convolve

SMALL, FULL = (40, 4000), (2000, 96_000)  # (chunks of sound, length of the filter)
RATE, BLOCK = 48_000, 256


def write(file, chunks):
    """Write chunks of shape (2, frames) to a 16-bit WAV file, and return the file."""
    with wave.open(file, "wb") as wav:
        wav.setparams((2, 2, RATE, 0, "NONE", ""))
        for chunk in chunks:
            wav.writeframesraw(np.rint(chunk.T).clip(-32768, 32767).astype("<i2").tobytes())
    return file


def read(file):
    """Yield a WAV file in chunks of shape (2, BLOCK). The last chunk may be shorter."""
    file.seek(0)
    with wave.open(file) as wav:
        while frames := wav.readframes(BLOCK):
            yield np.frombuffer(frames, "<i2").reshape(-1, 2).T


def inputs(size):
    """Return a WAV file of plucked notes, and a room's impulse response, which is fading noise."""
    chunks, taps = size
    t = np.arange(chunks * BLOCK) / RATE
    notes = 8000 * np.sin(2 * np.pi * 440 * t * 1.5 ** (t // 2 % 3)) * np.exp(-25 * (t % 2))
    room = np.random.default_rng(0).standard_normal((2, taps)) * np.geomspace(0.01, 1e-4, taps)
    return write(io.BytesIO(), [np.stack([notes, notes])]), room.astype("float32")


def solve(dry, room):
    """Stream the `dry` file through the filter `room`, and return the result as a WAV file."""

    def wet():
        stream = StreamingConvolver(room, block_size=BLOCK)
        yield from map(stream.process, read(dry))
        yield stream.flush()

    return write(io.BytesIO(), wet())  # Any open file works in place of the BytesIO.


def check(wet, dry, room):
    """Compare with one convolution of the whole sound, allowing for the rounding to integers."""
    whole = convolve(np.hstack(list(read(dry))), room.astype(float), axes=-1)
    np.testing.assert_allclose(np.hstack(list(read(wet))), whole, atol=0.51)


def pictures(wet, dry, _):
    return {
        name: np.hstack(list(read(file)))[0, ::16] for name, file in [("dry", dry), ("wet", wet)]
    }
