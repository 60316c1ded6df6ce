from fractions import Fraction

import numpy as np
import pytest

av = pytest.importorskip("av")


def video(
    path, frames, codec="ffv1", stored="gray", *, given=None, rate=30, times=None, matrix=None, aspect=None,
    sound=False, text=None, **options,
):  # fmt: skip
    """`times` are in milliseconds, and `options` are the container's."""
    given = given or ("gray" if frames.ndim == 3 else "rgb24")
    with av.open(str(path), "w", container_options=options) as container:
        container.metadata.update(text or {})
        stream = container.add_stream(codec, rate, {"level": "3"} if codec == "ffv1" else {})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = stored
        stream.codec_context.time_base = tick = Fraction(1, 1000) if times else 1 / Fraction(rate)
        stream.set_display_matrix(matrix)
        if aspect:
            stream.codec_context.sample_aspect_ratio = aspect
        if sound:
            track = container.add_stream("pcm_s16le", 8000, layout="mono")
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), layout="mono")
            silence.sample_rate, silence.pts = 8000, 0
            container.mux(track.encode(silence))
        for at, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format=given)
            frame.pts, frame.time_base = times[at] if times else at, tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def played(path, format=None):
    """The frames as PyAV gives them, their times in seconds, and the name of their stored format."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
        pixels = np.stack([frame.to_ndarray(format=format) for frame in frames])
        return pixels, [frame.time for frame in frames], frames[0].format.name
