"""Write frames without loss, one at a time, with their source's times and orientation."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from denoise_cli.formats.boxes import Boxes, single
from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.metadata.provenance import Provenance, find_stamp
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.video.library import CONTAINERS, pyav
from denoise_cli.formats.video.orientation import as_matrix, as_tags
from denoise_cli.formats.video.reading import USUAL_RATE, VideoMetadata
from denoise_cli.formats.video.timestamps import Timing

# By the bytes in a sample and the samples in a pixel: FFmpeg's name for our array, then FFV1's and PNG's.
_PIXEL_FORMATS = {
    (1, 1): ("gray", "gray", "gray"),
    (1, 3): ("rgb24", "bgr0", "rgb24"),
    (1, 4): ("rgba", "bgra", "rgba"),
    (2, 1): ("gray16le", "gray16le", "gray16be"),
    (2, 3): ("rgb48le", "gbrp16le", "rgb48be"),
    (2, 4): ("rgba64le", "gbrap16le", "rgba64be"),
}
_GREY_BITS = (9, 10, 12, 14)  # FFV1 has a format for each of these.
_FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG.
_RATE_DENOMINATOR = 1001  # The largest in a usual frame rate, NTSC's 30000/1001.
_SMALLEST_SLICED = 16  # Pixels each way. FFV1's version 3 cuts a frame into slices, each with a checksum.
_STALE_TEXT = ("major_brand", "minor_version", "compatible_brands", "encoder", "software")


class FileWriter:
    """FFV1 (RFC 9043), except in MOV, for which PyAV refuses it and PNG is used."""

    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._av, self._format, self._stamp = pyav(), target.format, provenance.stamp
        self._stream = streams[target.path]
        self.notes: tuple[str, ...] = ()

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        frames = stored.reshape(math.prod(scan.stack), *scan.header.shape[-2:], -1)
        if scan.alpha is not None:
            frames = np.concatenate(
                [frames, scan.alpha.reshape(*frames.shape[:3], 1).astype(frames.dtype)], -1
            )
        self.add_whole(scan, frames, storage)

    def add_whole(self, scan: Scan, samples: Boxes, storage: Storage) -> None:
        *stack, height, width, channels = samples.shape
        size, count = (height, width), math.prod(stack)

        def frames() -> Iterator[Array]:
            return (samples[single(index)].reshape(*size, -1) for index in np.ndindex(*stack))

        if scan.alpha is not None:
            channels = 4
        elif scan.tint is not None and not scan.tint.any():
            channels = 1 if all((each == each[..., :1]).all() for each in frames()) else channels
        source = scan.metadata if isinstance(scan.metadata, VideoMetadata) else self._new(scan, count)
        timing = source.timing
        if self._format == "avi":
            if as_tags(source.matrix):
                raise FormatError("AVI cannot say that its frames are turned; name a .mkv or .mp4 output")
            if scan.header.format != "avi" or timing.step:
                timing = timing.at_one_rate()
        if source.aspect not in (None, 1) and self._format in ("avi", "mkv"):  # PyAV cannot state it there.
            self.notes += (f"its pixels' aspect ratio of {source.aspect} is lost; name a .mp4 to keep it",)
        ours, ffv1, png = _PIXEL_FORMATS[samples.dtype.itemsize, channels]
        if ours == "gray16le" and storage.bits in _GREY_BITS:
            if self._format == "mov":
                self.notes += (f"MOV holds its {storage.bits}-bit values in 16 bits, so they play darker",)
            else:
                ours = ffv1 = f"gray{storage.bits}le"
        # With bitexact there is no random identifier, so a rerun gives the same bytes.
        with self._av.open(
            self._stream, "w", format=CONTAINERS[self._format], container_options={"fflags": "+bitexact"},
            metadata_errors="surrogateescape",
        ) as container:  # fmt: skip
            container.metadata.update(_stamped(source.text, self._stamp))
            video = self._add_stream(container, source, timing, size, png if self._format == "mov" else ffv1)
            converter = self._av.video.reformatter.VideoReformatter()
            for pixels, start, duration in zip(frames(), timing.starts, timing.durations, strict=True):
                if pixels.shape[-1] == 2:  # Grey with alpha.
                    pixels = pixels[..., [0, 0, 0, 1]]
                pixels = np.ascontiguousarray(pixels[..., 0] if channels == 1 else pixels)
                frame = self._av.VideoFrame.from_ndarray(pixels, format=ours)
                frame = converter.reformat(frame, format=video.pix_fmt, threads=1)
                frame.pts, frame.time_base = start, timing.tick
                for packet in video.encode(frame):  # On one thread, neither codec holds a frame back.
                    packet.duration = duration
                    container.mux(packet)
            container.mux(video.encode())

    def finish(self) -> None:
        """A video is one part, so `add` has written all of it."""

    def _new(self, scan: Scan, count: int) -> VideoMetadata:
        """For frames from another format."""
        step = scan.header.time_step
        if not step and count > 1:
            self.notes += (f"it states no time step, so the video has {USUAL_RATE} frames a second",)
        if not step:
            rate = USUAL_RATE
        elif step < 1:
            rate = Fraction(1 / step).limit_denominator(_RATE_DENOMINATOR)
        else:
            rate = 1 / Fraction(step).limit_denominator(_RATE_DENOMINATOR)
        return VideoMetadata(Timing.even(count, rate), as_matrix(scan.tags), None, {}, {})

    def _add_stream(
        self, container: Any, source: VideoMetadata, timing: Timing, size: tuple[int, ...], pixel_format: str
    ) -> Any:
        if self._format == "mov":
            video = container.add_stream("png", timing.rate)
        else:
            version = "3" if min(size) >= _SMALLEST_SLICED else "1"
            video = container.add_stream("ffv1", timing.rate, {"level": version, "g": "1"})
        codec = video.codec_context
        codec.height, codec.width = size
        codec.pix_fmt, codec.thread_count = pixel_format, 1
        video.time_base = codec.time_base = timing.tick
        for name, value in {"color_range": _FULL_RANGE, **source.colour}.items():
            setattr(codec, name, value)
        if source.aspect:
            codec.sample_aspect_ratio = source.aspect
        video.set_display_matrix(source.matrix)
        return video


def _stamped(text: Mapping[str, str], stamp: str) -> dict[str, str]:
    """The source's tags, with the stamp after its comment."""
    kept = {name.lower(): value for name, value in text.items() if name.lower() not in _STALE_TEXT}
    comment = kept.get("comment", "")
    comment = comment.replace(find_stamp(comment) or "", "").rstrip("; ")
    return kept | {"comment": f"{comment}; {stamp}" if comment else stamp}
