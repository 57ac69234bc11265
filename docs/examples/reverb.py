"""Add reverberation to a stereo WAV file, 256 frames at a time, and change rooms half way."""

import io
import wave

import numpy as np

from pac_array import StreamingConvolver, convolve

SMALL, FULL = (40, 4000), (2000, 96_000)  # (chunks of sound, length of the filters)
RATE, BLOCK = 48_000, 256
FADE = 10 * BLOCK  # The frames over which one room gives way to the next.


def write(file, chunks):
    """Write chunks of shape (frames, 2) to a 16-bit WAV file, and return the file."""
    with wave.open(file, "wb") as wav:
        wav.setparams((2, 2, RATE, 0, "NONE", ""))
        for chunk in chunks:
            wav.writeframesraw(np.rint(chunk).clip(-32768, 32767).astype("<i2").tobytes())
    return file


def read(file):
    """Yield a WAV file in chunks of shape (BLOCK, 2). The last chunk may be shorter."""
    file.seek(0)
    with wave.open(file) as wav:
        while frames := wav.readframes(BLOCK):
            yield np.frombuffer(frames, "<i2").reshape(-1, 2)


def inputs(size):
    """Return a WAV file of plucked notes, two rooms, and the chunk at which to change rooms.

    The impulse response of a room is fading noise. It fades much sooner in the studio.
    """
    chunks, taps = size
    t = np.arange(chunks * BLOCK) / RATE
    notes = 8000 * np.sin(2 * np.pi * 440 * t * 1.5 ** (t // 2 % 3)) * np.exp(-25 * (t % 2))
    noise = np.random.default_rng(0).standard_normal((2, taps, 2))
    hall = noise[0] * np.geomspace(0.01, 1e-4, taps)[:, None]
    studio = noise[1] * np.geomspace(0.02, 1e-12, taps)[:, None]
    dry = write(io.BytesIO(), [np.stack([notes, notes], axis=1)])
    return dry, hall.astype("float32"), studio.astype("float32"), chunks // 2


def solve(dry, hall, studio, change):
    """Stream the `dry` file through `hall` and then `studio`. Return the result as a WAV file."""

    def wet():
        stream = StreamingConvolver(hall, block_size=BLOCK, axis=0)
        for index, chunk in enumerate(read(dry)):
            if index == change:
                stream.set_filter(studio, fade=FADE)
            yield stream.process(chunk)
        yield stream.flush()

    return write(io.BytesIO(), wet())  # Any open file works in place of the BytesIO.


def check(wet, dry, hall, studio, change):
    """Compare with a mix of two convolutions of the whole sound, allowing for integer rounding."""
    sound = np.vstack(list(read(dry)))
    in_hall, in_studio = (convolve(sound, room.astype(float), axes=0) for room in (hall, studio))
    frames_since_change = np.arange(1, len(in_hall) + 1) - change * BLOCK
    weights = np.clip(frames_since_change / FADE, 0, 1)[:, None]
    expected = (1 - weights) * in_hall + weights * in_studio
    np.testing.assert_allclose(np.vstack(list(read(wet))), expected, atol=0.51)


def pictures(wet, dry, *_):
    return {
        name: np.vstack(list(read(file)))[::16, 0] for name, file in [("dry", dry), ("wet", wet)]
    }
